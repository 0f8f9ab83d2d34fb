"""The other parts of a system, for a state that has parameters at its end."""

from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.systems.coordinates import placement_of
from torchrrkf.systems.covariances import Covariance, StateDependent
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.modules import call_in, half_precision, pure
from torchrrkf.systems.operators import LinearOperator, Select
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot, Root, SmoothRoot
from torchrrkf.systems.settings import NON_NEGATIVE, Setting


@pure
class _OnOwnStates(nn.Module):
    """`model`, which never sees the parameters."""

    def __init__(self, model: nn.Module, size: int, count: int) -> None:
        super().__init__()
        self.model, self.own_size, self.operator = model, size, Operator(model)
        self.differentiable = self.operator.differentiable
        self.vectorized = getattr(model, "vectorized", True)
        taken = {"inputs": self.operator.takes_inputs, "step": self.operator.takes_step}
        self.keywords = frozenset(name for name in taken if taken[name])
        if placement := placement_of(model):
            self.placement = placement._replace(
                coordinates=placement.coordinates.with_placeless(count)
            )

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        return call_in(half_precision(self.model), self.model, self.own(state), **keywords)

    def own(self, state: Tensor) -> Tensor:
        own = state[..., : self.own_size]
        return own if self.operator.pure else own.clone()


@pure
class _LinearOnOwnStates(_OnOwnStates, LinearOperator):
    def apply_linear(self, state: Tensor, *, step: Tensor | None = None) -> Tensor:
        keywords = {"step": step} if self.operator.linear_takes_step else {}
        linear: Any = self.model.apply_linear
        return call_in(half_precision(self.model), linear, self.own(state), **keywords).clone()

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        return _OnOwnStates.forward(self, state, **keywords).clone()


def extended_observation(model: nn.Module, size: int, count: int) -> nn.Module:
    if type(model) is Select:
        return model
    return (_LinearOnOwnStates if Operator(model).linear else _OnOwnStates)(model, size, count)


def _side_by_side(first: Tensor, second: Tensor) -> Tensor:
    return linalg.stack_columns(first.unsqueeze(-2), second.unsqueeze(-2)).squeeze(-2)


def block_diagonal(rows: Tensor, std: Tensor) -> Tensor:
    """A factor of `rows` (..., k, n) and of independent states with `std` (..., count)."""
    pad = torch.nn.functional.pad
    below = pad(torch.diag_embed(std), (rows.shape[-1], 0))
    return linalg.stack_rows(pad(rows, (0, std.shape[-1])), below)


@pure
class Extended(Covariance):
    """The covariance `own` of `size` states, then independent ones with `std` (..., count)."""

    def __init__(self, own: Covariance, size: int, std: Tensor, name: str) -> None:
        super().__init__()
        self.own, self.own_size, self.size = own, size, size + std.shape[-1]
        self.std = Setting(std, name, domain=NON_NEGATIVE, event_dims=1)
        self.all_vary, self.none_varies = bool((std > 0).all()), not std.any()

    @property
    def definite(self) -> bool:  # type: ignore[override]
        return self.own.definite and self.all_vary

    @property
    def zero(self) -> bool:  # type: ignore[override]
        return self.own.zero and self.none_varies

    def root(self, like: Tensor) -> Root | None:
        size, std = self.own_size, self.std(like)
        root = self.own.root(like[..., :size])
        if root is None:
            return (
                None if self.none_varies else DenseRoot(block_diagonal(std.new_zeros(0, size), std))
            )
        if isinstance(root, SmoothRoot):
            return root._replace(tail=std if root.tail is None else _side_by_side(root.tail, std))
        if isinstance(root, DenseRoot):
            return DenseRoot(block_diagonal(root.factor, std))
        support = root.support
        if support is not None:
            support = torch.cat([support, size + torch.arange(std.shape[-1], device=std.device)])
        return DiagonalRoot(
            _side_by_side(root.std.expand(*root.std.shape[:-1], size), std), support
        )


@pure
class _ExtendedFactor(_OnOwnStates):
    def __init__(self, function: nn.Module, size: int, std: Tensor, name: str) -> None:
        super().__init__(function, size, std.shape[-1])
        self.std = Setting(std, name, domain=NON_NEGATIVE, event_dims=1)

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        return block_diagonal(super().forward(state, **keywords), self.std(state))


def extended_covariance(own: Covariance, size: int, std: Tensor, name: str) -> Covariance:
    if isinstance(own, StateDependent):
        return StateDependent(_ExtendedFactor(own.function, size, std, name))
    return Extended(own, size, std, name)
