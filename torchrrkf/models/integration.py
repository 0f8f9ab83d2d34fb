"""Time stepping."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.runtime.internals import in_forward_mode, in_transform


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


def may_work_in_place(*tensors: Tensor) -> bool:
    """Whether they are on a CPU, and neither a derivative nor the compiler follows them."""
    if torch.compiler.is_compiling() or in_forward_mode() or in_transform():
        return False
    tracked = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    return not tracked and not checks.is_remote(tensors[0])


def runge_kutta_in_place(
    tendency_into: Callable[[Tensor, Tensor], Callable[[], None]],
    rates: Tensor,
    state: Tensor,
    time_step: float,
    steps: int,
) -> None:
    """`runge_kutta` for dx/dt = rates · tendency(x), on `state` itself and three work arrays.

    `tendency_into(point, slope)` gives a function that writes the tendency at `point` into `slope`.
    So neither memory nor a view is made within the loop.
    """
    point, slope, total = state.new_empty(3, *state.shape).unbind()
    first, later = tendency_into(state, total), tendency_into(point, slope)
    half, whole, sixth = (rates * (time_step / parts) for parts in (2, 1, 6))
    for _ in range(steps):
        first()
        torch.addcmul(state, total, half, out=point)
        for reach in (half, whole):
            later()
            total.add_(slope, alpha=2)
            torch.addcmul(state, slope, reach, out=point)
        later()
        state.addcmul_(total.add_(slope), sixth)
