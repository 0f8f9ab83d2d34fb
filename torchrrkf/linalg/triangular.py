"""Triangular square roots, computed from factors without losing their precision."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torchrrkf.linalg import checks, native
from torchrrkf.linalg.basics import diagonal, identity, pad_rows, stack_columns, stack_rows
from torchrrkf.linalg.kernel import finite_items, kernel
from torchrrkf.linalg.products import product
from torchrrkf.runtime.native.operands import Read, Write

_CHOLESKY_ROWS = native.declare(
    "kernels",
    "cholesky_rows",
    factor=Read("*items height width"),
    result=Write("*items pivots width"),
    tolerance=float,
    passes="items, height, width, pivots, tolerance",
    requires=["pivots <= width"],
)
_TRANSPOSED_INVERSE = native.declare(
    "kernels",
    "transposed_inverse",
    upper=Read("*items size size"),
    result=Write("*items size size"),
    passes="items, size",
)
_INVERSE_ROOT = native.declare(
    "kernels",
    "inverse_root",
    rows=Read("*items size width"),
    result=Write("*items size size"),
    passes="items, size, width",
)


def cholesky_rows(factor: Tensor, count: int | None = None) -> Tensor:
    """The first `count` rows (by default all n) of the upper Cholesky factor of factorᵀ factor.

    `factor` is (..., k, n). A column that depends on those before it gives a zero row.
    """
    size = factor.shape[-1]
    return pad_rows(_cholesky_rows(factor, min(size, count or size)), count or size)


def rows_explained_by(leading: Tensor, factor: Tensor) -> Tensor:
    """The part of `factor` (..., k, n) that lies in the span of `leading` (..., k, q): q rows.

    This is the Cholesky truncation in any basis that starts with the `leading` coordinates.
    """
    count, height = leading.shape[-1], factor.shape[-2]
    if factor.shape[-1] <= 2 * height:
        return cholesky_rows(stack_columns(leading, factor), count)[..., count:]
    basis = cholesky_rows(stack_columns(leading, identity(height, factor)), count)[..., count:]
    return product(basis, factor)


def triangular_inverse(upper: Tensor) -> Tensor:
    """The inverse of a result of `cholesky_rows`, with zero columns for its zero rows."""
    return _transposed_inverse(upper).mT


def orthonormal_rows(rows: Tensor) -> Tensor:
    """Gram-Schmidt on `rows` (..., k, n). A row that depends on those before it becomes zero."""
    for _ in range(2):
        rows = product(triangular_inverse(cholesky_rows(rows.mT)).mT, rows)
    return rows


def as_combination(row: Tensor, factor: Tensor) -> Tensor:
    """The smallest weights (..., 1, k) that make `row` (..., 1, n) of `factor` (..., k, n)."""
    solved = orthonormal_rows(factor.mT)
    return row @ triangular_inverse(solved @ factor) @ solved


def inverse_root(rows: Tensor) -> Tensor:
    """The upper triangular K (..., k, k) with KᵀK = (I + rows rowsᵀ)⁻¹, for `rows` (..., k, p)."""
    return _inverse_root(rows)


def ridge_solve(
    rows: Tensor, root: Tensor, targets: Tensor, passes: int = 2
) -> tuple[Tensor, Tensor]:
    """For each of `targets` (..., m, p), the w that minimizes |w|² + |target − w rows|².

    `root` is a matrix with rootᵀ root = (I + rows rowsᵀ)⁻¹. Returns w (..., m, k) and the residual.
    Each further pass recovers what the normal equations lose when `rows` is large.
    """

    def solve(right: Tensor) -> Tensor:
        return product(product(right, root.mT), root)

    weights = solve(product(targets, rows.mT))
    residual = targets - product(weights, rows)
    for _ in range(passes - 1):
        change = solve(product(residual, rows.mT) - weights)
        weights, residual = weights + change, residual - product(change, rows)
    return weights, residual


def log_det(triangular: Tensor) -> Tensor:
    return triangular.flatten(-2)[..., :: triangular.shape[-1] + 1].log().sum(-1)


def pivot_tolerance(like: Tensor) -> float:
    """A pivot this far below its column's norm is round-off."""
    return 64 * torch.finfo(like.dtype).eps


def _cholesky_if_accurate(gram: Tensor, site: Hashable) -> Tensor | None:
    """Forming a Gram matrix squares the condition number, so small pivots are not trusted."""
    upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
    large = diagonal(upper).square() > torch.finfo(gram.dtype).eps ** 0.3 * diagonal(gram)
    return upper if checks.holds(large.all(-1) & (failed == 0), site) else None


def _rows_by_qr(factor: Tensor, count: int) -> Tensor:
    upper = pad_rows(torch.linalg.qr(factor, mode="r").R, count)
    floor = pivot_tolerance(factor) * torch.linalg.vector_norm(factor[..., :count], dim=-2)
    pivots = diagonal(upper)[..., :count]
    if checks.holds(pivots.abs() > floor, ("independent", factor.shape)):
        return upper[..., :count, :] * pivots.sign().unsqueeze(-1)
    # Householder's method gives a dependent column an arbitrary direction; Gram-Schmidt, none.
    basis = upper.new_zeros(*upper.shape[:-2], count, upper.shape[-2])
    for pivot in range(count):
        column, earlier = upper[..., pivot].unsqueeze(-2), basis[..., :pivot, :]
        for _ in range(2):
            column = column - column @ earlier.mT @ earlier
        norm = torch.linalg.vector_norm(column, dim=-1)
        basis[..., pivot, :] = (column.squeeze(-2) / norm).where(norm > floor[..., pivot, None], 0)
    return (basis @ upper).triu()


def _cholesky_rows_forward(factor: Tensor, count: int) -> Tensor:
    if native.suits(factor, count):
        result = _cholesky_rows_shape(factor, count)
        _CHOLESKY_ROWS(factor.contiguous(), result, pivot_tolerance(factor))
        return result
    factor, invalid = finite_items(factor)
    products = factor[..., :count].mT @ factor
    empty = diagonal(products) == 0
    gram = products[..., :count] + torch.diag_embed(empty)
    upper = _cholesky_if_accurate(gram, ("rows", factor.shape))
    if upper is None:
        return (_rows_by_qr(factor, count) + invalid).contiguous()
    rest = torch.linalg.solve_triangular(upper.mT, products[..., count:], upper=False)
    return (torch.cat([upper, rest], -1) * ~empty.unsqueeze(-1) + invalid).contiguous()


def _cholesky_rows_shape(factor: Tensor, count: int) -> Tensor:
    return factor.new_empty(*factor.shape[:-2], count, factor.shape[-1])


def _cholesky_rows_backward(factor: Tensor, result: Tensor, gradient: Tensor) -> Tensor:
    """result = Qᵀ factor, where Q comes from the QR factorization of the independent columns."""
    count = result.shape[-2]
    inverse = triangular_inverse(result[..., :count])
    basis = product(factor[..., :count], inverse)
    gradient = (gradient * (diagonal(result) > 0).unsqueeze(-1)).triu()
    mixed = product(result, gradient.mT)
    if count == factor.shape[-1]:
        return product(basis, gradient + product((mixed - mixed.mT).tril(-1), inverse.mT))
    turn = product(factor, gradient.mT) - product(basis, mixed.triu() + mixed.mT.tril(-1))
    padding = (0, factor.shape[-1] - count)
    return product(basis, gradient) + torch.nn.functional.pad(product(turn, inverse.mT), padding)


def _transposed_inverse_forward(upper: Tensor) -> Tensor:
    size = upper.shape[-1]
    if native.suits(upper, size):
        result = _square_shape(upper)
        _TRANSPOSED_INVERSE(upper.contiguous(), result)
        return result
    kept = diagonal(upper) != 0
    regular = upper * kept.unsqueeze(-2) + torch.diag_embed(~kept)
    inverse = torch.linalg.solve_triangular(regular, identity(size, upper), upper=True)
    return (inverse.mT * kept.unsqueeze(-1)).contiguous()


def _transposed_inverse_backward(upper: Tensor, result: Tensor, gradient: Tensor) -> Tensor:
    return -product(product(result, gradient.mT), result).triu()


def _inverse_root_forward(rows: Tensor) -> Tensor:
    size = rows.shape[-2]
    if native.suits(rows, size):
        result = _square_shape(rows)
        _INVERSE_ROOT(rows.contiguous(), result)
        return result
    rows, invalid = finite_items(rows)
    unit = identity(size, rows)
    # Reversing the indices makes the inverse upper triangular.
    upper = _cholesky_if_accurate((rows @ rows.mT).flip(-2, -1) + unit, ("root", rows.shape))
    if upper is None:
        upper = torch.linalg.qr(stack_rows(rows.flip(-2).mT, unit), mode="r").R
        upper = upper * diagonal(upper).sign().unsqueeze(-1)
    inverse = torch.linalg.solve_triangular(upper, unit, upper=True)
    return (inverse.mT.flip(-2, -1) + invalid).contiguous()


def _square_shape(rows: Tensor) -> Tensor:
    return rows.new_empty(*rows.shape[:-1], rows.shape[-2])


def _inverse_root_backward(rows: Tensor, root: Tensor, gradient: Tensor) -> Tensor:
    mixed = product(gradient, root.mT)
    return product(product(root.mT, -mixed.triu() - mixed.triu(1).mT), product(root, rows))


_cholesky_rows = kernel(_cholesky_rows_forward, _cholesky_rows_shape, _cholesky_rows_backward)
_inverse_root = kernel(_inverse_root_forward, _square_shape, _inverse_root_backward)
_transposed_inverse = kernel(
    _transposed_inverse_forward, _square_shape, _transposed_inverse_backward
)
