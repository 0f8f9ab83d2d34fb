"""Programs and threads that end when their caller is interrupted."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import psutil

from torchrrkf.runtime.posix.signals import cleaning_up

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_LOOK, _GRACE = 0.1, 1.0  # seconds between looks; and for a program to end by itself
_worker = threading.local()
_left_running: WeakKeyDictionary[object, list[threading.Thread]] = WeakKeyDictionary()


def run_program(
    arguments: Sequence[str], timeout: float | None, **options: Any
) -> subprocess.CompletedProcess[bytes]:
    """As `subprocess.run`, without input. A timeout or an interruption ends its children too."""
    start, interrupted = time.monotonic(), getattr(_worker, "interrupted", None)
    end = start + (float("inf") if timeout is None else timeout)
    with cleaning_up(), subprocess.Popen(arguments, stdin=subprocess.DEVNULL, **options) as process:
        try:
            while not (interrupted and interrupted.is_set()):
                # One long wait doubles its pauses, and so could double a short program's time.
                look = min(_LOOK, 5e-4 + (time.monotonic() - start) / 50, end - time.monotonic())
                with suppress(subprocess.TimeoutExpired):
                    output = process.communicate(timeout=look)
                    return subprocess.CompletedProcess(arguments, process.returncode, *output)
                if timeout is not None and time.monotonic() >= end:
                    raise subprocess.TimeoutExpired(arguments, timeout)
            raise InterruptedError(f"{arguments[0]} was interrupted")
        except BaseException:
            _end(process, options.get("start_new_session", False))
            raise


def _end(process: subprocess.Popen[bytes], leads_group: bool) -> None:
    """The group holds children that lost their parent, and the tree those that left the group."""
    family = []
    with suppress(psutil.Error):
        if process.returncode is None:
            family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]

    def send(number: int) -> None:
        if leads_group and sys.platform != "win32":
            with suppress(OSError):
                os.killpg(process.pid, number)
        for each in family:
            with suppress(psutil.Error):
                each.send_signal(number)

    try:
        send(signal.SIGTERM)
        end = time.monotonic() + _GRACE
        while any(map(_is_alive, family)) and time.monotonic() < end:
            time.sleep(0.01)
    finally:
        send(getattr(signal, "SIGKILL", signal.SIGTERM))
        process.wait()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def map_in_threads(
    work: Callable[[_Task], _Result], tasks: Sequence[_Task], count: int, owner: object
) -> list[_Result]:
    """The results of `count` threads in order, or the error of the first task that fails.

    An interruption ends the programs that they run. A function cannot be ended, so its thread is
    left behind: it does not keep the process alive, and the `owner`'s next call waits for it.
    """
    for thread in _left_running.get(owner, ()):
        thread.join()
    results: dict[int, _Result] = {}
    errors: dict[int, BaseException] = {}
    waiting, interrupted = iter(range(len(tasks))), threading.Event()

    def serve(done: threading.Event) -> None:
        _worker.interrupted = interrupted
        while not (errors or interrupted.is_set()) and (number := next(waiting, -1)) >= 0:
            try:
                results[number] = work(tasks[number])
            except BaseException as error:
                errors[number] = error
        done.set()

    # Events, since an interrupted `join` may take a thread for ended while it runs.
    threads: dict[threading.Event, threading.Thread] = {}
    try:
        for done in (threading.Event() for _ in range(min(count, len(tasks)))):
            threads[done] = threading.Thread(target=serve, args=[done], daemon=True)
            threads[done].start()
        for done in threads:
            while not done.wait(_LOOK):
                pass
    except BaseException:
        interrupted.set()
        end = time.monotonic() + 2 * _GRACE
        late = [own for done, own in threads.items() if not done.wait(end - time.monotonic())]
        _left_running[owner] = [thread for thread in late if thread.is_alive()]
        raise
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(tasks))]
