"""Trial calls of a user's models, made once, before a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.systems.changes import Revisions
from torchrrkf.systems.covariances import StateDependent
from torchrrkf.systems.draws import GeneratorStates, fixed_normal
from torchrrkf.systems.ensemble import DistributedSample
from torchrrkf.systems.evaluation import Evaluation, Operator
from torchrrkf.systems.settings import broadcast_batch
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry

ROLES = ("dynamics", "observation")


class Trial(NamedTuple):
    """Where and how to call a system's models."""

    system: System
    models: Revisions  # of its dynamics and observation: while these stay, a finding holds
    inputs: Tensor | None = None  # of one step
    constraint: Callable[[Tensor], Tensor] | None = None
    bounds: Callable[[Tensor], Tensor] | None = None  # the constraint, if it only clips
    batch: tuple[int, ...] = ()  # of the constraint's settings
    roles: tuple[str, ...] = ROLES  # the models that can be called yet

    def model(self, role: str) -> Evaluation:
        step = torch.zeros((), dtype=torch.long, device=self.system.prior.mean.device)
        return self.system.operator(role).at(step, self.inputs, bounds=self.bounds)

    def batch_shape(self) -> tuple[int, ...]:
        """That of the system, with the batch axes of its models' own parameters."""
        driven = () if self.inputs is None else self.inputs.shape[:-1]
        batch = broadcast_batch(self.system, inputs=driven, constraint=self.batch)
        return self.system.probe(batch, self.inputs, forecasts="dynamics" in self.roles)[0]

    def spread(self) -> Tensor:
        """A typical uncertainty (..., n) of each state, which is never zero."""
        system, mean = self.system, self.system.prior.mean.detach()
        variance = torch.zeros_like(mean)
        for covariance in (entry(system.process_noise, 0), system.prior.covariance):
            fits = not isinstance(covariance, StateDependent | DistributedSample)
            if fits and covariance.size in (None, system.size) and (root := covariance.root(mean)):
                own = root.variance(system.size).detach()
                variance = own.where(own > 0, variance)
        return variance.sqrt().where(variance > 0, (0.01 * mean.abs()).where(mean != 0, 1))

    def valid(self, states: Tensor) -> Tensor:
        """`states` (count, *batch, n) within the constraint; mirrored, so as not to lie on it."""
        if self.bounds is not None:
            states = 2 * self.bounds(states) - states
        return states if self.constraint is None else self.constraint(states).detach().clone()

    def states(self, count: int) -> Tensor:
        """(count, *batch, n) near the prior's mean, which itself is often a special point."""
        mean, batch = self.system.prior.mean.detach(), self.batch_shape()
        offsets = fixed_normal((count, *[1] * len(batch), self.system.size), mean)
        return self.valid((mean + 0.1 * self.spread() * offsets).expand(count, *batch, -1).clone())


@contextmanager
def without_trace() -> Iterator[None]:
    """Puts the global generators back, so that a trial does not shift a model's own draws."""
    with GeneratorStates(torch.device("cpu")), np.errstate(all="ignore"):
        yield


def needs_inputs(system: System) -> bool:
    """Whether the models cannot be differentiated before the size of the inputs is known."""
    operators = [Operator(entry(part, 0)) for part in (system.dynamics, system.observation)]
    return any(operator.takes_inputs and not operator.linear for operator in operators)


def model_modules(system: System) -> list[nn.Module]:
    """All that run when the system's models are called."""
    models = entries(system.dynamics) + entries(system.observation)
    models += [n.function for n in entries(system.process_noise) if isinstance(n, StateDependent)]
    return [module for model in models for module in model.modules()]
