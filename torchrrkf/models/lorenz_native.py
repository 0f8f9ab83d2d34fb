"""The time steps of Lorenz's models in C++, for a CPU when no derivative is wanted."""

import operator

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.kernel import kernel
from torchrrkf.runtime import large


def _lorenz63_steps(state: Tensor, settings: Tensor, time_step: float, steps: int) -> Tensor:
    """Advances `state` (..., 3). `settings` (..., 3) are sigma, rho and beta."""
    result, shared = _shape(state, settings), settings.numel() == 3
    settings = settings if shared else settings.expand_as(result)
    others = [settings.contiguous(), result]
    numbers = (0 if shared else 3, float(time_step), operator.index(steps))
    states = state.expand_as(result).unsqueeze(-2)
    native.call("advance", states, others, *numbers, source="lorenz63")
    return result


def _lorenz96_steps(state: Tensor, forcing: Tensor, time_step: float, steps: int) -> Tensor:
    """Advances `state` (..., n) under `forcing` (..., 1)."""
    if forcing.ndim > 1:
        state = torch.broadcast_tensors(state, forcing)[0]
        forcing = forcing.expand(*state.shape[-forcing.ndim : -1], 1).contiguous()
    numbers = (state.shape[-1], forcing.numel(), float(time_step))
    for _ in range(steps):
        result = large.empty(state.shape, state)
        native.call("step", state.unsqueeze(-2), [forcing, result], *numbers, source="lorenz96")
        state = result
    return state


def _shape(state: Tensor, settings: Tensor, *_: float) -> Tensor:
    return state.new_empty(torch.broadcast_tensors(state, settings)[0].shape)


lorenz63_steps = kernel(_lorenz63_steps, _shape, NotImplementedError)
_lorenz96 = kernel(_lorenz96_steps, _shape, NotImplementedError)


def lorenz96_steps(state: Tensor, forcing: Tensor, time_step: float, steps: int) -> Tensor:
    """Rings under one forcing are taken in the order in which a filter stores its members."""
    if forcing.ndim == 1 and state.ndim > 2 and state.movedim(0, -2).is_contiguous():
        return _lorenz96(state.movedim(0, -2), forcing, time_step, steps).movedim(-2, 0)
    return _lorenz96(state, forcing, time_step, steps)
