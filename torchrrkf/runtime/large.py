"""PyTorch's operations, for results that may be large. The numbers are the same."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrrkf.runtime.pages import is_large, room


def _room_for_each(*operands: Tensor) -> Tensor | None:
    """For an operation on each number, with broadcasting."""
    if not is_large(max([operand.numel() for operand in operands])):
        return None
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return room(math.prod(shape), *operands)


def add(first: Tensor, second: Tensor, alpha: float = 1) -> Tensor:
    """first + alpha · second."""
    return torch.add(first, second, alpha=alpha, out=_room_for_each(first, second))


def subtract(first: Tensor, second: Tensor) -> Tensor:
    return torch.sub(first, second, out=_room_for_each(first, second))


def multiply(first: Tensor, second: Tensor) -> Tensor:
    return torch.mul(first, second, out=_room_for_each(first, second))


def add_product(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """first + weights · second."""
    return torch.addcmul(first, second, weights, out=_room_for_each(first, second, weights))


def where(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    if not is_large(first.numel()):
        return torch.where(condition, first, second)
    out = _room_for_each(first, second, first.new_empty(()).expand(condition.shape))
    return torch.where(condition, first, second, out=out)


def take_rows(rows: Tensor, indices: Tensor) -> Tensor:
    """rows[..., indices, :]."""
    count = len(indices) * (rows.numel() // rows.shape[-2])
    return torch.index_select(rows, -2, indices, out=room(count, rows))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """For operands with at least two axes."""
    if not is_large(left.shape[:-1].numel() * right.shape[-1]):
        return left @ right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    count = math.prod(batch) * left.shape[-2] * right.shape[-1]
    return torch.matmul(left, right, out=room(count, left, right))


def cat(parts: Sequence[Tensor], axis: int) -> Tensor:
    return torch.cat(list(parts), axis, out=room(sum(part.numel() for part in parts), *parts))


def stack(parts: Sequence[Tensor], axis: int) -> Tensor:
    return torch.stack(list(parts), axis, out=room(len(parts) * parts[0].numel(), *parts))


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    space = room(math.prod(shape), like)
    return like.new_empty(shape) if space is None else space.resize_(shape)


def column_squares(rows: Tensor) -> Tensor:
    """The variances (..., n) of a factor (..., k, n), sparing a large one a temporary."""
    if rows.numel() <= 2**20 or torch.compiler.is_compiling() or not rows.is_cpu:
        return rows.square().sum(-2)
    total = rows.new_zeros(*rows.shape[:-2], rows.shape[-1])
    for row in rows.unbind(-2):
        total.addcmul_(row, row)
    return total
