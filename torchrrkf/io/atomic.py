"""Replace a file all at once, so that a kill or a full disk never leaves half of one."""

import errno
import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**22


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path, with the same suffix, that replaces `path` if the block succeeds.

    On any failure `path` stays as it was and the temporary file is removed.
    """
    target = Path(os.path.realpath(path))  # write through a link, and keep the link
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it exists and is not a regular file")
    _remove_leftovers(target)
    temporary = target.with_name(f".{target.stem}.partial-{os.getpid()}{target.suffix}")
    try:
        with writing(path, probe=temporary):
            yield temporary
            flush(temporary)
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
            flush(target.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def writing(
    path: str | os.PathLike[str],
    way_out: str = "Earlier files are whole; free some space or write elsewhere.",
    probe: Path | None = None,
) -> Iterator[None]:
    """Name `path` if the block finds its disk full. `probe` is a file there that may be spoilt."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if _is_out_of_room(error, probe):
            raise OSError(
                f"cannot write {path}: the disk is full or over its quota. {way_out}"
            ) from error
        if isinstance(error, PermissionError):
            raise PermissionError(f"cannot write {path}: permission denied") from error
        raise


def flush(path: Path) -> None:
    """To the disk: a file, or the list of a folder's names."""
    with suppress(*[OSError] * path.is_dir()):  # not every system can flush a folder
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_out_of_room(error: Exception, probe: Path | None) -> bool:
    if getattr(error, "errno", None) in _NO_ROOM:
        return True
    if probe is None:
        return False
    # HDF5 and torch report a full disk as errors of their own, so ask the disk itself.
    try:
        with probe.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
    except OSError as refusal:
        return refusal.errno in _NO_ROOM
    return False


def _remove_leftovers(target: Path) -> None:
    """Remove the temporary files of writers that were killed."""
    prefix = f".{target.stem}.partial-"
    for leftover in target.parent.glob(f"{glob.escape(prefix)}*{glob.escape(target.suffix)}"):
        writer = leftover.name.removeprefix(prefix).removesuffix(target.suffix)
        if writer.isdecimal() and not psutil.pid_exists(int(writer)):
            with suppress(OSError):
                leftover.unlink()
