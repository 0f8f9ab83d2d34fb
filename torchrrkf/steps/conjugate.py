"""Conjugate gradients for I plus a semidefinite matrix, on rows (*batch, 1, size)."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.runtime.precision import in_backward
from torchrrkf.warnings import NumericalWarning, warn

_MOST_STEPS, _CHECKED_AT = 1000, (24, 48, 96, 192, 384)
Map: TypeAlias = Callable[[Tensor], Tensor]


class Goal(NamedTuple):
    """A solve ends at a squared residual of `precision` × (`known` + the solution's square)."""

    precision: float
    known: Tensor | float


class Implicit(torch.autograd.Function):
    """Zero, with the gradient of a further solve. So no step of the solver is stored."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, hessian: Map, precision: float) -> Tensor:
        ctx.hessian, ctx.goal = hessian, Goal(precision, 0.0)
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with in_backward(gradient):
            return conjugate_gradients(ctx.hessian, gradient, ctx.goal), None, None


def squared_length(rows: Tensor) -> Tensor:
    return rows.square().sum(-1, keepdim=True)


def conjugate_gradients(hessian: Map, residual: Tensor, goal: Goal) -> Tensor:
    """Solves for each experiment by itself (Hestenes and Stiefel 1952).

    No eigenvalue is below 1, so the residual bounds the error. Where reading it would make the host
    wait, it is checked only as the steps double; further steps leave a solution as it is.
    """
    solution, direction, squares = torch.zeros_like(residual), residual, squared_length(residual)
    nan_if_failed, free = 0 * squares, not checks.is_remote(residual)
    for done in range(1 if residual.is_meta else _MOST_STEPS + 1):
        unsolved = squares > goal.precision * (goal.known + squared_length(solution))
        due = free or residual.is_meta or done in _CHECKED_AT or done == _MOST_STEPS
        if due and checks.holds(~unsolved, ("conjugate gradients", goal.precision, done)):
            break
        image = hessian(direction)
        length = (squares / (direction * image).sum(-1, keepdim=True)).where(unsolved, 0)
        solution, residual = solution + length * direction, residual - length * image
        before, squares = squares, squared_length(residual)
        direction = residual + (squares / before).where(unsolved, 0) * direction
    else:
        if unsolved.any():
            warn(
                f"conjugate gradients have not converged in {_MOST_STEPS} steps, so the analysis "
                "is not the cost's minimum: the data are far more precise than the background. "
                "Thin them, shorten any lag, or pass direct=True",
                NumericalWarning,
            )
    return solution + nan_if_failed
