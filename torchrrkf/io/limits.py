"""Refuse work that cannot fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """The bytes of memory that this machine, or the container on it, has."""
    limit = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit = min(limit, int(Path(path).read_text()))
    return limit


def require_memory(bytes_needed: float, what: str, way_out: str) -> None:
    """Raise ValueError, "`what` needs about ... `way_out`", if the memory is not there."""
    limit = memory_limit()
    if bytes_needed > limit:
        raise ValueError(
            f"{what} needs about {_readable(bytes_needed)} of memory, and this machine has "
            f"{_readable(limit)}. {way_out[:1].upper()}{way_out[1:].rstrip('.')}."
        )


def _readable(size: float) -> str:
    size = min(size, 1e300)  # a Python integer can be too large for a float
    for unit in ("kB", "MB", "GB", "TB", "PB"):
        size /= 1000
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size:.3g} PB"
