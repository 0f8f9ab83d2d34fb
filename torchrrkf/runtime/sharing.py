"""Stops OpenMP's threads from spinning while other processes need the cores.

A thread that waits for its team spins for milliseconds. That is fastest on a quiet machine, but on
a busy one it holds a core while the thread that it waits for has none, and runs take many times as
long. So a watcher measures the others' load, and makes threads sleep while it lasts. The number of
threads never changes, since rounding would follow it.
"""

import ctypes
import os
import threading
import time
from collections.abc import Callable

from torchrrkf.runtime import openmp
from torchrrkf.runtime.devices import allowed_cpus, cpu_quota, thread_count

_USERS_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME", "KMP_LIBRARY")
_WORKING, _IDLE = 0.08, 0.4  # seconds between looks
_SHORTFALL = 0.3  # of a core. The system counts in hundredths of a second, so less may be noise.
_CALM_LOOKS = 4


def users_policy() -> str | None:
    """The variable by which the user has said how threads wait."""
    return next((name for name in _USERS_SETTINGS if os.environ.get(name)), None)


class Load:
    """Measures how many cores other processes take, of those that this one may use."""

    def __init__(self) -> None:
        self.cpus = allowed_cpus()
        self.clocks = self._clocks()

    def _clocks(self) -> tuple[float, float, float]:
        import psutil

        if len(self.cpus) == os.cpu_count():
            times = [psutil.cpu_times()]
        else:
            times = [each for k, each in enumerate(psutil.cpu_times(percpu=True)) if k in self.cpus]
        busy = sum(each.user + each.system + getattr(each, "nice", 0) for each in times)
        return time.monotonic(), time.process_time(), busy

    def since_last(self) -> tuple[float, float]:
        """The cores that this process has used, and those that were left for it."""
        before, self.clocks = self.clocks, self._clocks()
        wall, own, busy = (now - then for now, then in zip(self.clocks, before, strict=True))
        left = min(len(self.cpus) - max(0, busy - own) / wall, cpu_quota())
        if (cpus := allowed_cpus()) != self.cpus:
            self.cpus = cpus
            self.clocks = self._clocks()
        return own / wall, left


def park_team() -> Callable[[], None]:
    """Makes GNU's runtime all but stop spinning, until the result is called.

    It reads its settings only when it is loaded, but spins briefly whenever it has more threads
    than there are processors. So a thread starts a team of that size, which sleeps until it ends.
    """
    ready, done = threading.Event(), threading.Event()
    work = openmp.function("omp_get_thread_num")  # Anything harmless that is not Python.

    size = (os.cpu_count() or 1) + 1
    _require_threads(2 * size)

    def hold() -> None:
        openmp.function("GOMP_parallel")(work, None, ctypes.c_uint(size), ctypes.c_uint(0))
        ready.set()
        done.wait()

    holder = threading.Thread(target=hold, name="torchrrkf-parked", daemon=True)
    holder.start()
    ready.wait()
    return done.set


def _require_threads(count: int) -> None:
    """Raises RuntimeError at a limit on threads, where the runtime would end the process."""
    done, started = threading.Event(), []
    try:
        for _ in range(count):
            thread = threading.Thread(target=done.wait, daemon=True)
            thread.start()
            started.append(thread)
    finally:
        done.set()
        for thread in started:
            thread.join()


class Watcher:
    """Decides from each look at the load whether the cores are `crowded`."""

    def __init__(self, threads: int) -> None:
        self.threads, self.crowded, self.calm_looks = threads, False, 0
        self.release: Callable[[], None] | None = None
        self.blocktime = threading.local()

    def watch(self) -> None:
        try:
            load, pause = Load(), _WORKING / 2
            while True:
                time.sleep(pause)
                used, left = load.since_last()
                self.look(left)
                pause = _WORKING if used > 0.05 else _IDLE
        except (OSError, RuntimeError):  # The load is hidden, or no thread can be had.
            return

    def look(self, cores_left: float) -> None:
        short = self.threads > 1 and cores_left < self.threads - _SHORTFALL
        self.calm_looks = 0 if short else self.calm_looks + 1
        self.crowded = short or (self.crowded and self.calm_looks < _CALM_LOOKS)
        if self.crowded and not self.release and _is_gnu():
            self.release = park_team()
        elif self.release and not self.crowded:
            self.release()
            self.release = None

    def set_blocktime(self) -> None:
        """LLVM's runtime has a setting, which only the thread that starts the teams can change."""
        usual = getattr(self.blocktime, "usual", None)
        if self.crowded and usual is None:
            self.blocktime.usual = openmp.function("kmp_get_blocktime")()
            openmp.function("kmp_set_blocktime")(0)
        elif not self.crowded and usual is not None:
            openmp.function("kmp_set_blocktime")(usual)
            self.blocktime.usual = None


def _is_gnu() -> bool:
    return bool(openmp.function("GOMP_parallel")) and not openmp.function("kmp_set_blocktime")


_watchers: dict[int, Watcher | None] = {}  # by process: threads do not survive a fork


def share_cores() -> None:
    """Starts the watcher, unless there is one thread or the user has a policy. Cheap to repeat."""
    threads, process = thread_count(), os.getpid()
    if process not in _watchers:
        if threads == 1:
            return
        new = None if users_policy() else Watcher(threads)
        if _watchers.setdefault(process, new) is new and new:
            threading.Thread(target=new.watch, name="torchrrkf-watcher", daemon=True).start()
    if watcher := _watchers[process]:
        watcher.threads = threads
        if openmp.function("kmp_set_blocktime"):
            watcher.set_blocktime()
