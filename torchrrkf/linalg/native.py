"""Calls the kernels in `cpp/`, the CPU's fast path for batches of small matrices.

Without a compiler, or with TORCHRRKF_NATIVE=0, the same results come from `torch.linalg`.
"""

import ctypes
import math
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchrrkf.runtime.building import load_library
from torchrrkf.runtime.devices import thread_count

_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_LARGEST = 128  # Beyond this a vector of matrices outgrows the cache, and LAPACK wins.


@cache
def library(name: str = "kernels") -> ctypes.CDLL | None:
    """Each `cpp/NAME.cpp` is a library of its own, so that a run builds only those that it uses."""
    return load_library(Path(__file__).with_name("cpp") / f"{name}.cpp")


def suits(matrices: Tensor, size: int, source: str = "kernels") -> bool:
    """Whether the kernels are faster for these matrices, whose factors have `size` rows."""
    items = math.prod(matrices.shape[:-2])
    return (
        size <= _LARGEST
        # A few matrices leave lanes idle, which only small ones can afford.
        and (items >= 4 or size * matrices.shape[-2] * matrices.shape[-1] <= 200_000)
        and serves(matrices, source)
    )


def serves(operand: Tensor, source: str) -> bool:
    """Whether that library is there, and takes a tensor of this kind."""
    return operand.is_cpu and operand.dtype in _C_TYPES and library(source) is not None


def call(
    name: str,
    matrices: Tensor,
    others: list[Tensor],
    *arguments: int | float,
    source: str = "kernels",
) -> None:
    """Runs a kernel. `others`, its further operands and its results, must be contiguous."""
    # A view such as `z.conj().imag` keeps its sign outside its memory.
    tensors = [tensor.resolve_neg() for tensor in (matrices.contiguous(), *others)]
    numbers = (math.prod(matrices.shape[:-2]), *arguments, thread_count())
    getattr(library(source), f"{name}_{_C_TYPES[matrices.dtype]}")(
        *[ctypes.c_void_p(tensor.data_ptr()) for tensor in tensors],
        *[ctypes.c_double(n) if isinstance(n, float) else ctypes.c_int64(n) for n in numbers],
    )
