"""Eigenvectors, with gradients that survive repeated eigenvalues."""

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.kernel import kernel
from torchrrkf.linalg.products import product, sandwich


def eigen(matrix: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., n) of a symmetric matrix, largest first, and eigenvectors as rows.

    `count` keeps only so many. Signs are fixed, so that every device and kernel gives the same
    vectors. The gradient ignores rotations among eigenvectors whose eigenvalues tie.
    """
    size = matrix.shape[-1]
    count = size if count is None else min(count, size)
    if count == size or not (matrix.requires_grad and torch.is_grad_enabled()):
        return _eigen(matrix, count)
    values, vectors = _eigen(matrix, size)  # The backward pass needs them all.
    return values[..., :count], vectors[..., :count, :]


def with_fixed_signs(vectors: Tensor) -> Tensor:
    """Each row turned towards one fixed direction, the same as in `cpp/spectral.h`."""
    places = torch.arange(2, vectors.shape[-1] + 2, dtype=vectors.dtype, device=vectors.device)
    return vectors.where((vectors * places.rsqrt()).sum(-1, keepdim=True) >= 0, -vectors)


def semidefinite_rows(matrix: Tensor, floor: Tensor | float) -> Tensor:
    """Rows whose outer products sum to `matrix`, less its eigenvalues up to `floor`."""
    values, vectors = eigen(matrix.detach())
    kept = values > floor
    whitening = vectors * (values.where(kept, 1).rsqrt() * kept).unsqueeze(-1)
    # Nyström's formula with one Newton step: the same rows, and an exact gradient even at ties.
    rows = whitening @ matrix
    return 1.5 * rows - 0.5 * (rows @ whitening.mT) @ rows


def _eigen_forward(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    size = matrix.shape[-1]
    if native.suits(matrix, size):
        values, vectors = _eigen_shape(matrix, count)
        native.call("eigen", matrix, [values, vectors], size, count)
        return values, vectors
    finite = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(matrix.where(finite, 0))
    values, vectors = values[..., -count:].flip(-1), vectors[..., -count:].mT.flip(-2)
    vectors = with_fixed_signs(vectors).where(finite, torch.nan)
    return values.where(finite.squeeze(-1), torch.nan).contiguous(), vectors.contiguous()


def _eigen_shape(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    batch, size = matrix.shape[:-2], matrix.shape[-1]
    return matrix.new_empty(*batch, count), matrix.new_empty(*batch, count, size)


def _eigen_backward(
    matrix: Tensor, values: Tensor, vectors: Tensor, to_values: Tensor, to_vectors: Tensor
) -> Tensor:
    gaps = values.unsqueeze(-1) - values.unsqueeze(-2)
    tie = torch.finfo(values.dtype).eps ** 0.75 * values.abs().amax(-1)[..., None, None]
    apart = gaps.abs() > tie
    mixed = product(to_vectors, vectors.mT)
    core = (mixed - mixed.mT) * apart / (2 * gaps.where(apart, 1)) + torch.diag_embed(to_values)
    return sandwich(vectors, core)


_eigen = kernel(_eigen_forward, _eigen_shape, _eigen_backward)
