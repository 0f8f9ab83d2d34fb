"""What this installation will use, as lines for a person to read."""

import math
import os
import platform
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import torch

from torchrrkf import linalg
from torchrrkf.runtime import building, compilers, devices, openmp, sharing
from torchrrkf.runtime.caches import user_cache
from torchrrkf.runtime.memory import memory_limit

Line = tuple[str, str]


def sources() -> list[Path]:
    return sorted(Path(linalg.__file__).with_name("cpp").glob("*.cpp"))


def describe(device: torch.device) -> Iterator[Line]:
    """Topics and what there is to say on each. It builds the libraries that are not yet kept."""
    yield "versions", _versions()
    yield "device", _device(device)
    yield "dtype", _dtypes(device)
    yield "threads", _threads()
    yield "waiting", _waiting()
    search = compilers.find_compiler()
    yield "compiler", str(search.chosen or "none: install g++ 12 or later, or name one in CXX")
    yield from (("", fault) for fault in search.faults)
    yield "compile()", _compiling(device)
    yield "cache", str(user_cache() or "no home folder, so a temporary one")
    for number, source in enumerate(sources()):
        yield "" if number else "kernels", f"{source.stem}: {_library(source)}"


def _versions() -> str:
    try:
        own = version("torchrrkf")
    except PackageNotFoundError:
        own = "(not installed)"
    return (
        f"torchrrkf {own}, PyTorch {torch.__version__}, NumPy {np.__version__}, "
        f"Python {platform.python_version()}, {platform.system()}"
    )


def _device(device: torch.device) -> str:
    if device.type == "cpu":
        name = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    else:
        name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()
    text = f"{device}: {name}, {memory_limit(device) / 1e9:.1f} GB"
    other = torch.accelerator.current_accelerator(check_available=True)
    if other is not None and device.type == "cpu":
        text += f". To check the GPU, give --device {other.type}"
    return text


def _dtypes(device: torch.device) -> str:
    if devices.has_float64(device):
        return "that of the prior's mean; in configs, float64 unless they say float32"
    return "float32 only"


def _threads() -> str:
    text = f"{devices.thread_count()}, and this process may use {devices.core_count()} processor(s)"
    if math.isfinite(quota := devices.cpu_quota()):
        text += f" under a quota of {quota:g}"
    if devices.thread_count() > devices.core_count():
        text += f". That is too many: set OMP_NUM_THREADS={devices.core_count()}"
    return text


def _waiting() -> str:
    if name := sharing.users_policy():
        return f"as {name}={os.environ[name]} says"
    if runtime := openmp.runtime_file():
        return f"threads spin, and sleep while others need the cores ({Path(runtime).name})"
    return "as PyTorch's thread pool does"


def _compiling(device: torch.device) -> str:
    from torchrrkf.runtime.resources import has_compiler

    if not has_compiler(device):
        return "not available: it needs a compiler"
    try:
        from torchrrkf.runtime.inductor import keep_cache
    except (ImportError, AttributeError):
        return "as this release of PyTorch sets it up"
    maker = compilers.find_threaded_compiler() if device.type == "cpu" else None
    return f"{f'by {maker}, ' if maker else ''}kept in {keep_cache()}"


def _library(source: Path) -> str:
    if building.is_switched_off():
        return "not used, since TORCHRRKF_NATIVE=0"
    built = building.build(source)
    if built.path is None:
        return f"not used. {built.trouble}"
    place = "" if built.path.parent == user_cache() else f", in {built.path.parent}"
    return ". ".join(filter(None, [f"ready{place}", *built.notes, built.trouble]))
