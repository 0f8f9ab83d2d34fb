"""Refusing a run that cannot fit, before it starts."""

import os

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
