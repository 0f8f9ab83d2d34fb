"""The symmetric update by matrix products alone, since `eigh` makes the host wait for a GPU."""

import math
from functools import cache

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.linalg.basics import identity, in_pieces, stack_rows
from torchrrkf.linalg.kernel import finite_items, kernel
from torchrrkf.linalg.triangular import log_det, ridge_solve

# Bounds on the condition number, as powers of the precision: an ordinary one, and the largest at
# which a Gram matrix still has its small eigenvalues.
_CONDITIONS = (-0.2, -0.5)
_WORST_ROOT = -0.5  # Likewise for the root, of any update that is not stiff.


def iterated_update(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`symmetric_update`, with the same results."""
    root, log_determinant = _inverse_square_root(rows)
    weights, residual = ridge_solve(rows, root, target)
    distance = weights.square().sum((-2, -1)) + residual.square().sum((-2, -1))
    return stack_rows(weights, root), log_determinant - distance / 2


@cache
def _scalings(condition: float, epsilon: float) -> list[float]:
    """The factors that take all of [condition^(−1/2), 1] to 1 fastest (Chen and Chow 2014)."""
    least, found = condition**-0.5, []
    while True:
        found.append(math.sqrt(3 / (1 + least + least**2)))
        if (1 - least) ** 2 < epsilon:
            return found
        least *= found[-1] * (3 - (found[-1] * least) ** 2) / 2


def _newton_schulz(matrices: Tensor, condition: float) -> Tensor:
    """Inverse roots of (items, k, k) with eigenvalues in [1 / condition, 1] (Higham 1997)."""
    unit = identity(matrices.shape[-1], matrices)
    root, inverse = matrices, unit.expand_as(matrices)
    for scale in _scalings(condition, torch.finfo(matrices.dtype).eps):
        step = torch.baddbmm(unit, inverse, root, beta=1.5 * scale, alpha=-(scale**3) / 2)
        root, inverse = torch.bmm(root, step), torch.bmm(step, inverse)
    return (inverse + inverse.mT) / 2


def _by_singular_values(rows: Tensor) -> tuple[Tensor, Tensor]:
    square = torch.nn.functional.pad(rows, (0, max(0, rows.shape[-2] - rows.shape[-1])))
    left, singular, _ = torch.linalg.svd(square, full_matrices=False)
    shrink = (1 + singular.square()).rsqrt()
    return (left * shrink.unsqueeze(-2)) @ left.mT, shrink.log().sum(-1)


def _inverse_square_root_forward(rows: Tensor) -> tuple[Tensor, Tensor]:
    """(I + rows rowsᵀ)^(−1/2), and its log determinant."""
    rows, invalid = finite_items(rows)
    gram, size = rows @ rows.mT, rows.shape[-2]
    bound = 1.01 + 1.01 * torch.linalg.matrix_norm(gram, keepdim=True)
    for power in _CONDITIONS:
        condition = torch.finfo(rows.dtype).eps ** power
        if checks.holds(bound <= condition, ("iteration", power, rows.shape)):
            matrices = gram + identity(size, gram)
            root = _newton_schulz((matrices / bound).reshape(-1, size, size), condition)
            root = root.reshape(gram.shape) * bound.rsqrt()
            log_determinant = -log_det(torch.linalg.cholesky_ex(matrices).L)
            break
    else:
        root, log_determinant = in_pieces(_by_singular_values, rows)
    return (root + invalid).contiguous(), (log_determinant + invalid[..., 0, 0]).contiguous()


def _inverse_square_root_shape(rows: Tensor) -> tuple[Tensor, Tensor]:
    return rows.new_empty(*rows.shape[:-1], rows.shape[-2]), rows.new_empty(rows.shape[:-2])


def _lyapunov(root: Tensor, right: Tensor, least: Tensor) -> Tensor:
    """X with root X + X root = right, for eigenvalues from `least` to 1 (Smith 1968)."""
    unit, shift, epsilon = identity(root.shape[-1], root), least.sqrt(), torch.finfo(root.dtype).eps
    lower = torch.linalg.cholesky_ex(root + shift * unit).L
    half = torch.linalg.solve_triangular(lower, unit, upper=False)
    inverse = half.mT @ half
    turn, total = unit - 2 * shift * inverse, 2 * shift * inverse @ right @ inverse
    for _ in range(math.ceil(math.log2(-math.log(epsilon) * epsilon ** (_WORST_ROOT / 2) / 4))):
        total, turn = total + turn @ total @ turn, turn @ turn
    return total


def _inverse_square_root_backward(
    rows: Tensor, root: Tensor, _: Tensor, to_root: Tensor, to_determinant: Tensor
) -> Tensor:
    least = (1 + rows.detach().square().sum((-2, -1), keepdim=True)).rsqrt()
    solved = root @ (root @ rows)
    pulled = _lyapunov(root, to_root + to_root.mT, least) @ solved
    return -root @ (root @ pulled) - to_determinant[..., None, None] * solved


_inverse_square_root = kernel(
    _inverse_square_root_forward, _inverse_square_root_shape, _inverse_square_root_backward
)
