"""The update for sensors that are far more precise than the forecast.

Factorizing all sensors at once loses the ordinary ones to the round-off of such a *stiff* one. So
those go first, one at a time, by the closed form of Carlson (1973), which subtracts nothing large.
This route reads values, and is never compiled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.linalg.basics import identity, in_pieces, stack_columns, stack_rows
from torchrrkf.linalg.kernel import finite_items
from torchrrkf.linalg.products import product, sandwich
from torchrrkf.linalg.triangular import inverse_root, log_det, ridge_solve
from torchrrkf.runtime.large import column_squares

_FEW_ROWS = 64


def stiffness(rows: Tensor) -> Tensor:
    """The largest finite ratio of forecast variance to noise in whitened `rows` (..., k, p)."""
    return column_squares(rows.detach() if rows.requires_grad else rows).nan_to_num_(0, 0).max()


def stiff_limit(dtype: torch.dtype) -> float:
    """The `stiffness` above which this route is needed."""
    return torch.finfo(dtype).eps ** -0.6


def is_stiff(ratio: Tensor) -> bool:
    """Whether that `stiffness` needs this route, as far as `checks` knows."""
    return not checks.holds(ratio <= stiff_limit(ratio.dtype))


class Solution(NamedTuple):
    """For m targets, with A = I + rows rowsᵀ and S = I + rowsᵀ rows."""

    weights: Tensor  # (..., m, k): targets rowsᵀ A⁻¹
    root: Tensor  # (..., k, k): upper triangular, with rootᵀ root = A⁻¹
    white: Tensor  # (..., m, any): white whiteᵀ = targets S⁻¹ targetsᵀ

    @property
    def density(self) -> Tensor:
        """The log density of the first target, less its constant."""
        return log_det(self.root) - self.white[..., 0, :].square().sum(-1) / 2

    @property
    def transform(self) -> Tensor:
        return stack_rows(self.weights, self.root)


def solve_stiff(targets: Tensor, rows: Tensor) -> Solution:
    """`targets` (..., m, p) against `rows` (..., k, p), to the precision that they have."""
    count, width = rows.shape[-2:]
    # Each step costs as much as a factor is large, so a large one leaves more to the QR after it.
    limit = torch.finfo(rows.dtype).eps ** (-0.6 if count <= _FEW_ROWS else -0.9)
    root, weights, white = identity(count, rows), rows.new_zeros(()), []
    for _ in range(min(width, 2 * count)):
        squares, places = column_squares(rows.detach()).max(-1, keepdim=True)
        stiff = (squares > limit) & (squares < torch.inf)
        if not stiff.any():
            break
        chosen = torch.zeros_like(rows[..., 0, :]).scatter(-1, places, stiff.to(rows.dtype))
        chosen = chosen.unsqueeze(-2)
        sensor, errors = ((part * chosen).sum(-1, keepdim=True) for part in (rows, targets))
        spread = (1 + sensor.square().sum(-2, keepdim=True)).sqrt()
        white.append(errors / spread)
        direction = (sensor / spread).mT
        weights = weights + white[-1] * (direction @ root)
        targets = (targets - white[-1] * (direction @ rows)) * (1 - chosen)
        root, rows = _after(sensor, root), _after(sensor, rows * (1 - chosen))
    last = inverse_root(rows)
    rest, residual = ridge_solve(rows, last, targets, passes=3)
    white += [rest, residual]
    return Solution(weights + product(rest, root), product(last, root), stack_columns(*white))


def _after(sensor: Tensor, rows: Tensor) -> Tensor:
    """The triangular root of (I + sensor sensorᵀ)⁻¹, times `rows`. `sensor` is (..., k, 1)."""
    below = 1 + _sum_below(sensor.square())
    inner, outer = below.sqrt(), (below + sensor.square()).sqrt()
    own, share = rows * (inner / outer), sensor / outer / inner
    result = own - share * _sum_below(sensor * rows)
    # What is left of a second sensor of the same thing is round-off, and must count as zero.
    size = (own.abs() + share.abs() * _sum_below((sensor * rows).abs())).detach()
    return result - result.detach() * (result.abs() < 8 * torch.finfo(rows.dtype).eps * size)


def _sum_below(rows: Tensor) -> Tensor:
    return torch.nn.functional.pad(rows[..., 1:, :].flip(-2).cumsum(-2).flip(-2), (0, 0, 0, 1))


def symmetric_root(root: Tensor) -> Tensor:
    """The symmetric root of rootᵀ root, without squaring anything."""
    finite, invalid = finite_items(root.detach())
    left, values, right = in_pieces(torch.linalg.svd, finite)
    # With the bases held fixed, this has the value and also the gradient of the matrix root.
    values = values.clamp(min=torch.finfo(root.dtype).tiny)
    share = values.unsqueeze(-1) / (values.unsqueeze(-1) + values.unsqueeze(-2))
    core = share * (left.mT @ root @ right.mT)
    return sandwich(right, core + core.mT) + invalid
