"""The filter that is checked, with its system and data."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrrkf.engine.filter import Filter
from torchrrkf.models import Lorenz96
from torchrrkf.systems.covariances import Gaussian
from torchrrkf.systems.ensemble import Ensemble
from torchrrkf.systems.operators import Select
from torchrrkf.systems.settings import broadcast_batch
from torchrrkf.systems.simulation import simulate
from torchrrkf.systems.system import System
from torchrrkf.testing.check import NotApplicable
from torchrrkf.testing.rewriting import Rewriting, scaled

DETAILS = [
    "mean",
    "variance",
    "forecast_mean",
    "innovation",
    "innovation_variance",
    "retained_variance",
]
_Result = TypeVar("_Result")


def random(*shape: int, seed: int = 0) -> Tensor:
    """Normal numbers that owe nothing to PyTorch's generator."""
    return torch.from_numpy(np.random.default_rng([seed, *shape]).standard_normal(shape))


def remembered(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For work that several checks share. The first argument is the `Subject`, which keeps it."""

    @wraps(function)
    def recall(subject: "Subject", *arguments: Any) -> _Result:
        if (key := (function, *arguments)) not in subject.memory:
            subject.memory[key] = function(subject, *arguments)
        return subject.memory[key]

    return recall


class Subject:
    """Every check builds its filters here. A subclass may know more of the filter's settings."""

    # What `varied` takes, and the usual values. These multiply the system's covariances.
    settings: Mapping[str, float] = {"process_noise": 1.0, "observation_noise": 1.0, "prior": 1.0}

    def __init__(self, make: Callable[[System], Filter], system: System | None = None) -> None:
        if isinstance(make, Filter) or not callable(make):
            raise TypeError(
                "make must be a function that builds the filter, such as "
                f"`lambda system: ETKF(system, members=20)`, not {type(make).__name__}"
            )
        if not isinstance(system, System | None):
            raise TypeError(f"system must be a System, not {type(system).__name__}")
        if system is not None and (batch := broadcast_batch(system)):
            raise ValueError(f"system has the batch axes {batch}: the checks add their own")
        self.make, self.keeps_sizes = make, system is not None
        if system is None:
            prior = Gaussian(2 + 3 * random(6), 0.3)
            system = System(Lorenz96(6), Select([0, 2, 3, 5]), 0.05, 0.5, prior)
        self.system = copy.deepcopy(system).to("cpu", torch.float64)
        self.memory: dict[tuple[Any, ...], Any] = {}

    def build(self, system: System | None = None) -> Filter:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            filt = self.make(system or copy.deepcopy(self.system))
        if not isinstance(filt, Filter):
            raise TypeError(f"make must return a Filter, not {type(filt).__name__}")
        return filt

    def build_if_possible(self, system: System) -> Filter:
        """For a system of another kind than the user's, which the method may refuse."""
        try:
            return self.build(system)
        except ValueError as error:
            raise NotApplicable(f"the filter refuses the check's system ({error})") from error

    def own_copy(self) -> Filter:
        """One that may be moved or changed, although `make` may share its parts."""
        return copy.deepcopy(self.build())

    def varied(self, values: Mapping[str, Tensor]) -> Filter:
        """With other `settings`, which may have batch axes or a gradient."""
        system = copy.deepcopy(self.system)
        for name in ("process_noise", "observation_noise"):
            setattr(system, name, scaled(getattr(system, name), values[name]))
        prior, factor = system.prior, values["prior"]
        if isinstance(prior, Ensemble):
            anomalies = prior.members.value - prior.mean
            system.prior = Ensemble(prior.mean + factor[..., None, None].sqrt() * anomalies)
        else:
            prior.covariance = scaled(prior.covariance, factor)
        return self.build(system)

    def rewritten(self, rewriting: Rewriting) -> Filter:
        filt = self.build_if_possible(rewriting.system())
        return filt if rewriting.dtype == torch.float64 else copy.deepcopy(filt).to(rewriting.dtype)

    def observations(self, experiments: int = 3, steps: int = 6) -> Tensor:
        """With single gaps, and none at all for the first experiment at step 2."""
        y = self._simulated(experiments, steps).clone()
        y[0, 2] = y[-1, 1, y.shape[-1] // 2] = y[-1, 0, 0] = torch.nan
        return y

    @remembered
    def _simulated(self, experiments: int, steps: int) -> Tensor:
        return simulate(self.system, steps, experiments, seed=1).observations

    @cached_property
    def smooths(self) -> bool:
        try:
            self.build().smooth(self.observations(steps=3))
        except ValueError as error:
            if "smooth" not in str(error):
                raise
            return False
        return True
