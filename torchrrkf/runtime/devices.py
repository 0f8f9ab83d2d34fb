"""Cores, threads and devices."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchrrkf.runtime.openmp import bound_cpus
from torchrrkf.runtime.posix.cgroups import cpu_quota as cpu_quota
from torchrrkf.runtime.precision import full_precision as full_precision


def allowed_cpus() -> set[int]:
    """The processors that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        # A runtime that binds its threads has left the main one a single place.
        return os.sched_getaffinity(os.getpid()) | bound_cpus()
    return set(range(os.cpu_count() or 1))


def core_count() -> int:
    """The cores that this process can keep busy, within its affinity and its quota."""
    return math.ceil(min(len(allowed_cpus()), cpu_quota()))


def thread_count() -> int:
    """The threads that one operation on the CPU may use."""
    return torch.get_num_threads()


def wait_for(device: torch.device) -> None:
    """Returns once the device has done all the work that was sent to it."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    return device.type != "mps"


class Stopwatch:
    """Adds up spans of work, without waiting for the device in any of them.

    CUDA stamps the spans itself. Elsewhere they are the host's, which on a CPU is the same.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._seconds = device, 0.0
        self._stamps: list[tuple[torch.cuda.Event, torch.cuda.Event]] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        if self.device.type == "cuda":
            start = self._stamp()
            yield
            self._stamps.append((start, self._stamp()))
        else:
            started = time.perf_counter()
            yield
            self._seconds += time.perf_counter() - started

    def seconds(self) -> float:
        """The sum so far. This waits for the device."""
        if self._stamps:
            self._stamps[-1][1].synchronize()
        return self._seconds + sum(start.elapsed_time(end) for start, end in self._stamps) / 1000

    def _stamp(self) -> torch.cuda.Event:
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self.device))
        return event
