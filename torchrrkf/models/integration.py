"""Time stepping."""

from collections.abc import Callable

import torch
from torch import Tensor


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
