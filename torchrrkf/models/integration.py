"""Time stepping."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrrkf.linalg import checks, native
from torchrrkf.runtime.internals import (
    constant_when_compiled,
    in_forward_mode,
    in_tracer,
    in_transform,
)


def runge_kutta(
    tendency: Callable[[Tensor], Tensor], state: Tensor, time_step: float, steps: int = 1
) -> Tensor:
    """`steps` steps of the classical fourth-order method for dx/dt = tendency(x)."""
    for _ in range(steps):
        first = tendency(state)
        second = tendency(torch.add(state, first, alpha=time_step / 2))
        third = tendency(torch.add(state, second, alpha=time_step / 2))
        fourth = tendency(torch.add(state, third, alpha=time_step))
        slope = torch.add(first + fourth, second + third, alpha=2)
        state = torch.add(state, slope, alpha=time_step / 6)
    return state


@constant_when_compiled
def _is_built(source: str) -> bool:
    return native.library(source) is not None


def may_step_natively(source: str, state: Tensor, settings: Tensor) -> bool:
    """Whether a model's C++ can take them: on a CPU, with no derivative to follow."""
    tracked = torch.is_grad_enabled() and (state.requires_grad or settings.requires_grad)
    return (
        type(state) is Tensor  # A subclass may have no memory of its own.
        and not checks.is_remote(state)
        and state.numel() > 0
        and settings.is_cpu
        and state.dtype in (torch.float32, torch.float64)
        and not (tracked or in_forward_mode() or in_transform() or in_tracer())
        and _is_built(source)
    )
