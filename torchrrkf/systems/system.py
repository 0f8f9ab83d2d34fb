"""The state-space model."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.systems.angles import Angles, Circle
from torchrrkf.systems.changes import Revisions, revisions
from torchrrkf.systems.constraints import Bounds
from torchrrkf.systems.coordinates import placement_of
from torchrrkf.systems.covariances import (
    Covariance,
    CovarianceLike,
    Gaussian,
    Isotropic,
    StateDependent,
    as_covariance,
    check_size,
)
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.modules import KeepsKinds, cast, is_pure
from torchrrkf.systems.operators import Absent, Linear, Model, Select, as_module
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot
from torchrrkf.systems.settings import Setting, Value
from torchrrkf.systems.stages import Measurement, Transition, split_noise
from torchrrkf.systems.time_varying import Schedule, TimeVarying, convert, entries, entry

_MODELS = ("dynamics", "observation", "process_noise")  # the parts that may hold a user's model


class System(KeepsKinds):
    """What is estimated: a model of the state, of its sensors, and of the errors of both.

        x[k+1] = dynamics(x[k]) + w[k]        y[k] = observation(x[k]) + v[k]

    A covariance is a number for a multiple of I, `Diagonal`, `Dense`, `LowRank` or a grid's. Every
    part but the prior and the angles may be `TimeVarying`. Each may be replaced, or changed in
    place, between a filter's calls. Each is moved in place to the precision and device of the
    prior's mean; complex tensors stay complex, and a model in bfloat16 or float16 stays so.

    Args:
        dynamics: A module or function from `(..., n)` to `(..., n)`. It may take the keyword-only
            arguments `inputs` and `step`. None will do for `Filter.analyse`.
        observation: Likewise, to `(..., p)`: `Select`, `Linear`, `Grid.sensors` or your own.
        process_noise: Q, the covariance of w; None for a perfect model; or `StateDependent`.
        observation_noise: R, the covariance of v. A variance of 0 is an exact sensor.
        prior: A `Gaussian` or an `Ensemble`, for the state at the first observation.
        cross_covariance: `(*batch, n, p)`: E[w[k−1] v[k]ᵀ].
        angles: The `Angles` among the states and observations.
    """

    prior: Gaussian
    dynamics: nn.Module
    observation: nn.Module
    process_noise: nn.Module
    observation_noise: nn.Module
    cross_covariance: nn.Module | None
    angles: Angles | None
    limits: Bounds | None  # which `augment` sets, and every filter keeps

    def __init__(
        self,
        dynamics: Model | TimeVarying | None,
        observation: Model | TimeVarying | None,
        process_noise: CovarianceLike | TimeVarying = None,
        observation_noise: CovarianceLike | TimeVarying = None,
        prior: Gaussian | None = None,
        cross_covariance: Value | TimeVarying | None = None,
        angles: Angles | None = None,
    ) -> None:
        super().__init__()
        parts = (prior, dynamics, observation, process_noise, observation_noise, cross_covariance)
        for name, part in zip(_PARTS, (*parts, angles), strict=True):
            setattr(self, name, part)
        self.limits = None
        self._checked: Revisions = []
        self.refresh()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS:
            value = _PARTS[name](value, name)
            if value is not None:
                cast(
                    value,
                    name,
                    (value if name == "prior" else self.prior).mean,
                    is_model=name in _MODELS,
                )
        super().__setattr__(name, value)

    def _held_models(self) -> list[nn.Module]:
        return [getattr(self, name) for name in _MODELS]

    @property
    def size(self) -> int:
        """n, the number of states at the first step."""
        return self.prior.size

    def refresh(self) -> Revisions:
        """Takes in what was changed since the last call, and checks that the parts still fit."""
        found = revisions(self)
        if found != self._checked:
            for name, part in self.named_children():
                cast(part, name, self.prior.mean, is_model=name in _MODELS)
            self._check_sizes()
            self._checked = found
        return found

    def circle(self, name: str) -> Circle | None:
        """The angles among the "states" or the "observations", if there are any."""
        angles = self.angles
        return None if angles is None else angles.circle(name)

    def start(self) -> tuple[Tensor, Covariance]:
        """The prior's mean and covariance."""
        return self.prior.moments(self.circle("states"))

    def operator(self, role: str, step: int = 0) -> Operator:
        """The "dynamics" or the "observation" of one step."""
        circle = self.circle("states" if role == "dynamics" else "observations")
        return Operator(entry(getattr(self, role), step), role, circle, self.circle("states"))

    def _scheduled(self, *parts: nn.Module | None) -> list[int]:
        return [len(part) for part in parts if isinstance(part, Schedule)]

    def _check_sizes(self) -> None:
        """Follows the state's size through the steps, as far as the operators state theirs."""
        measured = self._scheduled(self.observation, self.observation_noise, self.cross_covariance)
        moved = self._scheduled(self.dynamics, self.process_noise)
        size: int | None = self.size
        for step in range(min([*measured, *(count + 1 for count in moved)], default=2)):
            if step and size is not None:
                dynamics = entry(self.dynamics, step - 1)
                after = _checked_output(dynamics, size, "dynamics")
                if not isinstance(self.dynamics, Schedule) and after not in (None, size):
                    raise ValueError(f"dynamics maps {size} states to {after}")
                size = after if isinstance(self.dynamics, Schedule) else size
                if size is not None:
                    check_size(entry(self.process_noise, step - 1), size, "process_noise")
            if size is None:
                return
            count = _checked_output(entry(self.observation, step), size, "observation")
            if self.angles is not None:
                self.angles.check("states", size)
                self.angles.check("observations", sys.maxsize if count is None else count)
            if count is not None:
                check_size(entry(self.observation_noise, step), count, "observation_noise")
            if step and self.cross_covariance is not None and count is not None:
                found = tuple(entry(self.cross_covariance, step).shape[-2:])
                if found != (size, count):
                    raise ValueError(f"cross_covariance has shape {found}, not {(size, count)}")

    @property
    def linear(self) -> bool:
        models = entries(self.dynamics) + entries(self.observation)
        return all(Operator(model).linear for model in models)

    @property
    def has_process_noise(self) -> bool:
        return not all(noise.zero for noise in entries(self.process_noise))

    def transition(self, step: int) -> Transition:
        """From `step` to the next."""
        noise = entry(self.process_noise, step)
        root = (
            Operator(noise.function)
            if isinstance(noise, StateDependent)
            else noise.root(self.prior.mean)
        )
        size = None if isinstance(self.dynamics, Schedule) else self.size
        return Transition(self.operator("dynamics", step), root, size)

    def measurement(self, step: int, *, after_transition: bool = True) -> Measurement:
        """The observation at `step`. The first one has no process noise to correlate with."""
        covariance = entry(self.observation_noise, step)
        noise = covariance.root(self.prior.mean) or DiagonalRoot(self.prior.mean.new_zeros(1))
        coupling = None
        if self.cross_covariance is not None and after_transition:
            cross = entry(self.cross_covariance, step)(self.prior.mean)
            noise, coupling = split_noise(self.transition(step - 1).noise, noise, cross)
        if isinstance(noise, DenseRoot) and covariance.definite:
            noise = noise.inverted()
        varies = isinstance(self.observation, Schedule)
        return Measurement(
            self.operator("observation", step), noise, coupling, varies, not covariance.definite
        )

    def existing_sensors(self, start: int, steps: int, count: int) -> Tensor | None:
        """False (steps, count) where an operator that carries its places has no sensor.

        None if all are there. Raises if the run outlasts the places.
        """
        scheduled = isinstance(self.observation, Schedule)
        spans = [(start + k, 1) for k in range(steps)] if scheduled else [(start, steps)]
        exists = None
        for first, length in spans:
            placement = placement_of(entry(self.observation, first))
            if placement is not None and not (own := placement.existing(first, length)).all():
                exists = own.new_ones(steps, count) if exists is None else exists
                exists[first - start : first - start + length, : own.shape[-1]] = own
        return None if exists is None else exists.to(self.prior.mean.device)

    def check_inputs(self, inputs: Tensor | None, steps: int) -> None:
        if inputs is None:
            return
        if inputs.ndim < 2 or inputs.shape[-2] != steps:
            raise ValueError(
                f"inputs has shape {tuple(inputs.shape)}, but must be (..., {steps}, components)"
            )
        if not (inputs.is_meta or inputs.isfinite().all()):
            raise ValueError("inputs must be finite")
        models = entries(self.dynamics) + entries(self.observation)
        models += [n.function for n in entries(self.process_noise) if isinstance(n, StateDependent)]
        if not any(Operator(model).takes_inputs for model in models):
            raise ValueError("inputs were given, but no model has a B or a keyword-only `inputs`")

    @torch.no_grad()
    def probe(
        self, batch: tuple[int, ...], inputs: Tensor | None, step: int = 0, forecasts: bool = True
    ) -> tuple[tuple[int, ...], int]:
        """Calls the models once, to learn the batch axes of their own parameters, and p."""
        mean = self.prior.mean
        clock = torch.full((), step, device=mean.device)
        sizes = {}
        for name in ("dynamics", "observation"):
            operator = Operator(entry(getattr(self, name), 0))
            if name == "dynamics" and not (forecasts and operator.differentiable):
                continue  # An outside model has no batched parameters, and may be slow.
            state = mean.expand(1, *batch, self.size).clone()
            image = operator(state, **operator.at(clock, inputs).arguments())
            if not isinstance(image, Tensor) or image.ndim < state.ndim:
                found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
                raise ValueError(
                    f"{name} must map a tensor (..., n) to a tensor with the same leading axes, "
                    f"but gave {found} for {tuple(state.shape)}"
                )
            axes = image.shape[1:-1] if image.shape[0] == 1 else image.shape[:-1]
            batch, sizes[name] = np.broadcast_shapes(batch, tuple(axes)), image.shape[-1]
        after = sizes.get("dynamics", self.size)
        if after != self.size and not isinstance(self.dynamics, Schedule):
            raise ValueError(f"dynamics maps {self.size} states to {after}")
        check_size(entry(self.observation_noise, 0), sizes["observation"], "observation_noise")
        if self.angles is not None:
            self.angles.check("observations", sizes["observation"])
        return batch, sizes["observation"]


def _as_sensor_noise(value: CovarianceLike, name: str) -> Covariance:
    if value is None or isinstance(value, StateDependent):
        raise ValueError(f"{name} must be a fixed covariance; for exact sensors, give 0")
    covariance = as_covariance(value, name)
    if isinstance(covariance, Isotropic) and not covariance.definite:
        shape = covariance.variances.shape
        if len(shape) >= 2 and shape[-1] == shape[-2] > 1:
            raise ValueError(
                f"{name} holds zeros: wrap a matrix in Dense. A bare one means batch axes"
            )
    return covariance


def _as_model(value: Any, name: str) -> nn.Module:
    return Absent(name) if value is None else convert(value, name, as_module)


def _as_matrix(value: Value, name: str) -> Setting:
    return value if isinstance(value, Setting) else Setting(value, name, event_dims=2)


def _as_prior(value: Any, name: str) -> Gaussian:
    if not isinstance(value, Gaussian):
        raise TypeError(
            f"prior must be a Gaussian(mean, covariance) or an Ensemble, not {value!r:.60}"
        )
    return value


def _as_angles(value: Any, name: str) -> Angles | None:
    if not isinstance(value, Angles | None):
        raise TypeError(f"angles must be Angles(states, observations), not {value!r:.60}")
    return value


# From what a user gives for each part, to its module. The prior comes first: it sets the dtype.
_PARTS: dict[str, Callable[[Any, str], Any]] = {
    "prior": _as_prior,
    "dynamics": _as_model,
    "observation": _as_model,
    "process_noise": partial(convert, build=as_covariance),
    "observation_noise": partial(convert, build=_as_sensor_noise),
    "cross_covariance": lambda v, name: None if v is None else convert(v, name, _as_matrix),
    "angles": _as_angles,
}


def output_size(model: nn.Module) -> int | None:
    """The length of the model's result, if it states it."""
    if isinstance(model, Select):
        return len(model.indices)
    if placement := placement_of(model):
        return placement.points.shape[-2]
    return model.matrix.shape[-2] if isinstance(model, Linear) else None


def _checked_output(model: Any, size: int, name: str) -> int | None:
    if isinstance(model, Select) and model.largest >= size:
        raise ValueError(f"{name} selects index {model.largest}, but there are {size} states")
    # On a user's own model, `size` may mean anything.
    expected = getattr(model, "size", size) if is_pure(model) else size
    if expected != size:
        hint = "; grid.flatten makes a prior's states from fields" if hasattr(model, "grid") else ""
        raise ValueError(f"{name} takes {expected} states, but there are {size}{hint}")
    return output_size(model)
