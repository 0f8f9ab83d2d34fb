"""The sensors' derivative, for an analysis that asks for it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.systems.evaluation import Evaluation
from torchrrkf.systems.roots import Whitener


class Slope(NamedTuple):
    """The derivative of so many whitened `readings` at `state` (*batch, n)."""

    sensors: Evaluation
    whitener: Whitener
    state: Tensor
    readings: int

    def matrix(self) -> Tensor:
        """(*batch, p, n)."""
        return self.whitener.apply(self.sensors.jacobian(self.state, self.readings).mT).mT

    def products(self) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """The tangent, from (*batch, 1, n) to (*batch, 1, p), and its adjoint, with no matrix."""

        def read(row: Tensor) -> Tensor:
            return self.whitener.apply(self.sensors.of_state(row.squeeze(-2)).unsqueeze(-2))

        image, pull = torch.func.vjp(read, self.state.unsqueeze(-2).contiguous())[:2]
        push = torch.func.vjp(lambda row: pull(row)[0], torch.zeros_like(image))[1]
        return lambda change: push(change)[0], lambda misfit: pull(misfit)[0]
