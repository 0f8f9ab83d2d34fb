"""Finds the kernels in `cpp/`, the CPU's fast path for batches of small matrices.

Without a compiler, or with TORCHRRKF_NATIVE=0, the same results come from `torch.linalg`.
"""

import math
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrrkf.runtime.building import Library, load_library
from torchrrkf.runtime.native.calling import C_TYPES, NativeKernel

_LARGEST = 128  # Beyond this a vector of matrices outgrows the cache, and LAPACK wins.


@cache
def library(name: str = "kernels") -> Library | None:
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
    return operand.is_cpu and operand.dtype in C_TYPES and library(source) is not None


def declare(source: str, name: str, /, **declaration: Any) -> NativeKernel:
    """The kernel `name` of `cpp/SOURCE.cpp`, with the keywords of `NativeKernel`."""
    return NativeKernel(library, source, name, **declaration)
