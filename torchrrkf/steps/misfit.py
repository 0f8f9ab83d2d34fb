"""One step's observations with their operator and their errors, for an analysis that wants more
than the innovations of the forecast."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.steps.derivatives import by_central_difference, plain_norms
from torchrrkf.systems.angles import Circle
from torchrrkf.systems.evaluation import Evaluation, unfused_attention
from torchrrkf.systems.roots import Root, Whitener


class Misfit(NamedTuple):
    """What the innovations were made from."""

    values: Tensor  # (..., p), zero where missing
    operator: Evaluation
    noise: Root
    whitener: Whitener
    images: Tensor | None  # (*batch, members, p): H(x) of each member, where it was kept
    images_given: bool  # whether the caller gave those, in place of the operator
    state_angles: Circle | None

    def jacobian(self, state: Tensor) -> Tensor:
        """The derivative (*batch, p, n) of the whitened H(x) at `state` (*batch, n)."""
        return self.whitener.apply(self.operator.jacobian(state, self.values.shape[-1]).mT).mT

    def products(
        self, state: Tensor, spread: Tensor | None = None
    ) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """Its tangent, from (*batch, 1, n) to (*batch, 1, p), and its adjoint, with no matrix.

        With a `spread` (..., 1, n) to size them by, the tangent takes differences.
        """

        def read(row: Tensor) -> Tensor:
            return self.whitener.apply(self.operator.of_state(row.squeeze(-2)).unsqueeze(-2))

        point = state.unsqueeze(-2).contiguous()
        with unfused_attention(), plain_norms(self.operator.operator.runs_users_code):
            image, pull = torch.func.vjp(read, point)[:2]
        if spread is not None:
            tangent = partial(by_central_difference, read, point, spread=spread)
            return tangent, lambda misfit: pull(misfit)[0]
        push = torch.func.vjp(lambda row: pull(row)[0], torch.zeros_like(image))[1]
        return lambda change: push(change)[0], lambda misfit: pull(misfit)[0]
