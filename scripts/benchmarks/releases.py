"""Runs the same code with an earlier commit's package and with the checkout's.

Each side has a process of its own. The two prepare a case at once, which halves the wait for the
compiler, and then run it in turn, so that a machine's slow seconds fall on both alike.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchrrkf
from benchmarks.harness import CPUS, Run

RELEASE = "0f96efc"
CHECKOUT = Path(__file__).resolve().parents[2]

Sides = dict[str, ProcessPoolExecutor]

# In a side's process.
_prepared: list[Run] = []
_returned: list[np.ndarray] = []


class NoPackage(Exception):
    """Git has no such commit, or the commit has no package."""


@contextmanager
def beside(commit: str) -> Iterator[dict[str, Path]]:
    """The folders of both packages, by the name of their side."""
    archive = subprocess.run(["git", "-C", CHECKOUT, "archive", commit], capture_output=True)
    if archive.returncode:
        raise NoPackage(f"git cannot give {commit}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as earlier:
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        if not Path(earlier, "torchrrkf", "__init__.py").exists():
            raise NoPackage(f"{commit} holds no package")
        yield {commit: Path(earlier).resolve(), "checkout": CHECKOUT}


@contextmanager
def processes(trees: dict[str, Path]) -> Iterator[Sides]:
    threads = {f"{library}_NUM_THREADS": str(len(CPUS)) for library in ("OMP", "MKL", "OPENBLAS")}
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack, mock.patch.dict(os.environ, threads):
        sides = {side: stack.enter_context(ProcessPoolExecutor(1, context)) for side in trees}
        checks = []
        for side, tree in trees.items():
            # The first job spawns the process, which starts with its parent's path.
            with mock.patch.object(sys, "path", [str(tree), *sys.path]):
                checks.append(sides[side].submit(_require_package_in, tree))
        for check in checks:
            check.result()
        yield sides


def in_turn(sides: Sides, prepare: Callable[[], Run], rounds: int) -> dict[str, list[float]]:
    """Each side's seconds per experiment and cycle, in each round."""
    for job in [pool.submit(_prepare, prepare) for pool in sides.values()]:
        job.result()
    times: dict[str, list[float]] = {side: [] for side in sides}
    for number in range(rounds):
        for side in reversed(sides) if number % 2 else sides:
            times[side].append(sides[side].submit(_time).result())
    return times


def results(sides: Sides) -> list[np.ndarray]:
    """What each side's last timed run returned."""
    return [pool.submit(_last).result() for pool in sides.values()]


def _require_package_in(tree: Path) -> None:
    if not Path(torchrrkf.__file__).is_relative_to(tree):
        raise RuntimeError(f"{torchrrkf.__file__} was imported in place of the package in {tree}")


def _prepare(prepare: Callable[[], Run]) -> None:
    if _prepared:
        torch.compiler.reset()  # or the earlier cases would count towards its limit of variants
    _prepared[:] = [prepare()]


def _time() -> float:
    _returned.clear()
    start = time.perf_counter()
    result = _prepared[0]()
    seconds = time.perf_counter() - start
    if not np.isfinite(result).all():
        raise RuntimeError(f"the run of {torchrrkf.__file__} failed, so its time means nothing")
    _returned[:] = [result]
    return seconds / (result.shape[0] * result.shape[1])


def _last() -> np.ndarray:
    return _returned[0]
