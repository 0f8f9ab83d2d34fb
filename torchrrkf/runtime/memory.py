"""Refusing a run that cannot fit in memory."""

from functools import cache

import torch

from torchrrkf.runtime.posix.cgroups import memory_quota

_CPU = torch.device("cpu")


@cache
def memory_limit(device: torch.device = _CPU) -> float:
    """The bytes of memory that the device has; for a CPU, within a container's or a job's limit."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "meta":
        return float("inf")
    import psutil

    return min(psutil.virtual_memory().total, memory_quota())


def require_memory(needed: float, what: str, way_out: str, device: torch.device = _CPU) -> None:
    """Raises ValueError, "`what` needs about ... `way_out`", if the bytes are not there."""
    limit = memory_limit(device)
    if needed > limit:
        raise ValueError(
            f"{what} needs about {readable(needed)} of memory, and "
            f"{_owner(device)} has {readable(limit)}. "
            f"{way_out[:1].upper()}{way_out[1:].rstrip('.')}."
        )


def _owner(device: torch.device) -> str:
    if device.type != "cpu":
        return str(device)
    return "this job" if memory_quota() == memory_limit(device) else "this machine"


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
