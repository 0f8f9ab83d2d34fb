"""Calls a model on sets of states, whatever its signature."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrrkf.linalg import product, room
from torchrrkf.systems.operators import Linear, LinearOperator, keywords_of

# Members go through a model in chunks of about this many numbers, which bounds the memory that
# its temporaries take and, on a CPU, keeps them in cache.
_CPU_CHUNK, _GPU_CHUNK = 2**17, 2**26
_RECYCLED = 2**21  # Larger temporaries come fresh from the system, at a page fault a page.


def _declared(model: nn.Module, method: str) -> frozenset[str]:
    original = getattr(model, "_orig_mod", model)  # torch.compile hides the signature.
    function = getattr(type(original), method, None)
    return keywords_of(function) if function else frozenset()


def _describes(model: nn.Module, method: str) -> bool:
    """Whether the model has this method, and no subclass has changed `forward` since."""
    for kind in type(model).__mro__:
        if method in vars(kind) or "forward" in vars(kind):
            return method in vars(kind)
    return False


class Operator:
    """A model with its signature read once."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.linear = isinstance(model, LinearOperator) and _describes(model, "apply_linear")
        self.has_tangent = _describes(model, "tangent")
        self.differentiable = getattr(model, "differentiable", True)
        keywords = getattr(model, "keywords", None) or _declared(model, "forward")
        plain_matrix = isinstance(model, Linear) and model.input_matrix is None
        self.takes_inputs = "inputs" in keywords and not plain_matrix
        self.takes_step = "step" in keywords
        self.linear_takes_step = "step" in _declared(model, "apply_linear")

    def at(self, step: Tensor, inputs: Tensor | None) -> Evaluation:
        keywords = {"step": step} if self.takes_step else {}
        if self.takes_inputs and inputs is not None:
            keywords["inputs"] = inputs
        return Evaluation(self, keywords, step)


class Evaluation(NamedTuple):
    """An operator at one step. Sets of states are (*batch, count, n) on both sides."""

    operator: Operator
    keywords: dict[str, Tensor]
    step: Tensor

    def on_members(self, members: Tensor) -> Tensor:
        """The model itself, on (members, *batch, n)."""
        return self.operator.model(members, **self.keywords).to(members.dtype)

    def of_state(self, state: Tensor) -> Tensor:
        # A copy, since a model may write into its argument.
        return self.on_members(state.unsqueeze(0).clone()).squeeze(0)

    def of_states(self, states: Tensor) -> Tensor:
        if not self.operator.differentiable:  # It spreads its own work.
            return self.on_members(states.movedim(-2, 0).contiguous()).movedim(0, -2)
        return in_chunks(self.on_members, states)

    def of_directions(self, directions: Tensor) -> Tensor:
        """The linear part of a linear operator. Shared directions stay shared."""
        keywords = {"step": self.step} if self.operator.linear_takes_step else {}
        model: LinearOperator = self.operator.model  # type: ignore[assignment]
        if type(model).apply_linear is Linear.apply_linear:
            return product(directions, model.matrix(directions).mT)  # type: ignore[operator]
        return model.apply_linear(directions.movedim(-2, 0), **keywords).movedim(0, -2)


def in_chunks(function: Callable[[Tensor], Tensor], states: Tensor, at_least: int = 1) -> Tensor:
    """Applies a function of (members, *batch, n) to `states` (*batch, members, n)."""
    members = states.movedim(-2, 0)
    budget = _CPU_CHUNK if states.device.type == "cpu" else _GPU_CHUNK
    each = max(1, members[0].numel())
    count = max(1, budget // each, min(at_least, _RECYCLED // each))
    if count >= len(members) or torch.compiler.is_compiling():
        return function(members.contiguous()).movedim(0, -2).contiguous()
    images = (function(chunk.contiguous()).movedim(0, -2) for chunk in members.split(count))
    first = next(images)
    if first.requires_grad:
        return torch.cat([first, *images], -2)
    shape = torch.Size([*first.shape[:-2], len(members), first.shape[-1]])
    space = room(shape.numel(), first)
    result = first.new_empty(shape) if space is None else space.resize_(shape)
    for place, image in zip(result.split(count, -2), chain([first], images), strict=True):
        place.copy_(image)
    return result
