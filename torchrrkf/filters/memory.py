"""Memory: refusing a run that cannot fit, and reusing what a cycle frees."""

import os
from functools import cache

import torch


def device_memory(device: torch.device) -> float:
    """The device's whole memory in bytes; infinite where it is not known."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float("inf")


def require_fit(needed: float, device: torch.device, what: str, way_out: str) -> None:
    available = device_memory(device)
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.0f} GB, but {device} has "
            f"{available / 1e9:,.0f} GB; {way_out}"
        )


@cache
def keep_freed_memory() -> None:
    """Stops glibc from handing each cycle's temporaries back to the system.

    Faulting them in again can take longer than the arithmetic. The allocator keeps up to twice the
    largest block below 32 MB that was ever freed, so this frees one, without touching it.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
