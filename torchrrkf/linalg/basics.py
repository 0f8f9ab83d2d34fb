"""Small helpers on sets of rows."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrrkf.runtime import large

_MOST_ITEMS = 16_384  # cuSOLVER's batched eigh is reported to fail above some 23,000.


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _join(parts: tuple[Tensor, ...], axis: int) -> Tensor:
    if any(part.shape[:-2] != parts[0].shape[:-2] for part in parts):
        corners = torch.broadcast_tensors(*(part[..., :1, :1] for part in parts))
        parts = tuple(part.expand(*corners[0].shape[:-2], -1, -1) for part in parts)
    return large.cat(parts, axis)


def stack_rows(*parts: Tensor) -> Tensor:
    """Joins (..., k, n) along k, broadcasting the batch axes."""
    return _join(parts, -2)


def stack_columns(*parts: Tensor) -> Tensor:
    """Joins (..., k, n) along n, broadcasting the batch axes."""
    return _join(parts, -1)


def pad_rows(rows: Tensor, count: int) -> Tensor:
    """Appends zero rows up to `count`."""
    missing = count - rows.shape[-2]
    return torch.nn.functional.pad(rows, (0, 0, 0, missing)) if missing > 0 else rows


def in_pieces(factorize: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> list[Tensor]:
    """Applies `eigh` or `svd` to no more matrices at a time than a GPU's library takes."""
    batch = matrices.shape[:-2]
    if batch.numel() <= _MOST_ITEMS:
        return list(factorize(matrices))
    pieces = map(factorize, matrices.flatten(0, -3).split(_MOST_ITEMS))
    return [torch.cat(parts).unflatten(0, batch) for parts in zip(*pieces, strict=True)]


def divide_or_zero(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """The quotient, with value and gradient zero where the denominator is not positive."""
    positive = denominator > 0
    return numerator / denominator.where(positive, 1) * positive


def sqrt_or_zero(values: Tensor) -> Tensor:
    """The square root, with gradient zero at zero, where the true slope is infinite."""
    zero = values <= 0
    return values.masked_fill(zero, 1).sqrt() * ~zero
