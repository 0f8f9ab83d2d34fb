"""Eigenvectors, with gradients that survive repeated eigenvalues."""

import numpy as np
import torch
from torch import Tensor

from torchrrkf.linalg import checks, native
from torchrrkf.linalg.basics import diagonal, in_pieces
from torchrrkf.linalg.kernel import kernel
from torchrrkf.linalg.products import product, sandwich
from torchrrkf.runtime.large import column_squares
from torchrrkf.runtime.native.operands import Read, Write

_EIGEN = native.declare(
    "kernels",
    "eigen",
    matrix=Read("*items size size"),
    values=Write("*items count"),
    vectors=Write("*items count size"),
    passes="items, size, count",
    requires=["size > 0", "count <= size"],
)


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


def leading_modes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`eigen(rows rowsᵀ, count)`, also where some columns of `rows` dwarf the others.

    An eigenvalue that is only round-off comes as zero.
    """
    size = rows.shape[-2]
    tracked = rows.requires_grad and torch.is_grad_enabled()
    values, vectors = _leading_modes(rows, min(count, size), size if tracked else min(count, size))
    return (values[..., :count], vectors[..., :count, :]) if tracked else (values, vectors)


def with_fixed_signs(vectors: Tensor) -> Tensor:
    """Each row turned towards one fixed direction, the same as in `cpp/spectral.h`."""
    places = torch.arange(2, vectors.shape[-1] + 2, dtype=vectors.dtype, device=vectors.device)
    return vectors.where((vectors * places.rsqrt()).sum(-1, keepdim=True) >= 0, -vectors)


def with_fixed_ties(rows: Tensor, values: Tensor) -> Tensor:
    """`rows` (..., k, n) that lie along eigenvectors, whose falling `values` (..., k) may repeat.

    Round-off picks the eigenvectors of a repeated eigenvalue. Their rows are turned among
    themselves into the one set whose products with fixed directions are triangular, so the sum of
    their outer products stays. Rows of zeros stay too. It reads values, so it is for a set-up.
    """
    epsilon, largest = torch.finfo(values.dtype).eps, values[..., :1]
    # Across a wider gap, round-off moves a row by less than about √ε of the largest.
    close = epsilon**0.57 * (values.abs() * largest).sqrt() + 64 * epsilon * largest
    live = rows.detach().any(-1)
    follows = torch.zeros_like(live)
    follows[..., 1:] = (-values.diff() <= close[..., 1:]) & live[..., 1:] & live[..., :-1]
    if not follows.any():
        return rows
    starts = (~follows).flatten().nonzero()[:, 0]
    sizes = starts.diff(append=starts.new_tensor([follows.numel()]))
    flat = rows.flatten(0, -2)
    for size in sizes[sizes > 1].unique().tolist():
        tied = starts[sizes == size, None] + torch.arange(size, device=rows.device)
        # NumPy keeps this generator's numbers the same in all its releases.
        directions = np.random.RandomState(0).standard_normal((size, rows.shape[-1]))
        turn, triangle = torch.linalg.qr(flat[tied].detach() @ torch.tensor(directions).to(rows).mT)
        turn = turn.where(diagonal(triangle).unsqueeze(-2) >= 0, -turn)
        flat = flat.index_put((tied,), turn.mT @ flat[tied])
    return flat.reshape(rows.shape)


def semidefinite_rows(matrix: Tensor, floor: Tensor | float, unique: bool = False) -> Tensor:
    """Rows whose outer products sum to `matrix`, less its eigenvalues up to `floor`.

    Rows that colour random draws must be `unique`: the same from every kernel and library.
    """
    values, vectors = eigen(matrix.detach())
    kept = values > floor
    whitening = vectors * (values.where(kept, 1).rsqrt() * kept).unsqueeze(-1)
    # Nyström's formula with one Newton step: the same rows, and an exact gradient even at ties.
    rows = whitening @ matrix
    rows = 1.5 * rows - 0.5 * (rows @ whitening.mT) @ rows
    return with_fixed_ties(rows, values) if unique else rows


def _lacks_rank(columns: Tensor, count: Tensor, floor: float) -> Tensor:
    """Whether fewer than `count` singular values exceed `floor`, of so many unit columns."""
    if checks.is_remote(columns) and columns.shape[-1] <= 4 * columns.shape[-2]:
        gram, margin = columns.mT @ columns, max(floor, torch.finfo(columns.dtype).eps ** 0.5)
        shifted = gram + torch.diag_embed((diagonal(gram) == 0).to(gram.dtype) - margin)
        if checks.holds(torch.linalg.cholesky_ex(shifted).info == 0, ("rank", columns.shape)):
            return (diagonal(gram) > 0).sum(-1) < count
    (values,) = in_pieces(lambda each: [torch.linalg.svdvals(each)], columns)
    return (values > floor).sum(-1) < count


def _lacks_rank_shape(columns: Tensor, count: Tensor, floor: float) -> Tensor:
    return count.new_empty(
        torch.broadcast_shapes(columns.shape[:-2], count.shape), dtype=torch.bool
    )


def _eigen_forward(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    size = matrix.shape[-1]
    if size and native.suits(matrix, size):
        values, vectors = _eigen_shape(matrix, count)
        _EIGEN(matrix.contiguous(), values, vectors)
        return values, vectors
    finite = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = in_pieces(torch.linalg.eigh, matrix.where(finite, 0))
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


def _leading_modes_forward(rows: Tensor, wanted: int, count: int) -> tuple[Tensor, Tensor]:
    values, vectors = _eigen_forward(product(rows, rows.mT), count)
    epsilon = torch.finfo(rows.dtype).eps
    largest = values[..., :1]
    lost = values[..., wanted - 1] <= 256 * epsilon * values[..., 0]
    if checks.holds(~lost, ("all modes", rows.shape)):
        return values, vectors
    values = values * (values > 16 * epsilon * largest)
    # Some modes are lost to the Gram matrix's round-off. They matter if a column has no others.
    columns = column_squares(rows)
    lost &= ((columns > 0) & (columns < epsilon**0.5 * largest)).any(-1) & columns.isfinite().all(
        -1
    )
    if not checks.holds(~lost, ("lost modes", rows.shape)):
        square = torch.linalg.qr(rows[lost].mT, mode="r").R.mT
        left, singular, _ = in_pieces(torch.linalg.svd, square)
        singular = torch.nn.functional.pad(singular, (0, left.shape[-1] - singular.shape[-1]))
        singular = singular * (singular > 64 * epsilon * singular[..., :1])
        values[lost] = singular[..., :count].square()
        vectors[lost] = with_fixed_signs(left.mT[..., :count, :])
    return values, vectors


def _leading_modes_shape(rows: Tensor, wanted: int, count: int) -> tuple[Tensor, Tensor]:
    return _eigen_shape(rows.mT, count)


def _leading_modes_backward(rows: Tensor, *rest: Tensor) -> Tensor:
    gradient = _eigen_backward(rows, *rest)
    return product(gradient + gradient.mT, rows)


lacks_rank = kernel(_lacks_rank, _lacks_rank_shape, NotImplementedError)
_leading_modes = kernel(_leading_modes_forward, _leading_modes_shape, _leading_modes_backward)
_eigen = kernel(_eigen_forward, _eigen_shape, _eigen_backward)
