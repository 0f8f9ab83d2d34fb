"""Takes the place of `Loop` where the parts make the exact Kalman filter of a linear system.

It returns what `Loop` would, to round-off. For whatever it cannot do, or would have to refuse or
report, it returns None, and `Loop` runs the request from its start.
"""

from __future__ import annotations

from functools import partial
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.engine.linear import matrices
from torchrrkf.engine.linear.matrices import SystemMatrix
from torchrrkf.engine.method import Method
from torchrrkf.engine.request import Request
from torchrrkf.engine.results import Estimate, Score
from torchrrkf.engine.state import FilterState
from torchrrkf.linalg import linear
from torchrrkf.linalg.linear import RECORDS, Given, Operand, Wanted
from torchrrkf.runtime import large
from torchrrkf.runtime.internals import is_hooked, is_traced
from torchrrkf.systems.coordinates import placement_of
from torchrrkf.systems.covariances import Dense, Diagonal, Isotropic, LowRank, Zero
from torchrrkf.systems.modules import is_pure, suits_linear_kernel
from torchrrkf.systems.operators import Linear, Select
from torchrrkf.systems.settings import Setting, StateValues
from torchrrkf.systems.system import System, output_size
from torchrrkf.systems.time_varying import entries

_MOST_STATES = 200  # Beyond this, BLAS wins.
_CONSTANT = ("inflation", "retained_variance", "lost_members")  # records that no cycle changes
_NOISES = {Zero, Isotropic, Diagonal, Dense, LowRank}


def _is_matrix(model: nn.Module) -> bool:
    kind = type(model)
    plain = all(getattr(kind, f, None) is getattr(Linear, f) for f in ("forward", "apply_linear"))
    return kind is Select or (plain and is_pure(model))


def _is_exact_and_linear(method: Method) -> bool:
    """By the exact types, since a subclass may do anything."""
    system, size = method.system, method.system.size
    parts = [m for part in method.children() if part is not system for m in part.modules()]
    dynamics, sensors = entries(system.dynamics), entries(system.observation)
    sensor_noises = entries(system.observation_noise)
    fed = [m.input_matrix for m in dynamics + sensors if isinstance(m, Linear) and m.input_matrix]
    others = (method.constraint, method.gate, method.analysis_truncation)
    return (
        size <= _MOST_STATES
        and type(system) is System
        and type(method).settled is Method.settled
        and all(p is None for p in (*others, system.cross_covariance, system.angles, system.limits))
        and all(suits_linear_kernel(part) or type(part) in (StateValues, Setting) for part in parts)
        and all(map(_is_matrix, dynamics + sensors))
        and {output_size(model) for model in dynamics} == {size}
        and len({output_size(model) for model in sensors}) == 1
        and len({matrix.shape[-1] for matrix in fed}) <= 1
        and {type(noise) for noise in entries(system.process_noise) + sensor_noises} <= _NOISES
        and (
            all(noise.definite for noise in sensor_noises)
            or all(isinstance(noise, Diagonal) for noise in sensor_noises)
        )
    )


class LinearLoop:
    """Holds for as long as the method's parts and its system's are not replaced or changed."""

    @staticmethod
    def of(method: Method) -> LinearLoop | None:
        return LinearLoop(method) if _is_exact_and_linear(method) else None

    def __init__(self, method: Method) -> None:
        system, truncation = method.system, method.forecast_truncation
        matrix_of = partial(matrices.matrix_of, size=system.size)
        self.prior, self.size, self.modules = system.prior, system.size, list(method.modules())[1:]
        self.moving = (
            SystemMatrix(system.dynamics, matrix_of),
            SystemMatrix(system.dynamics, matrices.input_matrix_of),
            SystemMatrix(system.process_noise, matrices.process_noise_of),
        )
        self.measuring = (
            SystemMatrix(system.observation, matrix_of),
            SystemMatrix(system.observation, matrices.input_matrix_of),
            SystemMatrix(system.observation_noise, matrices.sensor_noise_of),
        )
        self.inflation: StateValues | None = getattr(method.inflation, "multiplier", None)
        self.always_compresses = bool(truncation and truncation.always_compresses)
        self.models = entries(system.dynamics) + entries(system.observation)
        # Input validation checks these against the step, and blanks the sensors that have no place.
        self.needs_validation = bool(method.schedules or placement_of(system.observation))

    def run(self, request: Request, scores: dict[str, Score], smooths: bool) -> Estimate | None:
        if not self._takes(request, scores, smooths):
            return None
        y, batch, state = request.y, request.batch, request.state
        records = {name: self._room(name, request) for name in scores}
        found = self.solve(self._given(request), records, batch, state is not None, smooths)
        if found is None:
            return None
        mean, factor, total = found
        lost, rejected = (y.new_zeros(batch, dtype=torch.long) for _ in range(2))
        return Estimate(records, total, _state_after(request, mean, factor), lost, rejected)

    def solve(
        self,
        given: Given,
        records: dict[str, Tensor],
        batch: tuple[int, ...],
        forecasts: bool,
        smooths: bool,
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """Fills in `records`, and returns the last mean and factor, and the log-likelihood."""
        if torch.is_grad_enabled() and any(part and part[0].requires_grad for part in given):
            return None
        (y, _, timed), size = given.y, self.size
        mean, total = y.new_empty((*batch, size)), y.new_empty(batch)
        factor = y.new_empty((*_covariance_batch(given, batch), size, size))
        kept = [
            (records[name], own_axes, timed) if name in records else None
            for name, own_axes in RECORDS.items()
        ]
        wanted = Wanted((mean, 1, False), (factor, 2, False), (total, 0, False), kept)
        compresses = self.always_compresses or given.process_noise is not None
        if not linear.run(given, wanted, forecasts, compresses, smooths):
            return None
        return mean, factor.expand(*batch, -1, -1) if batch else factor, total

    def matrices(self, like: Tensor, start: int, steps: int, forecasts: bool) -> list[Operand]:
        """The fields of `Given` that are the system's, and the inflation."""
        inflation = None if self.inflation is None else self.inflation.setting
        return [
            *[source(like, start - forecasts, steps - 1 + forecasts) for source in self.moving],
            *[source(like, start, steps) for source in self.measuring],
            None if inflation is None else (inflation.value, inflation.event_dims, False),
        ]

    def is_followed(self) -> bool:
        """Whether a hook, a patched method or a tracer expects the ordinary cycle's calls."""
        patched = any("apply_linear" in vars(model) for model in self.models)
        return patched or is_traced() or is_hooked(self.modules)

    @staticmethod
    def resumes(state: FilterState) -> bool:
        plain = state.step > 0 and state.fresh is None and not state.extras
        return plain and linear.serves(state.mean) and not state.failed.any()

    def _takes(self, request: Request, scores: dict[str, Score], smooths: bool) -> bool:
        y, state, inflation = request.y, request.state, self.inflation
        if self.is_followed() or (smooths and inflation and inflation.per_state):
            return False
        for name, score in scores.items():
            if not isinstance(score, attrgetter) or (name not in RECORDS and name not in _CONSTANT):
                return False
        return linear.serves(y) if state is None else self.resumes(state)

    def _given(self, request: Request) -> Given:
        y, state, inputs = request.y, request.state, request.inputs
        if state is None:
            (mean, factor), start, pending = self._prior(), 0, None
        else:
            mean, factor, start, pending = state.mean, state.factor, state.step, state.inputs
        return Given(
            (y, 1, True),
            None if inputs is None else (inputs.movedim(0, -2), 1, True),
            None if pending is None else (pending, 1, False),
            (mean, 1, False),
            (factor, 2, False),
            *self.matrices(y, start, request.steps, state is not None),
        )

    def _prior(self) -> tuple[Tensor, Tensor]:
        """With the factor that the truncation makes of it."""
        (mean, covariance), size = self.prior.moments(None), self.size
        root, rows = covariance.root(mean), mean.new_zeros(1, size)
        rows = rows if root is None else linalg.stack_rows(rows, root.rows(size))
        fits = rows.shape[-2] == size and not self.always_compresses
        return mean, rows if fits else linalg.cholesky_rows(rows, size)

    def _room(self, name: str, request: Request) -> Tensor:
        y, state = request.y, request.state
        shape = (*request.batch, y.shape[-2])
        if name == "inflation" and self.inflation is not None:
            own = self.inflation.values().to(y).unsqueeze(-2)
            own = own.where(~y.isnan().all(-1, keepdim=True), 1).expand(*shape, -1).clone()
            return own if self.inflation.per_state else own.squeeze(-1)
        if name == "inflation" and state is not None:
            return state.inflation.unsqueeze(-1).expand(shape).clone()
        if name in _CONSTANT:
            return (
                y.new_zeros(shape, dtype=torch.long)
                if name == "lost_members"
                else y.new_ones(shape)
            )
        return large.empty(shape + self.shape_of(name, y), y)

    def shape_of(self, name: str, y: Tensor) -> tuple[int, ...]:
        """The axes of a record that are its own."""
        return (y.shape[-1] if name.startswith("innovation") else self.size,) * RECORDS[name]


def _covariance_batch(given: Given, batch: tuple[int, ...]) -> tuple[int, ...]:
    """The batch axes, with 1 for those along which the experiments have one covariance."""
    if not batch:
        return batch
    shapes = [(1,) * len(batch), *map(_own_batch, given[Given._fields.index("factor") :])]
    y, _, timed = given.y
    if not linear.have_same_gaps(y if timed else y.unsqueeze(-2)):
        shapes.append(y.shape[: -1 - timed])
    return np.broadcast_shapes(*shapes)


def _own_batch(operand: Operand) -> tuple[int, ...]:
    if operand is None:
        return ()
    tensor, own_axes, timed = operand
    lengths = zip(tensor.shape[: tensor.ndim - own_axes - timed], tensor.stride(), strict=False)
    return tuple(length if stride else 1 for length, stride in lengths)


def _state_after(request: Request, mean: Tensor, factor: Tensor) -> FilterState:
    batch, state, inputs = request.batch, request.state, request.inputs
    memory = mean.new_ones(batch) if state is None else state.inflation
    return FilterState(
        mean,
        factor,
        request.steps + (0 if state is None else state.step),
        mean.new_full(batch, -1, dtype=torch.long),
        memory if memory.shape == batch else memory.expand(batch).contiguous(),
        request.experiment_ids,
        None if inputs is None else inputs[-1].clone(),
    )
