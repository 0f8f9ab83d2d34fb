"""The leading eigenpairs of rowsᵀ rows + diag(variances), without the n × n matrix.

`rows` is (..., k, n) and `variances` (..., 1, n). Values come as (..., rank, 1), and directions as
rows (..., rank, n).
"""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.linalg.kernel import kernel

MOST_ROWS = 512  # A diagonal covariance with more entries than this is never written out as rows.
_MOST_ITERATIONS, _PATIENCE, _BLIND_ITERATIONS = 200, 30, 24


def leading_pairs(rows: Tensor, variances: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """By iteration. The gradient holds a space around the directions fixed, so is approximate."""
    rows = torch.broadcast_tensors(rows, variances)[0]
    variances = variances.expand(*rows.shape[:-2], 1, -1)
    values, directions = _leading_pairs(rows.detach(), variances.detach(), rank)
    if not (torch.is_grad_enabled() and (rows.requires_grad or variances.requires_grad)):
        return values, directions
    around = linalg.stack_rows(directions, rows, directions * variances).detach()
    return _ritz_pairs(rows, variances, linalg.orthonormal_rows(around), rank)


def _ritz_pairs(rows: Tensor, variances: Tensor, space: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The best pairs within the orthonormal `space`."""
    overlap = space @ rows.mT
    values, vectors = linalg.eigen(overlap @ overlap.mT + (space * variances) @ space.mT, rank)
    return values.unsqueeze(-1), vectors @ space


def _times(directions: Tensor, rows: Tensor, variances: Tensor) -> Tensor:
    return directions @ rows.mT @ rows + directions * variances


def _unsettled(residual: Tensor, scale: Tensor, power: float) -> Tensor:
    """Where a residual exceeds that power of the precision. NaN does not: it will never settle."""
    error = torch.linalg.vector_norm(residual, dim=-1, keepdim=True)
    return error > torch.finfo(residual.dtype).eps ** power * scale


def _leading_pairs_forward(rows: Tensor, variances: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    largest, noisiest = variances.topk(rank + 1)
    axes = rows.new_zeros(*rows.shape[:-2], rank, rows.shape[-1])
    # Any direction with more variance than the next axis has a part in this space.
    space = linalg.stack_rows(rows, axes.scatter(-1, noisiest[..., :rank].mT, 1.0))
    if checks.is_remote(rows):
        middle = (largest[..., -1:] + variances.amin(-1, keepdim=True)) / 2
        pairs = _ritz_pairs(rows, variances, _iterated(space, rows, variances - middle), rank)
        residual = _times(pairs[1], rows, variances - pairs[0])
        settled = checks.holds(~_unsettled(residual, pairs[0][..., :1, :], 0.5))
        pairs = pairs if settled else _searched(rows, variances, space, rank)
    else:
        pairs = _searched(rows, variances, space, rank)
    return pairs[0].contiguous(), pairs[1].contiguous()


def _iterated(space: Tensor, rows: Tensor, variances: Tensor) -> Tensor:
    """Subspace iteration, which reads no value and takes no eigenvectors."""
    for _ in range(_BLIND_ITERATIONS):
        images = _times(linalg.orthonormal_rows(space), rows, variances)
        space = linalg.divide_or_zero(images, images.abs().amax(-1, keepdim=True))
    return linalg.orthonormal_rows(space)


def _searched(rows: Tensor, variances: Tensor, space: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """LOBPCG (Knyazev 2001), preconditioned by the diagonal (Davidson 1975).

    Where the noise could be written out, the result must be as good as if it had been.
    """
    noisy = (variances != 0).reshape(-1, rows.shape[-1]).any(0)
    exact, previous = int(noisy.sum()) <= MOST_ROWS, None
    for _ in range(_PATIENCE if exact else _MOST_ITERATIONS):
        values, directions = _ritz_pairs(rows, variances, linalg.orthonormal_rows(space), rank)
        residual = _times(directions, rows, variances - values)
        scale, power = (values, 0.75) if exact else (values[..., :1, :], 0.6)
        if not _unsettled(residual, scale, power).any():
            return values, directions
        gaps = (values - variances).abs() + 1e-3 * values
        parts = [directions, linalg.divide_or_zero(residual * values, gaps)]
        if previous is not None:
            parts.append(directions - directions @ previous.mT @ previous)
        space, previous = linalg.stack_rows(*parts), directions
    if not exact:
        return values, directions
    axes = torch.nn.functional.one_hot(noisy.nonzero()[:, 0], rows.shape[-1])
    rows = linalg.stack_rows(rows, axes * variances.sqrt())
    values, vectors = linalg.leading_modes(rows, rank)
    return values.unsqueeze(-1), linalg.orthonormal_rows(vectors @ rows)


def _shapes(rows: Tensor, variances: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    batch = rows.shape[:-2]
    return rows.new_empty(*batch, rank, 1), rows.new_empty(*batch, rank, rows.shape[-1])


_leading_pairs = kernel(_leading_pairs_forward, _shapes, NotImplementedError)
