"""Refusing a run that cannot fit in memory."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_CPU = torch.device("cpu")


@cache
def memory_limit(device: torch.device = _CPU) -> float:
    """The bytes of memory that the device has; for a CPU, within the container if there is one."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "meta":
        return float("inf")
    import psutil

    limit = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit = min(limit, int(Path(path).read_text()))
    return limit


def require_memory(needed: float, what: str, way_out: str, device: torch.device = _CPU) -> None:
    """Raises ValueError, "`what` needs about ... `way_out`", if the bytes are not there."""
    limit = memory_limit(device)
    if needed > limit:
        raise ValueError(
            f"{what} needs about {readable(needed)} of memory, and "
            f"{'this machine' if device.type == 'cpu' else device} has {readable(limit)}. "
            f"{way_out[:1].upper()}{way_out[1:].rstrip('.')}."
        )


def memory_id(tensor: torch.Tensor) -> int:
    """Equal for tensors that start at the same place in memory, so that it is counted once."""
    return tensor.data_ptr()


def readable(size: float) -> str:
    size = min(size, 1e300)  # a Python integer can be too large for a float
    for unit in ("kB", "MB", "GB", "TB", "PB"):
        size /= 1000
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size:.3g} PB"
