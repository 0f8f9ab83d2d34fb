"""Eigenvectors and symmetric square roots, with gradients that survive repeated eigenvalues."""

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.kernel import finite_items, kernel
from torchrrkf.linalg.products import product


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., n) of a symmetric matrix, largest first, and eigenvectors as rows.

    Signs are fixed, so that every device and kernel gives the same vectors. The gradient ignores
    rotations among eigenvectors whose eigenvalues tie.
    """
    return _eigen(matrix)


def semidefinite_rows(matrix: Tensor, floor: Tensor | float) -> Tensor:
    """Rows whose outer products sum to `matrix`, less its eigenvalues up to `floor`."""
    values, vectors = eigen(matrix.detach())
    kept = values > floor
    whitening = vectors * (values.where(kept, 1).rsqrt() * kept).unsqueeze(-1)
    # Nyström's formula with one Newton step: the same rows, and an exact gradient even at ties.
    rows = whitening @ matrix
    return 1.5 * rows - 0.5 * (rows @ whitening.mT) @ rows


def symmetric_inverse_root(rows: Tensor) -> tuple[Tensor, Tensor]:
    """(I + rows rowsᵀ)^(−1/2), for `rows` (..., k, p), and the logarithm of its determinant."""
    root, roots, _ = _symmetric_root(rows)
    return root, -roots.log().sum(-1)


def inverse_root_of_shifted(gram: Tensor) -> Tensor:
    """(I + gram)^(−1/2), for a semidefinite matrix of moderate size."""
    return _shifted_root(gram)[0]


def _sandwich(outer: Tensor, core: Tensor) -> Tensor:
    return product(product(outer.mT, core), outer)


def _eigen_forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
    size = matrix.shape[-1]
    if native.suits(matrix, size):
        values, vectors = _eigen_shape(matrix)
        native.call("eigen", matrix, [values, vectors], size)
        return values, vectors
    finite = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(matrix.where(finite, 0))
    values, vectors = values.flip(-1), vectors.mT.flip(-2)
    lean = vectors @ torch.arange(2, size + 2, dtype=matrix.dtype, device=matrix.device).rsqrt()
    vectors = vectors.where(lean.unsqueeze(-1) >= 0, -vectors).where(finite, torch.nan)
    return values.where(finite.squeeze(-1), torch.nan).contiguous(), vectors.contiguous()


def _eigen_shape(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return matrix.new_empty(matrix.shape[:-1]), matrix.new_empty(matrix.shape)


def _eigen_backward(
    matrix: Tensor, values: Tensor, vectors: Tensor, to_values: Tensor, to_vectors: Tensor
) -> Tensor:
    gaps = values.unsqueeze(-1) - values.unsqueeze(-2)
    tie = torch.finfo(values.dtype).eps ** 0.75 * values.abs().amax(-1)[..., None, None]
    apart = gaps.abs() > tie
    mixed = product(to_vectors, vectors.mT)
    core = (mixed - mixed.mT) * apart / (2 * gaps.where(apart, 1)) + torch.diag_embed(to_values)
    return _sandwich(vectors, core)


def _root_from_spectrum(values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    roots = (values.clamp(min=0) + 1).sqrt()
    return product(vectors.mT, vectors / roots.unsqueeze(-1)), roots, vectors


def _shifted_root_forward(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return _root_from_spectrum(*_eigen_forward(gram))


def _symmetric_root_forward(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    values, vectors = _eigen_forward(product(rows, rows.mT))
    if (values[..., 0] > torch.finfo(rows.dtype).eps ** -0.5).any():
        # The Gram matrix has drowned its small eigenvalues.
        rows, poison = finite_items(rows)
        size = rows.shape[-2]
        square = torch.nn.functional.pad(rows, (0, max(0, size - rows.shape[-1])))
        left, singular, _ = torch.linalg.svd(square, full_matrices=False)
        values, vectors = singular.square(), (left.mT + poison).contiguous()
    return _root_from_spectrum(values, vectors)


def _root_shape(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    square = (*rows.shape[:-1], rows.shape[-2])
    return rows.new_empty(square), rows.new_empty(rows.shape[:-1]), rows.new_empty(square)


def _shifted_root_backward(
    gram: Tensor,
    root: Tensor,
    roots: Tensor,
    vectors: Tensor,
    gradient: Tensor,
    to_roots: Tensor,
    _: Tensor,
) -> Tensor:
    """By the divided differences of λ^(−1/2), which have no gap to divide by."""
    first, second = roots.unsqueeze(-1), roots.unsqueeze(-2)
    core = _sandwich(vectors.mT, gradient + gradient.mT)
    core = core / (-2 * first * second * (first + second))
    return _sandwich(vectors, core + torch.diag_embed(to_roots / (2 * roots)))


def _symmetric_root_backward(rows: Tensor, *saved: Tensor) -> Tensor:
    return product(2 * _shifted_root_backward(rows, *saved), rows)


_eigen = kernel(_eigen_forward, _eigen_shape, _eigen_backward)
_shifted_root = kernel(_shifted_root_forward, _root_shape, _shifted_root_backward)
_symmetric_root = kernel(_symmetric_root_forward, _root_shape, _symmetric_root_backward)
