"""Ending in good order on SIGTERM, as Python does on Ctrl-C, and in good time on both."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_TO_RESPOND, _TO_CLEAN_UP = 3.0, 7.0  # seconds
_responded = threading.Event()
_usual: dict[int, Any] = {}  # the handlers that are replaced, by signal
_watched: set[int] = set()  # The same signals, kept until the watching thread has woken.
_forking = threading.local()


class Terminated(SystemExit):
    """The process has been asked to end. Its code is 128 plus the signal's number."""


@contextmanager
def cleaning_up() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind the block, and then end the process as they would have.

    A handler of the user's, or a signal that is ignored, is left alone.
    """
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        _responded.set()
        if not received:  # A launcher may repeat the signal, which must not cut the clean-up short.
            received.append(number)
            raise Terminated(128 + number)

    try:
        with _handling(_ENDING, signal.SIG_DFL, unwind):
            yield
    finally:
        if received:
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            signal.raise_signal(received[0])


@contextmanager
def ending_promptly() -> Iterator[None]:
    """For a command that owns its process: after a signal it ends within seconds, come what may.

    Python runs no handler while it is in a long call of LAPACK, or waits for another process. So a
    thread learns of the signal too, and ends the process if the main thread does not.
    """

    def interrupt(number: int, _: object) -> None:
        _responded.set()
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrivals, sender = socket.socketpair()
    sender.setblocking(False)
    before = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=[arrivals], name="torchrrkf-signals", daemon=True).start()
    try:
        with _handling([signal.SIGINT], signal.default_int_handler, interrupt):
            yield
    finally:
        signal.set_wakeup_fd(before)
        sender.close()


def _watch(arrivals: socket.socket) -> None:
    with arrivals:
        while (arrived := arrivals.recv(1)) and arrived[0] not in _watched:
            pass
    if arrived:
        if _responded.wait(_TO_RESPOND):
            time.sleep(_TO_CLEAN_UP)
        os._exit(128 + arrived[0])


@contextmanager
def _handling(numbers: list[signal.Signals], usual: Any, handler: Any) -> Iterator[None]:
    """Replaces the `usual` handler of these signals, which only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if is_main and signal.getsignal(number) == usual]
    try:
        for number in taken:
            _usual[number] = usual
            _watched.add(number)
            signal.signal(number, handler)
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is handler:
                signal.signal(number, usual)
            _usual.pop(number, None)


def _before_fork() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, list(_usual))


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _restore_in_child() -> None:
    """A pool ends its forked workers by SIGTERM, which must not count as one for their parent."""
    if _usual:
        signal.set_wakeup_fd(-1)
    while _usual:
        signal.signal(*_usual.popitem())
    _after_fork()


if sys.platform != "win32":
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_restore_in_child
    )
