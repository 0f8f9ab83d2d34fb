"""Builds and calls the kernels in `cpp/`, the CPU's fast path for batches of small matrices.

The library is compiled for this processor on first use and cached. Without a compiler, or with
TORCHRRKF_NATIVE=0, the same results come from `torch.linalg`.
"""

import ctypes
import hashlib
import logging
import math
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

_SOURCES = Path(__file__).with_name("cpp")
_FLAGS = ["-std=c++17", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-fPIC"]
_TUNINGS = [
    ["-march=native", "-mprefer-vector-width=512", "-fopenmp"],
    ["-march=native", "-fopenmp"],
    [],
]
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_LARGEST = 128  # Beyond this a vector of matrices outgrows the cache, and LAPACK wins.


def _run(command: list[str]) -> bytes:
    return subprocess.run(command, input=b"", capture_output=True, check=True, timeout=300).stdout


def _build(tuning: list[str]) -> ctypes.CDLL:
    compiler = [os.environ.get("CXX", "c++"), *_FLAGS, *tuning]
    # The macros name the compiler and the instruction set, which differ across a shared home.
    macros = sorted(_run([*compiler, "-dM", "-E", "-x", "c++", "-"]).splitlines())
    sources = [path.read_bytes() for path in sorted(_SOURCES.iterdir())]
    digest = hashlib.sha256(b"".join(macros + sources)).hexdigest()[:20]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchrrkf"
    target = folder / f"kernels-{digest}.so"
    if not target.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / target.name
            _run([*compiler, "-shared", str(_SOURCES / "kernels.cpp"), "-o", str(built)])
            built.replace(target)
    return ctypes.CDLL(str(target))


@cache
def library() -> ctypes.CDLL | None:
    if os.environ.get("TORCHRRKF_NATIVE") == "0":
        return None
    for tuning in _TUNINGS:
        try:
            return _build(tuning)
        except (OSError, RuntimeError, subprocess.SubprocessError) as error:
            logging.getLogger(__name__).info("The CPU kernels did not build: %s", error)
    return None


def suits(matrices: Tensor, size: int) -> bool:
    """Whether the kernels are faster for these matrices, whose factors have `size` rows."""
    items = math.prod(matrices.shape[:-2])
    return (
        matrices.device.type == "cpu"
        and matrices.dtype in _C_TYPES
        and size <= _LARGEST
        # A few matrices leave lanes idle, which only small ones can afford.
        and (items >= 4 or size * matrices.shape[-2] * matrices.shape[-1] <= 200_000)
        and library() is not None
    )


def call(name: str, matrices: Tensor, others: list[Tensor], *arguments: int | float) -> None:
    """Runs a kernel. `others`, its further operands and its results, must be contiguous."""
    matrices = matrices.contiguous()
    numbers = (math.prod(matrices.shape[:-2]), *arguments, torch.get_num_threads())
    getattr(library(), f"{name}_{_C_TYPES[matrices.dtype]}")(
        *[ctypes.c_void_p(tensor.data_ptr()) for tensor in (matrices, *others)],
        *[ctypes.c_double(n) if isinstance(n, float) else ctypes.c_int64(n) for n in numbers],
    )
