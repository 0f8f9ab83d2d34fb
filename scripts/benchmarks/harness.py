"""Times one contender, in fresh processes wherever it could inherit a rival's threads or caches."""

import importlib
import itertools
import multiprocessing
import os
import resource
import sys
import tempfile
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

CPUS = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]

# A contender takes a Problem and options, compiles what it needs, and returns a Run. That returns
# the means (experiments, steps, n) of a whole run, or else their error (experiments, steps).
Run = Callable[[], np.ndarray]

# Q on every side, where the peers have no inflation.
PROCESS_NOISE = {"EKF": 3e-3, "UKF": 3e-4, "RRSQRT": 3e-3, "SVDRRUKF": 3e-4}


@dataclass(frozen=True)
class Problem:
    states: np.ndarray
    y: np.ndarray
    device: str = "cpu"

    def part(self, experiments: slice = slice(None), steps: int | None = None) -> "Problem":
        return replace(self, states=self.states[experiments, :steps], y=self.y[experiments, :steps])

    def error(self, means: Any) -> np.ndarray:
        return np.sqrt(np.mean((np.asarray(means) - self.states) ** 2, -1))


@dataclass(frozen=True)
class Timing:
    microseconds: float  # per experiment and cycle
    rmse: float  # over the second half of the run
    set_up: float  # seconds, compilation included
    peak_bytes: int
    how: str
    each: np.ndarray  # the RMSE of each experiment


def _load(contender: str, cpu: int | None) -> Callable[..., Run]:
    if cpu is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cpu})
    module, name = contender.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)


def _environment(threads: int, blas_threads: int | None) -> dict[str, str]:
    counts = {"OMP": threads, "MKL": threads, "OPENBLAS": blas_threads or threads}
    return {f"{name}_NUM_THREADS": str(n) for name, n in counts.items()} | {"MPLBACKEND": "Agg"}


def _try_each(contender: str, problem: Any, choices: list[dict], cpu: int | None) -> list[float]:
    prepare = _load(contender, cpu)
    return [min(timeit.repeat(prepare(problem, **c), number=1, repeat=3)) for c in choices]


def fastest(contender: str, problem: Problem, choices: list[dict[str, Any]]) -> dict[str, Any]:
    """The best of these options, as keywords for `measure`. `problem` should be short.

    Experiments are independent, so no use of threads beats a process on each core. The cores share
    out the choices.
    """
    count = len(CPUS) if problem.device == "cpu" else 1
    share, parts = problem.part(slice(None, None, count)), [choices[k::count] for k in range(count)]
    with (
        mock.patch.dict(os.environ, _environment(1, None)),
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool,
    ):
        jobs = [
            pool.submit(_try_each, contender, share, part, cpu if count > 1 else None)
            for part, cpu in zip(parts, CPUS, strict=False)
            if part
        ]
        seconds = itertools.chain.from_iterable(job.result() for job in jobs)
        _, choice = min(zip(seconds, itertools.chain(*parts), strict=True), key=itemgetter(0))
    return choice | {"per_core": count > 1}


def _work(
    contender: str,
    problem: Any,
    options: dict,
    runs: int,
    patience: float,
    cpu: int | None,
    barrier: Any,
) -> tuple:
    prepare = _load(contender, cpu)
    try:
        start = time.perf_counter()
        run = prepare(problem, **options)
        set_up, seconds = time.perf_counter() - start, []
    except BaseException:
        barrier.abort()
        raise
    barrier.wait()
    while len(seconds) < runs or (len(seconds) < 10 and sum(seconds) < patience):
        start = time.perf_counter()
        errors = run()
        seconds.append(time.perf_counter() - start)
    errors = problem.error(errors) if errors.ndim == 3 else errors
    return min(seconds), errors, set_up, peak_bytes()


def peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage counts the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure_here(
    contender: str, problem: Any, *, runs: int = 1, patience: float = 1, **options: Any
) -> Timing:
    """As `measure`, without the seconds that a fresh process takes. For our own eager code."""
    alone = threading.Barrier(1)
    return _timing([_work(contender, problem, options, runs, patience, None, alone)], [])


def _timing(shares: list[tuple], how: list[str]) -> Timing:
    seconds, errors, set_up, peaks = zip(*shares, strict=True)
    error = np.concatenate(errors)
    for k, share in enumerate(errors):  # The experiments were dealt out in turn.
        error[k :: len(errors)] = share
    each, spent = error[:, error.shape[1] // 2 :].mean(1), 1e6 * max(seconds) / error.size
    return Timing(spent, float(each.mean()), max(set_up), max(peaks), ", ".join(how), each)


def measure(
    contender: str,
    problem: Any,
    *,
    per_core: bool = False,
    blas_threads: int | None = None,
    cold: bool = False,
    runs: int = 3,
    patience: float = 4,
    **options: Any,
) -> Timing:
    """Runs `contender` ("module.function"). `per_core` runs one process a core.

    The time is the best of at least `runs` runs, and of up to ten within `patience` seconds.
    `cold` empties the compiler's cache, so that the set-up time is a first run's.
    """
    with workers(per_core, blas_threads, cold, runs, patience) as timed:
        return timed(contender, problem, **options)


@contextmanager
def workers(
    per_core: bool = False,
    blas_threads: int | None = None,
    cold: bool = False,
    runs: int = 3,
    patience: float = 4,
) -> Iterator[Callable[..., Timing]]:
    """Gives a `measure` whose calls share their processes, which spares them the imports."""
    count = len(CPUS) if per_core else 1
    context = multiprocessing.get_context("spawn")
    environment = _environment(1 if per_core else len(CPUS), blas_threads)

    def timed(contender: str, problem: Any, **options: Any) -> Timing:
        shares = [(problem, None)]
        if per_core:
            shares = [(problem.part(slice(k, None, count)), cpu) for k, cpu in enumerate(CPUS)]
        jobs = [
            pool.submit(_work, contender, p, options, runs, patience, cpu, barrier)
            for p, cpu in shares
        ]
        how = [f"{key}={value}" for key, value in options.items() if key in ("batching", "ring")]
        how += ["a process per core"] * per_core + ["1 BLAS thread"] * (blas_threads == 1)
        return _timing([job.result() for job in jobs], how)

    with tempfile.TemporaryDirectory() as cache:
        if cold:
            environment["TORCHINDUCTOR_CACHE_DIR"] = cache
        with (
            mock.patch.dict(os.environ, environment),
            context.Manager() as manager,
            ProcessPoolExecutor(count, context) as pool,
        ):
            barrier = manager.Barrier(count)
            yield timed
