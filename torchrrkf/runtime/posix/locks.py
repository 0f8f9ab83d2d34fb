"""The lock that keeps two runs from writing the same file or folder.

It is the system's lock on a hidden file, so it ends with its process, and a file that a kill has
left means nothing. Where there are no locks, or the file cannot be made, a run goes on without.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import takewhile
from pathlib import Path
from typing import Protocol

_IN_FOLDER = ".torchrrkf.lock"
_BUSY, _UNAVAILABLE = -1, -2
_open: set[int] = set()  # descriptors
_passed_on: ContextVar[Path | None] = ContextVar("passed_on", default=None)


class InUseError(ValueError, FileExistsError):
    """Another run is writing there."""


class _Sharers(Protocol):
    def first(self, work: Callable[[], None]) -> None:
        """Does `work` in the first process, and gives all of them its error."""


@contextmanager
def locked(
    path: str | os.PathLike[str],
    team: _Sharers | None = None,
    *,
    folder: bool = False,
    patience: float = 0,
    pass_on: bool = False,
) -> Iterator[None]:
    """Keep other processes and threads from `path` within the block, or raise InUseError.

    Args:
        path: The file or folder that is to be written.
        team: The processes that share the lock. All must make this call.
        folder: Whether it is a folder. A missing one is made, and removed if it stays empty.
        patience: The seconds to wait for another run.
        pass_on: Whether the block's first request for the same lock is granted.
    """
    target = Path(os.path.realpath(path))
    file = target / _IN_FOLDER if folder else target.parent / f".{target.name}.lock"
    with ExitStack() as held:

        def take() -> None:
            if folder:
                held.enter_context(_folder_made(target))
            if not held.enter_context(_file_locked(file, patience)):
                raise InUseError(
                    f"another run is writing to {path}. Wait for it to end, or write elsewhere"
                )

        if _passed_on.get() == file:
            _passed_on.set(None)
        elif team:
            team.first(take)
        else:
            take()
        if pass_on:
            held.callback(_passed_on.reset, _passed_on.set(file))
        yield


@contextmanager
def _folder_made(folder: Path) -> Iterator[None]:
    missing = list(takewhile(lambda each: not os.path.lexists(each), (folder, *folder.parents)))
    with suppress(OSError):  # The writer reports it, by the name that the user knows.
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for each in missing:
                each.rmdir()


@contextmanager
def _file_locked(file: Path, patience: float) -> Iterator[bool]:
    """Gives False if another holds it."""
    end = time.monotonic() + patience
    while (descriptor := _try_lock(file)) == _BUSY and time.monotonic() < end:
        time.sleep(0.05)
    try:
        yield descriptor != _BUSY
    finally:
        if descriptor in _open:
            if _is_named(descriptor, file):  # The file goes first, or two could hold a lock.
                with suppress(OSError):
                    file.unlink()
            _close(descriptor)


def _try_lock(file: Path) -> int:
    """The descriptor that holds the lock, or why there is none."""
    if sys.platform == "win32":
        return _UNAVAILABLE
    import fcntl

    while True:
        try:
            # NFS locks only a file that is open for writing, which another user's cannot be.
            mode = os.O_RDONLY if file.exists() and not os.access(file, os.W_OK) else os.O_RDWR
            _open.add(descriptor := os.open(file, mode | os.O_CREAT | os.O_NOFOLLOW, 0o666))
        except OSError:
            return _UNAVAILABLE
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _close(descriptor)
            return _BUSY
        except OSError:  # This disk has no locks. The file is removed as usual.
            return descriptor
        if _is_named(descriptor, file):
            return descriptor
        _close(descriptor)  # Its last holder has just removed it.


def _is_named(descriptor: int, file: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), file.lstat())
    except OSError:
        return False


def _close(descriptor: int) -> None:
    _open.remove(descriptor)
    os.close(descriptor)


def _leave_to_parent() -> None:
    """A forked worker that outlived a killed run would otherwise keep its locks."""
    for descriptor in list(_open):
        _close(descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_parent)
