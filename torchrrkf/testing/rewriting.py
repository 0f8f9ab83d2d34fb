"""The same system written down in another way: in other units, or in another order."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf.systems.coordinates import Coordinates, Placement, placement_of
from torchrrkf.systems.covariances import (
    Covariance,
    Dense,
    Diagonal,
    Gaussian,
    Isotropic,
    LowRank,
    StateDependent,
)
from torchrrkf.systems.ensemble import Ensemble
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.operators import Function, Linear, Select
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import varies
from torchrrkf.testing.check import NotApplicable


def require_plain(system: System) -> None:
    placement = placement_of(system.observation)
    obstacles = {
        "parts that vary in time": varies(system) or (placement and placement.moves),
        "noise that depends on the state": isinstance(system.process_noise, StateDependent),
        "a cross-covariance": system.cross_covariance is not None,
        "angles or parameters": system.angles is not None or system.limits is not None,
    }
    if found := [name for name, present in obstacles.items() if present]:
        raise NotApplicable(f"the check cannot rewrite a system with {found[0]}")


def observation_count(system: System) -> int:
    return system.probe((), None)[1]


def rows_of(covariance: Any, size: int) -> Tensor:
    """A factor (rows, size) of the covariance."""
    like = torch.zeros(0, size, dtype=torch.float64)
    return like if (root := covariance.root(like)) is None else root.rows(size).detach()


def scaled(covariance: Any, factor: Tensor) -> Any:
    """The covariance times `factor` (*batch), in the same form. Rarer forms stay as they are."""
    if isinstance(covariance, Isotropic):
        return Isotropic(covariance.variances.value * factor)
    if isinstance(covariance, Diagonal):
        return Diagonal(covariance.variances.value * factor[..., None])
    if isinstance(covariance, Dense):
        return Dense(covariance.matrix.value * factor[..., None, None])
    if isinstance(covariance, LowRank):
        return LowRank(covariance.factor.value * factor[..., None, None].sqrt())
    return covariance


def _observation_noise(like: nn.Module, rows: Tensor) -> Covariance:
    return Diagonal(rows.square().sum(0)) if isinstance(like, Diagonal) else Dense(rows.mT @ rows)


@dataclass(frozen=True, eq=False)
class Rewriting:
    """New state k is the `original`'s state `states[k]`, times its unit; so are the observations.

    Units are listed in the original's order. One number for all states keeps the form of their
    covariances. Otherwise those become factors, whose random draws do not depend on the order.
    """

    original: System
    states: Tensor
    observations: Tensor
    state_units: Tensor
    observation_units: Tensor
    dtype: torch.dtype = torch.float64

    @staticmethod
    def plain(system: System) -> "Rewriting":
        require_plain(system)
        states, observations = torch.arange(system.size), torch.arange(observation_count(system))
        units = torch.ones(len(states)).double(), torch.ones(len(observations)).double()
        return Rewriting(system, states, observations, *units)

    def write(self, states: Tensor) -> Tensor:
        return (states * self.state_units)[..., self.states]

    def read(self, states: Tensor) -> Tensor:
        return states.double()[..., self.states.argsort()] / self.state_units

    def write_observations(self, y: Tensor) -> Tensor:
        return (y * self.observation_units)[..., self.observations]

    def system(self) -> System:
        """In float64. Its models take any precision."""
        old = self.original
        if isinstance(old.prior, Ensemble):
            prior: Gaussian = Ensemble(self.write(old.prior.members.value.detach()))
        else:
            mean = self.write(old.prior.mean.detach())
            prior = Gaussian(mean, self._of_states(old.prior.covariance))
        rows = self.write_observations(rows_of(old.observation_noise, len(self.observation_units)))
        noise = _observation_noise(old.observation_noise, rows)
        if isinstance(old.observation_noise, Isotropic) and not self.state_units.ndim:
            noise = scaled(old.observation_noise, self.observation_units[0] ** 2)
        dynamics = self._model(old.dynamics, self.write)
        dynamics.coordinates = self._coordinates
        process_noise = self._of_states(old.process_noise)
        return System(dynamics, self.observation(), process_noise, noise, prior)

    def _of_states(self, covariance: Any) -> Covariance | None:
        if covariance.zero:
            return None
        if not self.state_units.ndim and isinstance(covariance, Diagonal):
            return scaled(covariance, self.state_units**2)
        return LowRank(self.write(rows_of(covariance, self.original.size)))

    @cached_property
    def _old_coordinates(self) -> Coordinates | None:
        placement = placement_of(self.original.observation)
        own = getattr(self.original.dynamics, "coordinates", placement and placement.coordinates)
        return own if isinstance(own, Coordinates) and not own.placeless else None

    @cached_property
    def _coordinates(self) -> Coordinates | None:
        """The states keep their places, for a localization that takes them from the system."""
        if (moved := copy.copy(self._old_coordinates)) is not None:
            moved.points = moved.points[self.states]
        return moved

    def observation(self) -> nn.Module:
        old, places = self.original.observation, placement_of(self.original.observation)
        points: Any = places and places.points
        if isinstance(old, Select):
            units = self.state_units.expand(self.original.size)[old.indices]
            if units.equal(self.observation_units):
                return Select(self.states.argsort()[old.indices[self.observations]])
            points = self._old_coordinates and self._old_coordinates.points[old.indices]
        model = self._model(old, self.write_observations)
        if self._coordinates and isinstance(points, Tensor):
            model.placement = Placement(self._coordinates, points[self.observations])
        return model

    def _model(self, model: nn.Module, write: Callable[[Tensor], Tensor]) -> Any:
        operator = Operator(model)
        if type(model) is Linear:
            unit = torch.eye(self.original.size).double()
            return Linear(write(model(self.read(unit))).detach().mT)

        def rewritten(state: Tensor, *, step: Tensor) -> Tensor:
            keywords = {"step": step} if operator.takes_step else {}
            return write(model(self.read(state), **keywords)).to(state.dtype)

        rewritten.differentiable = operator.differentiable  # type: ignore[attr-defined]
        return Function(rewritten)


def with_another_first_observation(system: System) -> System:
    """It is of another state or in other units, and has a larger error."""
    plain, other = Rewriting.plain(system), copy.deepcopy(system)
    first = torch.eye(1, len(plain.observations)).double()
    rows = rows_of(system.observation_noise, len(plain.observations))
    rows = torch.cat([rows, 10 * rows[:, 0].norm() * first])
    other.observation_noise = _observation_noise(system.observation_noise, rows)
    if isinstance(system.observation, Select):
        old, *rest = observed = system.observation.indices.tolist()
        free = [state for state in range(system.size) if state not in observed]
        other.observation = Select([free[0] if free else (old + 1) % system.size, *rest])
    else:
        other.observation = replace(plain, observation_units=1 + first[0]).observation()
    return other
