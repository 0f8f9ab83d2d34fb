"""The time steps of Lorenz's models in C++, for a CPU when no derivative is wanted."""

import operator

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.kernel import kernel
from torchrrkf.runtime import large
from torchrrkf.runtime.native.operands import Read, Write

_LORENZ63 = native.declare(
    "lorenz63",
    "advance",
    state=Read("*items 3"),
    settings=Read("*sets 3"),
    result=Write("*items 3"),
    time_step=float,
    steps=int,
    passes="items, 3 * (sets > 1), time_step, steps",
    requires=["sets in (1, items)"],
)
_LORENZ96 = native.declare(
    "lorenz96",
    "step",
    state=Read("*rings size"),
    forcing=Read("*forcings 1"),
    result=Write("*rings size"),
    time_step=float,
    passes="rings, size, forcings, time_step",
    requires=["size > 0", "rings % forcings == 0 if forcings else not rings"],
)


def _lorenz63_steps(state: Tensor, settings: Tensor, time_step: float, steps: int) -> Tensor:
    """Advances `state` (..., 3). `settings` (..., 3) are sigma, rho and beta."""
    result, shared = _shape(state, settings), settings.numel() == 3
    settings = settings if shared else settings.expand_as(result)
    operands = state.expand_as(result).contiguous(), settings.contiguous(), result
    _LORENZ63(*operands, float(time_step), operator.index(steps))
    return result


def _lorenz96_steps(state: Tensor, forcing: Tensor, time_step: float, steps: int) -> Tensor:
    """Advances `state` (..., n) under `forcing` (..., 1)."""
    if forcing.ndim > 1:
        state = torch.broadcast_tensors(state, forcing)[0]
        forcing = forcing.expand(*state.shape[-forcing.ndim : -1], 1).contiguous()
    for _ in range(steps):
        result = large.empty(state.shape, state)
        _LORENZ96(state.contiguous(), forcing, result, float(time_step))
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
