"""What this machine offers a run: devices, free memory and disk, and a compiler."""

import os
import re
import shutil
from pathlib import Path

import torch

from torchrrkf.runtime.compilers import find_threaded_compiler
from torchrrkf.runtime.memory import memory_limit

_C_COMPILERS = ("gcc", "clang", "cl")


def usable_device(name: str | torch.device) -> torch.device:
    """The device of this name, or a ValueError that says why it cannot be used."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"unknown device {name!r}; give cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return torch.device("cpu")
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is None or accelerator.type != device.type:
        raise ValueError(f"this PyTorch sees no {device.type} device; use --device cpu")
    if (device.index or 0) >= torch.accelerator.device_count():
        raise ValueError(f"there is no {device}: PyTorch sees {torch.accelerator.device_count()}")
    return device


def memory_for_a_run(device: torch.device) -> float:
    """Bytes: what is free on a GPU, or else all of the machine's."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else memory_limit()


def refused_bytes(error: BaseException) -> int | None:
    """The size of the request, if `error` is the refusal of PyTorch's CPU allocator."""
    asked = re.search(r"you tried to allocate (\d+) bytes", str(error))
    return int(asked[1]) if asked else None


def free_disk(folder: Path) -> tuple[Path, int]:
    """`folder` or its nearest parent that exists, and the bytes that are free there."""
    whole = folder.absolute()
    existing = next(path for path in (whole, *whole.parents) if path.exists())
    return existing, shutil.disk_usage(existing).free


def has_compiler(device: torch.device) -> bool:
    """Whether `torch.compile` will find the compiler that it needs for `device`."""
    if device.type != "cpu":  # Triton builds its launchers in C.
        return any(map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else _C_COMPILERS))
    if os.name != "posix":
        return bool(shutil.which(os.environ.get("CXX", "cl")))
    return find_threaded_compiler() is not None
