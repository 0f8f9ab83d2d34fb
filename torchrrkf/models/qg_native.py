"""The ocean's time steps in C++, for a CPU when no derivative is wanted."""

import math

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.kernel import kernel
from torchrrkf.runtime.internals import constant_when_compiled, in_forward_mode, in_transform


@constant_when_compiled
def _is_built() -> bool:
    return native.library("ocean") is not None


def suits(state: Tensor, settings: Tensor) -> bool:
    tracked = torch.is_grad_enabled() and (state.requires_grad or settings.requires_grad)
    return (
        state.is_cpu
        and settings.is_cpu
        and state.dtype in (torch.float32, torch.float64)
        and not (tracked or in_forward_mode() or in_transform())
        and _is_built()
    )


def _ocean_steps(
    state: Tensor, settings: Tensor, froude: float, time_step: float, steps: int
) -> Tensor:
    """Advances `state` (..., points²). `settings` (..., 3) are rossby, friction and wind."""
    result, points = _shape(state, settings), math.isqrt(state.shape[-1])
    others = [settings.expand(*result.shape[:-1], 3).contiguous(), result]
    numbers = (points, float(froude), float(time_step), steps)
    native.call("advance", state.expand_as(result).unsqueeze(-2), others, *numbers, source="ocean")
    return result


def _shape(state: Tensor, settings: Tensor, *_: float) -> Tensor:
    return state.new_empty(torch.broadcast_tensors(state, settings[..., :1])[0].shape)


advance = kernel(_ocean_steps, _shape, NotImplementedError)
