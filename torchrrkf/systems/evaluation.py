"""Calls a model on sets of states, whatever its signature.

A user's function may write into its arguments, and may return the same work array each time. So it
gets copies, and what is kept of its results is copied.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchrrkf.linalg import identity, product
from torchrrkf.runtime.chunks import gains_side_by_side, in_chunks, side_by_side
from torchrrkf.runtime.internals import uncompiled
from torchrrkf.runtime.precision import (
    is_overridden,
    set_aside_autocast,
    users_autocast,
    users_precision,
)
from torchrrkf.systems.angles import Circle
from torchrrkf.systems.modules import call_in, half_precision, is_network, is_pure
from torchrrkf.systems.operators import Linear, LinearOperator, keywords_of
from torchrrkf.systems.roots import DenseRoot, Root

Rule: TypeAlias = Callable[[Tensor], Tensor] | None


def _declared(model: nn.Module, method: str) -> frozenset[str]:
    function = getattr(type(uncompiled(model)), method, None)
    return keywords_of(function) if function else frozenset()


def _describes(model: nn.Module, method: str) -> bool:
    """Whether the model has this method, and no subclass has changed `forward` since."""
    for kind in type(model).__mro__:
        if method in vars(kind) or "forward" in vars(kind):
            return method in vars(kind)
    return False


def unfused_attention() -> AbstractContextManager[None]:
    """A context in which attention has derivatives of every order. Its fused kernels have one."""
    return sdpa_kernel(SDPBackend.MATH)


class Operator:
    """A model with its signature read once.

    `circle` marks the angles among its results, and `state_circle` those among its arguments.
    """

    def __init__(
        self,
        model: nn.Module,
        role: str = "",
        circle: Circle | None = None,
        state_circle: Circle | None = None,
    ) -> None:
        self.model, self.role, self.circle, self.state_circle = model, role, circle, state_circle
        self.pure = is_pure(model)
        self.linear = isinstance(model, LinearOperator) and _describes(model, "apply_linear")
        self.has_tangent = _describes(model, "tangent")
        # Such a model can say that it needs its members neither in chunks nor reordered.
        self.knows_layouts = self.pure and _describes(model, "_takes_any_layout")
        self.differentiable = getattr(model, "differentiable", True)
        keywords = getattr(model, "keywords", None) or _declared(model, "forward")
        plain_matrix = isinstance(model, Linear) and model.input_matrix is None
        self.takes_inputs = "inputs" in keywords and not plain_matrix
        self.takes_step = "step" in keywords
        self.linear_takes_step = "step" in _declared(model, "apply_linear")
        self.runs_users_code = not self.differentiable or any(
            not is_pure(part) for part in model.modules()
        )
        self.half = half_precision(model)

    def __call__(self, state: Tensor, **keywords: Any) -> Any:
        """The model's result. A network runs under the autocast that the filter has set aside."""
        if self.runs_users_code and set_aside_autocast() and is_network(self.model):
            with users_autocast():
                return call_in(self.half, self.model, state, **keywords)
        return call_in(self.half, self.model, state, **keywords)

    def at(
        self, step: Tensor, inputs: Tensor | None, tidy: Rule = None, bounds: Rule = None
    ) -> Evaluation:
        keywords = {"step": step} if self.takes_step else {}
        if self.takes_inputs and inputs is not None:
            keywords["inputs"] = inputs
        return Evaluation(self, keywords, step, tidy, bounds)


class Evaluation(NamedTuple):
    """An operator at one step. Sets of states are (*batch, count, n) on both sides."""

    operator: Operator
    keywords: dict[str, Tensor]
    step: Tensor
    tidy: Rule = None  # applied to a set of states beforehand
    bounds: Rule = None  # clips to where the model is defined

    def arguments(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.keywords.items()}

    def on_members(self, members: Tensor) -> Tensor:
        """The model itself, on (members, *batch, n)."""
        if is_overridden() and self.operator.runs_users_code:
            with users_precision():
                return self.operator(members, **self.arguments()).to(members.dtype)
        return self.operator(members, **self.arguments()).to(members.dtype)

    def of_state(self, state: Tensor) -> Tensor:
        if self.operator.pure and self.operator.linear:
            return self.on_members(state.unsqueeze(0)).squeeze(0)
        return self.on_members(state.unsqueeze(0).clone()).squeeze(0).clone()

    def of_states(self, states: Tensor, *, ensemble: bool = False) -> Tensor:
        """The images, which are valid until the next call. `states` may be overwritten.

        Angles come near those of the first image, or in an `ensemble` near their mean.
        """
        states = states if self.tidy is None else self.tidy(states)
        images = self._images(states) if self.bounds is None else self._mirrored(states)
        circle = self.operator.circle
        if circle is None:
            return images
        return circle.gathered(images) if ensemble else circle.near(images, images[..., :1, :])

    def _images(self, states: Tensor) -> Tensor:
        if not self.operator.differentiable:  # It divides its own work.
            return self.on_members(states.movedim(-2, 0).contiguous()).movedim(0, -2)
        if self.operator.knows_layouts and self.operator.model._takes_any_layout(states):  # type: ignore[operator]
            return self.on_members(states.contiguous().movedim(-2, 0)).movedim(0, -2)
        return self.over(self.on_members, states)

    def over(
        self, function: Callable[[Tensor], Tensor], states: Tensor, at_least: int = 1
    ) -> Tensor:
        """`in_chunks`, in the layout that suits this model."""
        if self.goes_side_by_side(states, states.shape[-2]):
            return side_by_side(function, states)
        return in_chunks(function, states, at_least)

    def goes_side_by_side(self, like: Tensor, members: int) -> bool:
        """Our own models are written for the plain layout."""
        traced = self.operator.runs_users_code and self.operator.differentiable
        return traced and gains_side_by_side(like, members)

    def _mirrored(self, states: Tensor) -> Tensor:
        """Beyond a bound b, f(b + d) is taken as 2 f(b) − f(b − d): exact where f is linear."""
        assert self.bounds is not None
        members = states.movedim(-2, 0)
        edge = self.bounds(members)
        if not self.operator.differentiable and torch.equal(edge, members):
            return self._images(states)  # Such a model is slow, and waits for the device anyway.
        both = torch.cat([edge, self.bounds(2 * edge - members)]).movedim(0, -2)
        at_edge, inside = self._images(both).chunk(2, -2)
        return 2 * at_edge - inside

    def of_directions(self, directions: Tensor) -> Tensor:
        """The linear part of a linear operator. Shared directions stay shared."""
        keywords = {"step": self.step.clone()} if self.operator.linear_takes_step else {}
        model: LinearOperator = self.operator.model  # type: ignore[assignment]
        if type(model).apply_linear is Linear.apply_linear:
            return product(directions, model.matrix(directions).mT)  # type: ignore[operator]
        rows = self.lent(directions).movedim(-2, 0)
        image = call_in(self.operator.half, model.apply_linear, rows, **keywords)
        return self.lent(image.movedim(0, -2))

    def jacobian(self, state: Tensor, count: int) -> Tensor:
        """The derivative (*batch, count, n) of the `count` results, by one reverse pass."""
        copies = state.expand(count, *state.shape).contiguous()
        with unfused_attention() if self.operator.runs_users_code else nullcontext():
            images, pull = torch.func.vjp(lambda x: self.on_members(x.clone()), copies)[:2]
        unit = identity(count, state).reshape(count, *[1] * (state.ndim - 1), count)
        return pull(unit.expand_as(images))[0].movedim(0, -2)

    def lent(self, tensor: Tensor) -> Tensor:
        """A copy, unless the model is known to leave it alone."""
        return tensor if self.operator.pure else tensor.clone()


class StateNoise(NamedTuple):
    """A `StateDependent` noise at one step."""

    function: Evaluation

    def of_members(self, members: Tensor) -> Tensor:
        """A factor (*batch, count, rank, n) for each of `members` (*batch, count, n)."""
        members = members if self.function.tidy is None else self.function.tidy(members)
        return self.function.on_members(members.movedim(-2, 0)).movedim(0, -3)


Noise: TypeAlias = Root | StateNoise | None


def root_at(noise: Noise, state: Tensor) -> Root | None:
    """The root of the noise that a step from `state` (*batch, n) brings."""
    return DenseRoot(noise.function.of_state(state)) if isinstance(noise, StateNoise) else noise
