"""The ocean's time steps in C++, for a CPU when no derivative is wanted."""

import math
import operator

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.kernel import kernel
from torchrrkf.models.integration import may_step_natively
from torchrrkf.runtime.native.operands import Read, Write

_OCEAN = native.declare(
    "ocean",
    "advance",
    state=Read("*items points*points"),
    settings=Read("*items 3"),
    result=Write("*items points*points"),
    points=int,
    froude=float,
    time_step=float,
    steps=int,
    passes="items, points, froude, time_step, steps",
    requires=["points > 0"],
)


def suits(state: Tensor, settings: Tensor) -> bool:
    return may_step_natively("ocean", state, settings)


def _ocean_steps(
    state: Tensor, settings: Tensor, froude: float, time_step: float, steps: int
) -> Tensor:
    """Advances `state` (..., points²). `settings` (..., 3) are rossby, friction and wind."""
    result, points = _shape(state, settings), math.isqrt(state.shape[-1])
    settings = settings.expand(*result.shape[:-1], 3).contiguous()
    numbers = (points, float(froude), float(time_step), operator.index(steps))
    _OCEAN(state.expand_as(result).contiguous(), settings, result, *numbers)
    return result


def _shape(state: Tensor, settings: Tensor, *_: float) -> Tensor:
    return state.new_empty(torch.broadcast_tensors(state, settings[..., :1])[0].shape)


advance = kernel(_ocean_steps, _shape, NotImplementedError)
