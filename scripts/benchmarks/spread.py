"""One ensemble over several local processes, of one thread each."""

import multiprocessing
import os
import resource
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
import torch.distributed.tensor  # so that no run counts its import

import torchrrkf as rk
from benchmarks.ocean import ocean_filter, ocean_twin
from benchmarks.ocean_peer import Ocean
from benchmarks.speed import Row
from torchrrkf.runtime.team import Team

_MEMBERS, _STATES, _LARGE = 64, 10**6, ("ETKF", "LETKF")
Case = tuple[rk.filters.Filter, Any]  # and its observations


def _ocean(problem: Ocean) -> Case:
    return ocean_filter(rk.models.QG(), problem), problem.y


def _ring(name: str) -> Case:
    generator = torch.Generator().manual_seed(0)
    prior = rk.Gaussian(2 + 3 * torch.randn(_STATES, generator=generator, dtype=torch.float64), 0.1)
    sensors = rk.Select(torch.arange(0, _STATES, 1000))
    system = rk.System(rk.models.Lorenz96(_STATES), sensors, None, 1.0, prior)
    options: dict = {"localization": rk.GaspariCohn(5000.0), "stride": 100}
    filt = getattr(rk.filters, name)(system, members=_MEMBERS, **options if name == "LETKF" else {})
    return filt, rk.simulate(system, 4).observations[0]


def _cycle(filt: rk.filters.Filter, y: Any) -> tuple[float, float]:
    """The seconds of a cycle, and those spent in exchanges or waiting for them."""
    spans, talking = [], Team.talking

    @contextmanager
    def timed(team: Team) -> Iterator[None]:
        began = time.perf_counter()
        with talking(team):
            yield
        spans.append(time.perf_counter() - began)

    filt.reset()
    filt(y[:1], record=[])
    with mock.patch.object(Team, "talking", timed):
        began = time.perf_counter()
        filt(y[1:], resume=True, record=[])
    return (time.perf_counter() - began) / (len(y) - 1), sum(spans) / (len(y) - 1)


def _in_turns(case: Callable[..., Case], given: Any, rounds: int) -> np.ndarray:
    """(rounds, 4): the first process alone, all together, their exchanges, and each by itself."""
    (alone, y), together, found = case(given), case(given)[0].distribute(), []
    for _ in range(rounds):
        seconds = _cycle(alone, y)[0] if dist.get_rank() == 0 else 0
        dist.barrier()
        found.append([seconds, *_cycle(together, y), _cycle(alone, y)[0]])
        dist.barrier()
    if dist.get_rank() == 0:
        torch.testing.assert_close(together.mean, alone.mean, rtol=0, atol=1e-8)
    return np.array(found)


def _peak(name: str) -> float:
    """In GB. On Linux, `getrusage` would count the peak of the parent too."""
    filt, y = _ring(name)
    filt.distribute()(y, record=[])
    if not (status := Path("/proc/self/status")).exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e9


def _as_rank(launch: dict[str, str], work: Callable[[], Any]) -> Any:
    os.environ.update(launch)
    return work()


def _launched(count: int, work: Callable[[], Any]) -> list[Any]:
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
        jobs = [pool.submit(_as_rank, meeting | {"RANK": str(k)}, work) for k in range(count)]
        return [job.result() for job in jobs]


def _timed(name: str, *arguments: Any) -> Row:
    first, second = _launched(2, partial(_in_turns, *arguments))
    ratios = first[:, 0] / first[:, 1]
    return {
        "work": name,
        "one process": np.median(first[:, 0]),
        "two": np.median(first[:, 1]),
        "in exchanges": np.median(np.minimum(first[:, 2], second[:, 2])),
        "times faster": np.median(ratios),
        "range": f"{ratios.min():.2f} to {ratios.max():.2f}",
        # The cores may share caches, memory or a budget of power.
        "two separate runs gain": np.median(2 * first[:, 0] / np.maximum(first, second)[:, 3]),
    }


def spread(device: str) -> list[Row]:
    """One ensemble over CPU processes of one thread, timed in turns: s per cycle, the median."""
    rows = [_timed("the ocean, LETKF", _ocean, ocean_twin(11, "cpu"), 9) | {"target": 1.6}]
    return rows + [_timed(f"a million states, {name}", _ring, name, 3) for name in _LARGE]


def spread_memory(device: str) -> list[Row]:
    """64 members of a million states over CPU processes: the peak of each, in GB."""
    return [
        {"filter": name}
        | {
            f"{count} of them": ", ".join(
                f"{p:.2f}" for p in _launched(count, partial(_peak, name))
            )
            for count in (1, 2, 4)
        }
        for name in _LARGE
    ]
