"""One ensemble over several local processes, of one thread each."""

import multiprocessing
import os
import resource
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import psutil
import torch
import torch.distributed.tensor  # so that no run counts its import

import torchrrkf as rk
from benchmarks.ocean import ocean_filter, ocean_twin
from benchmarks.ocean_peer import Ocean
from benchmarks.speed import Row
from torchrrkf.runtime.team import Team

_MEMBERS, _STATES = 64, 10**6
Case = tuple[rk.filters.Filter, Any]  # and its observations


class _Found(NamedTuple):
    seconds: float  # a cycle
    exchanging: float  # of those, with the wait for the slowest process
    bytes_before: int  # of Python and its libraries
    peak_bytes: int
    mean: np.ndarray


def _ocean(problem: Ocean) -> Case:
    return ocean_filter(rk.models.QG(), problem), problem.y


def _ring(name: str) -> Case:
    generator = torch.Generator().manual_seed(0)
    prior = rk.Gaussian(2 + 3 * torch.randn(_STATES, generator=generator, dtype=torch.float64), 0.1)
    sensors = rk.Select(torch.arange(0, _STATES, 1000))
    system = rk.System(rk.models.Lorenz96(_STATES), sensors, None, 1.0, prior)
    options: dict = {"localization": rk.GaspariCohn(5000.0), "stride": 100}
    filt = getattr(rk.filters, name)(system, members=_MEMBERS, **options if name == "LETKF" else {})
    return filt, rk.simulate(system, 3).observations[0]


def _work(launch: dict[str, str], case: Callable[..., Case], given: Any, runs: int) -> _Found:
    os.environ.update(launch)
    before, spans, talking = psutil.Process().memory_info().rss, [], Team.talking

    @contextmanager
    def timed(team: Team) -> Iterator[None]:
        began = time.perf_counter()
        with talking(team):
            yield
        spans.append(time.perf_counter() - began)

    filt, y = case(given)
    filt.distribute()
    times = []
    with mock.patch.object(Team, "talking", timed):
        for _ in range(runs):
            filt.reset()
            filt(y[:1], record=[])
            spans.clear()
            began = time.perf_counter()
            filt(y[1:], resume=True, record=[])
            times.append((time.perf_counter() - began, sum(spans)))
    seconds, exchanging = (each / (len(y) - 1) for each in min(times))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if os.uname().sysname == "Darwin" else 1024
    return _Found(seconds, exchanging, before, peak, filt.mean.numpy())


def _launched(count: int, *arguments: Any) -> list[_Found]:
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(unused.getsockname()[1])}
    meeting |= {"WORLD_SIZE": str(count)}
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if os.uname().sysname == "Linux" else "lo0"}
    with (
        mock.patch.dict(os.environ, threads | loopback),
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool,
    ):
        jobs = [pool.submit(_work, meeting | {"RANK": str(k)}, *arguments) for k in range(count)]
        return [job.result() for job in jobs]


def _rows(name: str, counts: list[int], *arguments: Any) -> Iterator[Row]:
    alone = None
    for count in counts:
        found = _launched(count, *arguments)
        alone = alone or found[0]
        row: Row = {"work": name, "processes": count}
        row["peak of each, GB"] = ", ".join(f"{each.peak_bytes / 1e9:.2f}" for each in found)
        row["of which Python, GB"] = found[0].bytes_before / 1e9
        row["largest difference"] = f"{max(abs(f.mean - alone.mean).max() for f in found):.0e}"
        if count <= (os.cpu_count() or 1):
            row["s per cycle"] = max(each.seconds for each in found)
            row["in exchanges"] = min(each.exchanging for each in found)
            row["times faster"] = alone.seconds / row["s per cycle"]
        yield row


def spread(device: str) -> list[Row]:
    """One ensemble over CPU processes of one thread. The ocean's target is 1.6 times on two."""
    rows = list(_rows("the ocean, LETKF", [1, 2], _ocean, ocean_twin(11, "cpu"), 3))
    for name in ("ETKF", "LETKF"):
        rows += _rows(f"a million states, {name}", [1, 2, 4], _ring, name, 1)
    return rows
