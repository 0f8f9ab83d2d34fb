"""The inflation that makes up for an ensemble's sampling error (Bocquet 2011)."""

import math

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.linalg.basics import diagonal, identity
from torchrrkf.linalg.kernel import kernel
from torchrrkf.linalg.products import product
from torchrrkf.linalg.transforms import with_fast_path
from torchrrkf.linalg.triangular import cholesky_rows
from torchrrkf.linalg.updates import (
    ThinTransform,
    symmetric_update,
    thin_symmetric_update,
    triangular_update,
)

_MOST_STEPS = 40


def finite_size_update(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    """`symmetric_update` after `finite_size_inflation`, with the density from before it."""
    return _inflated(target, rows, stiff) if stiff else _fast_update(target, rows)


def _inflated(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    plain, density = triangular_update(target, rows, stiff)
    multiplier = finite_size_inflation(plain)[..., None, None]
    return multiplier * symmetric_update(target, multiplier * rows, stiff)[0], density


_fast_update = with_fast_path("finite_size", _inflated)


def thin_finite_size_update(target: Tensor, rows: Tensor) -> tuple[ThinTransform, Tensor]:
    """`finite_size_update`, for few observations."""
    plain, density = triangular_update(target, cholesky_rows(rows))
    multiplier = finite_size_inflation(plain, rows.shape[-2])[..., None, None]
    found = thin_symmetric_update(target, multiplier * rows)[0]
    return found._replace(weights=multiplier * found.weights, scale=multiplier), density


def finite_size_inflation(transform: Tensor, members: int | None = None) -> Tensor:
    """The multiplier (...) of a forecast's spread that the finite-size prior finds most likely.

    With Jeffreys' hyperprior and the mode correction of Bocquet, Raanes and Hannart (2015), so it
    is 1 where the data says nothing. Of several modes it seeks the smallest.

    Args:
        transform: `(..., 1 + N, N)`: the `triangular_update` or `symmetric_update` of the N
            members as they are.
        members: N, if `transform` is only that of the combinations of them that are observed.
    """
    root = transform[..., 1:, :]
    return _finite_size(transform[..., :1, :], product(root.mT, root), members or root.shape[-1])[
        0
    ].sqrt()


def _finite_size_forward(
    weights: Tensor, remaining: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The multiplier t of the variance, and its derivatives by both arguments.

    Under t the weights become w = weights (I − (1 − 1/t) remaining)⁻¹, and t = least + scale |w|².
    """
    unit, unseen = identity(weights.shape[-1], weights), count - weights.shape[-1]
    log_mode = math.log(1 - count**-2)
    kept = (diagonal(remaining).sum(-1) + unseen) / count
    correction = (kept[..., None, None] * (log_mode / 2)).exp()
    least, scale = (1 - count**-2) / correction.square(), 1 / (count * correction)
    variance, low, high = least, least, torch.full_like(least, torch.inf)
    tolerance = torch.finfo(weights.dtype).eps ** 0.75
    for done in range(_MOST_STEPS + 1):  # Newton's method, kept within a bracket.
        lower = torch.linalg.cholesky_ex(unit - (1 - 1 / variance) * remaining).L
        moved = _divided(weights, lower)
        pulled = _divided(moved, lower)
        excess = least + scale * moved.square().sum(-1, keepdim=True) - variance
        slope = 1 - 2 * scale * (moved @ remaining @ pulled.mT) / variance.square()
        going = excess.abs() > tolerance * variance
        if done == _MOST_STEPS or checks.settled(~going, done, ("finite size", weights.shape)):
            break
        low, high = variance.where(excess > 0, low), variance.where(excess < 0, high)
        step = torch.minimum(excess / slope.clamp(min=1e-3), torch.maximum(excess, variance / 2))
        trial = variance + step
        trial = trial.where((trial >= low) & (trial <= high), (low + high) / 2)
        variance = trial.where(going, variance)
    by_weights = 2 * scale * pulled / slope
    by_trace = -(least + variance) * log_mode / (2 * count * slope)
    by_remaining = (1 - 1 / variance) * moved.mT * by_weights + by_trace * unit
    return variance[..., 0, 0].contiguous(), by_weights.contiguous(), by_remaining.contiguous()


def _divided(row: Tensor, lower: Tensor) -> Tensor:
    """row (lower lowerᵀ)⁻¹."""
    half = torch.linalg.solve_triangular(lower.mT, row, upper=True, left=False)
    return torch.linalg.solve_triangular(lower, half, upper=False, left=False)


def _finite_size_shape(weights: Tensor, remaining: Tensor, _: int) -> tuple[Tensor, Tensor, Tensor]:
    new = weights.new_empty
    return new(weights.shape[:-2]), new(weights.shape), new(remaining.shape)


def _finite_size_backward(*saved: Tensor) -> tuple[Tensor, Tensor]:
    by_weights, by_remaining, gradient = saved[3:6]
    return gradient[..., None, None] * by_weights, gradient[..., None, None] * by_remaining


_finite_size = kernel(_finite_size_forward, _finite_size_shape, _finite_size_backward)
