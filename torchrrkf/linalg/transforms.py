"""The CPU's fast path for the transforms of ensemble filters, when no gradient is wanted.

`cpp/transforms.cpp` goes from the rows to the transform in one pass, and needs no eigenvectors. It
works on the Gram matrix, so it leaves each ill-conditioned experiment to the plain path.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.basics import identity
from torchrrkf.linalg.kernel import kernel
from torchrrkf.linalg.products import product
from torchrrkf.linalg.triangular import rows_explained_by
from torchrrkf.runtime.native.operands import Read, Write

Update: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_SOURCE = "transforms"

_ROTATION = native.declare(
    _SOURCE,
    "rotation",
    white=Read("*items size size"),
    result=Write("*items size+1 size+1"),
    passes="items, size + 1",
)


def series_limit(rows: Tensor) -> float:
    """The norm of rows rowsᵀ up to which a series for the root is cheaper than eigenvectors."""
    if rows.shape[:-2].numel() < 4:  # The eigenvectors' kernel would leave lanes idle.
        return math.inf
    return 0.0 if rows.shape[-2] < 12 else 10.0


def with_fast_path(
    name: str, plain: Update, limit: Callable[[Tensor], float] = lambda _: math.inf
) -> Update:
    """`plain(target, rows)`, an update as in `updates.py`, by the kernel `name` where it suits."""
    in_one_pass = native.declare(
        _SOURCE,
        name,
        rows=Read("*items size width"),
        target=Read("*items 1 width"),
        transform=Write("*items size+1 size"),
        density=Write("*items"),
        left=Write("*items", (torch.bool,)),
        limit=float,
        passes="items, size, width, limit",
    )

    def forward(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        largest = limit(rows)
        if largest and native.suits(rows, rows.shape[-2], _SOURCE):
            transform, density = _shapes(target, rows)
            left = torch.empty_like(density, dtype=torch.bool)
            in_one_pass(rows.contiguous(), target.contiguous(), transform, density, left, largest)
            if 0 < (count := int(left.count_nonzero())) < left.numel():
                transform[left], density[left] = plain(target[left], rows[left])
            if count < left.numel():
                return transform, density
        transform, density = plain(target, rows)
        return transform.contiguous(), density.contiguous()

    forward.__name__ = f"{name}_transform"
    fast = kernel(forward, _shapes, NotImplementedError)

    def update(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        tracked = torch.is_grad_enabled() and (target.requires_grad or rows.requires_grad)
        matched = target.shape == (*rows.shape[:-2], 1, rows.shape[-1])
        suited = rows.is_cpu and matched and target.dtype == rows.dtype and not tracked
        return (fast if suited else plain)(target, rows)

    return update


def _shapes(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    batch, size = rows.shape[:-2], rows.shape[-2]
    return rows.new_empty(*batch, size + 1, size), rows.new_empty(batch)


def centred_rotation(white: Tensor) -> Tensor:
    """A rotation (..., k + 1, k + 1) of the vectors that sum to zero, made of `white` (..., k, k).

    It is uniformly distributed if `white` is standard normal (Mezzadri 2007). It has no gradient.
    """
    return _fast_rotation(white) if white.is_cpu else _plain_rotation(white)


def _plain_rotation(white: Tensor) -> Tensor:
    size = white.shape[-1]
    turn = rows_explained_by(white, identity(size, white))
    # A reflection takes all axes but the last to a basis of those vectors.
    unit = identity(size + 1, white)
    normal = unit[-1] - (size + 1) ** -0.5
    basis = (unit - 2 * torch.outer(normal, normal) / normal.square().sum())[:-1]
    return product(product(turn, basis).mT, basis)


def _rotation(white: Tensor) -> Tensor:
    if not native.suits(white, white.shape[-1], _SOURCE):
        return _plain_rotation(white).contiguous()
    result = _rotation_shape(white)
    _ROTATION(white.contiguous(), result)
    return result


def _rotation_shape(white: Tensor) -> Tensor:
    return white.new_empty(*white.shape[:-2], white.shape[-1] + 1, white.shape[-1] + 1)


_fast_rotation = kernel(_rotation, _rotation_shape, NotImplementedError)
