"""Input validation: checks a call's arguments and puts them in the form that the loop takes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import TypeGuard

import torch
from torch import Tensor

from torchrrkf.engine.method import Method
from torchrrkf.engine.pitfalls import warn_of_batch_axes
from torchrrkf.engine.results import Score
from torchrrkf.engine.state import FilterState, Remembered
from torchrrkf.engine.step_data import ObservedValues, as_observed_by, as_series, gaps_apart
from torchrrkf.runtime.memory import require_memory
from torchrrkf.runtime.team import is_sharded
from torchrrkf.steps.belief import moments_of
from torchrrkf.steps.extras import unpacked
from torchrrkf.steps.propagation.base import OfEnsemble
from torchrrkf.steps.weights import Weights
from torchrrkf.systems.covariances import check_size
from torchrrkf.systems.draws import as_experiment_ids
from torchrrkf.systems.operators import Absent
from torchrrkf.systems.settings import Array, as_tensor, broadcast_batch
from torchrrkf.systems.time_varying import Schedule, entry
from torchrrkf.systems.trials import ROLES


@dataclass(frozen=True)
class Request:
    """In `observations` and `inputs` time comes first, so that each step's slice is contiguous."""

    batch: tuple[int, ...]
    y: Tensor  # (..., T, p), with NaN in the gaps
    inputs: Tensor | None  # (T, ..., m)
    experiment_ids: Tensor
    state: FilterState | None
    forecasts: bool = True  # False if `state` is the forecast for the first observation already
    predicted: Tensor | None = None  # (T, ..., members, p)

    @property
    def steps(self) -> int:
        return self.y.shape[-2]

    @cached_property
    def observations(self) -> ObservedValues:
        """(T, ..., p). The loop of a linear system reads `y` itself, and saves this copy."""
        return gaps_apart(self.y)._replace(predicted=self.predicted)

    def observation(self, index: int) -> ObservedValues:
        parts = (None if part is None else part[index] for part in self.observations)
        return ObservedValues._make(parts)


def make_request(
    method: Method,
    y: Array,
    inputs: Array | None,
    state: FilterState | None,
    experiment_ids: Sequence[int] | Tensor | int | None,
) -> Request:
    system = method.system
    like = system.prior.mean
    data = as_series(y, like)
    steps = data.shape[-2]
    drive = None if inputs is None else as_tensor(inputs, "inputs").to(like)
    system.check_inputs(drive, steps)
    first_inputs = None if drive is None else drive[..., 0, :]

    if state is not None and experiment_ids is None:
        experiment_ids = state.experiment_ids
    ids = _ids(experiment_ids, data.shape[:-2], like.device)
    batch = _batch_of(
        method,
        y=data.shape[:-2],
        inputs=() if drive is None else drive.shape[:-2],
        state=() if state is None else state.mean.shape[:-1],
        experiment_ids=ids.shape,
    )
    if state is None:
        warn_of_batch_axes(method.swept, data.shape[:-2], (system.size, data.shape[-1]))
    # One analysis of the prior runs no dynamics, which may then lack their inputs or be None.
    dynamics = method.moves
    unready = isinstance(dynamics.model, Absent) or (dynamics.takes_inputs and drive is None)
    forecasts = steps > 1 or state is not None or not unready
    if forecasts and isinstance(dynamics.model, Absent):
        raise dynamics.model.refusal()
    method.warm_up(first_inputs, ROLES if forecasts else ("observation",), bool(batch))
    if state is None:
        batch, count = system.probe(batch, first_inputs, forecasts=forecasts)
    else:
        state = _fitted(state.to(like), method, batch, drive is not None)
        count = None
    method.warn_of_large_graph(steps * math.prod(batch))
    start = 0 if state is None else state.step
    _check_schedules(method, start + steps - 1)
    data = as_observed_by(system, data, start, count)
    drive = None if drive is None else drive.movedim(-2, 0).contiguous()
    return Request(batch, data, drive, ids, state)


def analysis_request(
    method: Method,
    members: Array,
    y: Array,
    predicted: Array | None,
    inputs: Array | None,
    step: int,
    memory: Remembered | None,
    experiment_ids: Sequence[int] | Tensor | int | None,
) -> Request:
    """One step whose forecast is `members`. `memory` is what the parts last remembered."""
    system, like = method.system, method.system.prior.mean
    assert isinstance(method.propagation, OfEnsemble)
    if method.weighted:
        raise ValueError("a particle filter moves no member, but weighs them: use `step`")
    count = method.propagation.members
    states, data = as_tensor(members, "members").to(like), as_series(one_step(y, "y"), like)
    _require_members(states, "members", count, system.size)
    if not (states.is_meta or states.isfinite().all()):
        member = int((~states.isfinite()).any(-1).nonzero()[0, -1])
        raise ValueError(f"members must be finite, but member {member} is not")
    seen = None if predicted is None else as_tensor(predicted, "predicted").to(like)
    if seen is not None:
        _require_members(seen, "predicted", count, data.shape[-1])
        check_size(entry(system.observation_noise, step), data.shape[-1], "observation_noise")
    drive = None if inputs is None else one_step(inputs, "inputs").to(like)
    system.check_inputs(drive, 1)
    given = {"members": states, "y": data, "predicted": seen, "inputs": drive}
    shapes = {name: part.shape[:-2] for name, part in given.items() if part is not None}
    ids = _ids(experiment_ids, broadcast_batch([], **shapes), like.device)
    batch = _batch_of(method, experiment_ids=ids.shape, **shapes)
    data = as_observed_by(system, data, step, None if seen is None else seen.shape[-1])
    if seen is not None:
        if not (seen.is_meta or (seen.isfinite() | data.isnan()).all()):
            raise ValueError("predicted must be finite wherever y is given")
        seen = seen.expand(1, *batch, -1, -1)
    circle = system.circle("states")
    mean, factor = moments_of(
        (circle.gathered(states) if circle else states).expand(*batch, -1, -1)
    )
    state = FilterState(mean, factor, step, ids.new_full(batch, -1), like.new_ones(batch), ids)
    if memory is not None and memory.inflation.shape == batch:
        state = replace(state, inflation=memory.inflation, extras=memory.extras).to(like)
    drive = None if drive is None else drive.movedim(-2, 0)
    return Request(batch, data, drive, ids, state, forecasts=False, predicted=seen)


def one_step(values: Array, name: str) -> Tensor:
    """(..., components) as a series (..., 1, components). A number is one component."""
    tensor = as_tensor(values, name)
    return tensor.unsqueeze(-2) if tensor.ndim else tensor.reshape(1, 1)


def _batch_of(method: Method, **shapes: Sequence[int]) -> tuple[int, ...]:
    """The batch shape of a call, if there is memory for it."""
    batch = broadcast_batch(method.swept, **{name: own for name, own in shapes.items() if own})
    if batch:  # One experiment was checked with the parts.
        method.require_memory(batch)
    return batch


def require_room_for_records(
    method: Method, request: Request, scores: Mapping[str, Score], smooths: bool
) -> None:
    """Counts only what is certain to be kept, so that no run is refused that could have ended."""
    experiments, size, like = math.prod(request.batch), method.system.size, request.y
    names = {name for name, score in scores.items() if isinstance(score, attrgetter)}
    numbers = experiments * size * len(names & {"mean", "variance", "forecast_mean"})
    numbers += experiments * like.shape[-1] * len(names & {"innovation", "innovation_variance"})
    shares_factor = method.linear and not method.has_members
    if factors := len(names & {"factor", "members"}) or (smooths and not shares_factor):
        numbers += (1 if shares_factor else experiments) * factors * method.factor_rows() * size
    if (needed := request.steps * numbers * like.element_size()) > 2**20:
        verb = "smoothing" if smooths else "recording"
        what = f"{verb} {request.steps:,} steps of {experiments:,} experiment(s)"
        way_out = "run it in parts with resume=True, or keep less with record="
        require_memory(needed, what, way_out, like.device)


def _require_members(values: Tensor, name: str, count: int, size: int) -> None:
    if values.shape[-2:] != (count, size):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must be (..., {count}, {size}): "
            "a row for each of the filter's members"
        )


def _ids(
    given: Sequence[int] | Tensor | int | None, batch: Sequence[int], device: torch.device
) -> Tensor:
    """By default each experiment's place along the last axis of the data's `batch`."""
    if given is None:
        ids = torch.arange(batch[-1] if batch else 1, device=device)
        return ids if batch else ids.reshape(())
    ids = given if _are_ids(given, device) else as_experiment_ids(given, device)
    return ids.reshape(()) if ids.ndim and not batch and ids.numel() == 1 else ids


def _are_ids(given: object, device: torch.device) -> TypeGuard[Tensor]:
    """A quick look, for those that a state carries from step to step."""
    if not isinstance(given, Tensor) or given.dtype is not torch.long or given.device != device:
        return False
    return given.is_cpu and given.numel() > 0 and (given.min() if given.ndim else given).item() >= 0


def _fitted(
    state: FilterState, method: Method, batch: tuple[int, ...], driven: bool
) -> FilterState:
    size = state.mean.shape[-1]
    if method.share is None and is_sharded(state.factor):
        raise ValueError(
            "the state is distributed over processes, so the filter needs distribute() too"
        )
    if size != method.system.size and not isinstance(method.system.dynamics, Schedule):
        raise ValueError(
            f"the state has {size} components, but the system has {method.system.size}"
        )
    if method.has_members and state.factor.shape[-2] != method.propagation.members:
        found = state.factor.shape[-2]
        raise ValueError(
            f"the state has {found} members, but the filter {method.propagation.members}"
        )
    if method.has_members and not method.weighted and unpacked(Weights, state.extras):
        raise ValueError("the state's members have weights, which only a particle filter takes")
    if driven and state.inputs is None:
        raise ValueError("the state has no pending input, since its run was given no inputs")
    if state.inputs is None and state.mean.shape[:-1] == batch:
        return state
    pending = None if state.inputs is None else as_tensor(state.inputs, "inputs").to(state.mean)
    return replace(state, mean=state.mean.expand(*batch, size), inputs=pending)


def _check_schedules(method: Method, last: int) -> None:
    for part in method.schedules:
        moves = part is method.system.dynamics or part is method.system.process_noise
        entry(part, max(0, last - moves))
