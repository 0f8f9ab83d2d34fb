"""The loop over time that drives every filter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.engine.blocks import in_blocks, runs_in_blocks, smoothed
from torchrrkf.engine.cycle import Carry, Outcome, Stage, cycle
from torchrrkf.engine.distributed.cycle import distributed_cycle, first_rows
from torchrrkf.engine.failures import against
from torchrrkf.engine.method import Method
from torchrrkf.engine.precise.exact_sensors import SingularityWatch
from torchrrkf.engine.precise.rounding import CycleMoments, RoundingWatch
from torchrrkf.engine.request import Request
from torchrrkf.engine.results import Estimate, Recorder, Score, Snapshot
from torchrrkf.engine.smoothers import Smoother
from torchrrkf.engine.state import FilterState
from torchrrkf.engine.step_data import Data, ObservedValues
from torchrrkf.engine.tally import Tally, choose
from torchrrkf.engine.window import windowed_cycle
from torchrrkf.steps.analysis.base import OfWeightedMembers
from torchrrkf.steps.belief import Belief
from torchrrkf.steps.extras import unpacked
from torchrrkf.steps.propagation.base import OfEnsemble
from torchrrkf.steps.weights import Weights
from torchrrkf.systems.draws import Draws, Purpose, SeededCall, experiment_keys
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import take_replacements
from torchrrkf.systems.time_varying import Schedule


def cycle_of(method: Method) -> Callable[..., Outcome]:
    """The uncompiled cycle."""
    if method.share:
        return distributed_cycle
    return cycle if method.window is None else windowed_cycle


class Loop:
    """One pass over a request. `advance` is the cycle, compiled or not."""

    def __init__(
        self,
        method: Method,
        request: Request,
        advance: Callable[..., Outcome],
        detailed: bool,
        replacements: Tensor | None,
        call: SeededCall,
    ) -> None:
        self.method, self.request, self.advance = method, request, advance
        self.detailed, self.replacements, self.call = detailed, replacements, call
        self.like, self.batch = method.system.prior.mean, request.batch
        self.start = self.step = 0 if request.state is None else request.state.step
        self.keys = experiment_keys(method.seed, request.experiment_ids)
        self.changing, self.constant_stage = bool(method.schedules), None

    def run(self, scores: dict[str, Score], smoother: Smoother | None) -> Estimate:
        method, state, watch = self.method, self.request.state, None
        if method.propagation.has_covariance:
            watch = SingularityWatch(not isinstance(method.system.observation, Schedule))
        carry = None if state is None else self._resumed(state)
        lost, rejected = (self.keys.new_zeros(self.batch) for _ in range(2))
        rounding = RoundingWatch(method.has_members, method.share)
        tally = Tally(carry, self.like.new_zeros(()), lost, rejected, watch, smoother, rounding)
        recorder = Recorder(scores, self.batch)
        if runs_in_blocks(method):
            tally = in_blocks(self._cycles, tally, self.request.steps, recorder, self.detailed)
        else:
            for snapshot in self._cycles(tally, range(self.request.steps)):
                recorder.add(snapshot)
        if tally.watch:
            tally.watch.report()
        for snapshot in smoothed(tally.smoother) if tally.smoother else ():
            recorder.add(snapshot)
        assert tally.carry is not None
        if isinstance(method.analysis, OfWeightedMembers) and self.replacements is None:
            method.analysis.report_run(tally.carry.extras, self.start)
        state = self._state(tally.carry)
        tally.rounding.report(self.like.dtype, state.failed)
        return Estimate(recorder.stacked(), tally.log_likelihood, state, tally.lost, tally.rejected)

    def _cycles(self, tally: Tally, indices: range) -> Iterator[Snapshot]:
        """Adds those cycles to `tally`, and yields their snapshots unless a smoother takes them."""
        first, last = self.start + indices.start, self.start + indices.stop
        steps = torch.arange(first, last, device=self.like.device)
        for index, step in zip(indices, steps.unbind(), strict=True):
            # What the data never narrows shows in no stiff cycle, so the last is looked at too.
            tally.stiff |= tally.rounding.is_alert and index == self.request.steps - 1
            self.call.watch(index)
            self.step = self.start + index
            outcome = self._next(tally, index, self._data(index, step))
            tally.add(step, outcome)
            if tally.smoother:
                tally.smoother.collect(outcome, self._snapshot(index, outcome))
            else:
                yield self._snapshot(index, outcome)

    def _next(self, tally: Tally, index: int, data: Data) -> Outcome:
        if tally.carry is None:
            return self._from_prior(tally, data)
        carry, state = self._substituted(tally.carry), self.request.state
        if tally.smoother and index:
            carry = carry._replace(belief=tally.smoother.attach(carry.belief))
        stage = self._stage(index, first=not self.request.forecasts)
        outcome = self._cycle(self.advance, tally, carry, data, stage)
        if index == 0 and state is not None and state.fresh is not None:
            return choose(state.fresh.expand(self.batch), self._from_prior(tally, data), outcome)
        return outcome

    def _cycle(
        self, advance: Callable[..., Outcome], tally: Tally, carry: Carry, data: Data, stage: Stage
    ) -> Outcome:
        """The fast route; or the careful one, from a step that needs it until one does not."""
        if not tally.stiff:
            outcome = self._seeded(advance, carry, data, stage)
            if not linalg.is_stiff(outcome.stiffness):
                return outcome
        outcome = self._seeded(cycle_of(self.method), carry, data, stage._replace(stiff=True))
        tally.stiff = linalg.is_stiff(outcome.stiffness)
        if (found := outcome.careful) and not self.method.weighted:
            compared = found.comparison
            before = found.forecast.factor, compared.rows, compared.seen.raw_innovation
            seen = CycleMoments(
                *before, outcome.carry.belief.mean, outcome.variance, outcome.stiffness
            )
            tally.rounding.add(seen, stage.transition, stage.measurement, data)
        return outcome

    def _seeded(
        self, advance: Callable[..., Outcome], carry: Carry, data: Data, stage: Stage
    ) -> Outcome:
        """A cycle in which users' code draws the same numbers each time that it is run."""
        if not (share := self.method.share):
            self.call.seed(self.keys, Purpose.MODEL, self.step)
            return advance(self.method, carry, data, stage, self.detailed)
        self.call.seed(self.keys, Purpose.OWN_MEMBERS, self.step, share.team.rank)
        in_common = partial(self.call.seed, self.keys, Purpose.MODEL, self.step)
        return advance(self.method, carry, data, stage, self.detailed, in_common)

    def _data(self, index: int, step: Tensor) -> Data:
        request, inputs = self.request, self.request.inputs
        pending = None if request.state is None else request.state.inputs
        observation = request.observation(index)
        parts = [
            observation.values,
            observation.present,
            None if inputs is None else inputs[index],
            inputs[index - 1] if inputs is not None and index else pending,
        ]
        predicted = observation.predicted
        if self.replacements is not None:
            parts = [
                p if p is None or p.ndim == 1 else take_replacements(p, self.replacements, 1)
                for p in parts
            ]
            predicted = (
                None if predicted is None else take_replacements(predicted, self.replacements, 2)
            )
        observation = ObservedValues(parts[0], parts[1], predicted)  # type: ignore[arg-type]
        return Data(step, self.keys, self.replacements, observation, *parts[2:])

    def _stage(self, index: int, prior: Root | None = None, first: bool = False) -> Stage:
        if self.constant_stage is not None and not first:
            return self.constant_stage
        system, step = self.method.system, self.start + index
        truncation = self.method.forecast_truncation
        lag = self.method.window.lag if self.method.window and not first else 0
        prepared = self.method.analysis.prepare(system, step)
        stage = Stage(
            None if first else system.transition(step - 1),
            prior,
            system.measurement(step, after_transition=not first),
            prepared if self.request.forecasts else self.method.analysis.unscored(prepared),
            None if truncation is None else truncation.prepare(system, step),
            earlier=tuple(system.transition(max(0, step - back)) for back in range(lag, 1, -1)),
            inner=tuple((a, a.unscored(a.prepare(system, step))) for a in self.method.inner),
        )
        if not (first or self.changing) and stage.truncation is None:
            self.constant_stage = stage  # type: ignore[assignment]
        return stage

    def _from_prior(self, tally: Tally, data: Data) -> Outcome:
        method, (mean, covariance) = self.method, self.method.system.start()
        mean = mean.expand(*self.batch, -1)
        if method.share:
            factor, root = (
                first_rows(method.share, mean, covariance, Draws(self.keys, data.step)),
                None,
            )
        elif isinstance(method.propagation, OfEnsemble):
            draws = Draws(self.keys, data.step)
            factor, root = method.propagation.start(mean, covariance, draws), None
        else:
            truncation = (
                method.lossy_truncation or method.forecast_truncation or method.analysis_truncation
            )
            assert truncation is not None
            factor, root = truncation.start(covariance, mean)
        memory = mean.new_ones(self.batch)
        carry = Carry(
            Belief(mean, self._aligned(factor)), memory, torch.full_like(memory, -1).long(), {}
        )
        return self._cycle(
            cycle_of(method), tally, self._substituted(carry), data, self._stage(0, root, True)
        )

    def _aligned(self, factor: Tensor) -> Tensor:
        """Gives a factor every batch axis; of length 1 where a linear system lets it be shared."""
        factor = factor.expand(*self.batch, -1, -1)
        if self.method.linear:
            shared = [slice(None) if stride else slice(1) for stride in factor.stride()[:-2]]
            return factor[tuple(shared)]
        return factor

    def _resumed(self, state: FilterState) -> Carry:
        mean, share = state.mean, self.method.share
        factor = share.team.own_rows(state.factor) if share else state.factor
        if state.fresh is not None:  # Their forecast is dropped, but must not hold NaN.
            stand_in = self.like.detach() if self.like.shape[-1] == mean.shape[-1] else 0
            mean = mean.where(~state.fresh.unsqueeze(-1), stand_in)
            factor = factor.where(~state.fresh[..., None, None], 0)
        belief = Belief(mean.contiguous(), self._aligned(factor).contiguous())
        memory, failed_at = (
            t.expand(self.batch).contiguous() for t in (state.inflation, state.failed_at)
        )
        extras, axes = {}, state.failed_at.ndim
        for name, value in state.extras.items():
            if state.fresh is not None and value.is_floating_point():
                value = value.masked_fill(against(state.fresh, value), 1)
            extras[name] = value.expand((*self.batch, *value.shape[axes:])).contiguous()
        return Carry(belief, memory, failed_at, extras)

    def _substituted(self, carry: Carry) -> Carry:
        if self.replacements is None:
            return carry
        belief = carry.belief.replaced_by(self.replacements)
        memory, failed_at = (take_replacements(t, self.replacements, 0) for t in carry[1:3])
        extras = {
            name: take_replacements(value, self.replacements, value.ndim - len(self.batch))
            for name, value in carry.extras.items()
        }
        return Carry(belief, memory, failed_at, extras)

    def _snapshot(self, index: int, outcome: Outcome) -> Snapshot:
        carry, found = outcome.carry, outcome.diagnostics
        return Snapshot(
            index,
            self.start + index,
            carry.belief.mean,
            outcome.variance,
            outcome.log_likelihood,
            carry.memory if found is None else found.inflation,
            carry.failed_at,
            None if found is None else found.forecast_mean,
            None if found is None else found.innovation,
            None if found is None else found.innovation_variance,
            None if found is None else found.retained_variance,
            carry.belief.factor,
            self.method.has_members,
            outcome.lost,
            self.method.tidy if self.method.rules else None,
            unpacked(Weights, carry.extras) if self.method.weighted else None,
            _rejected=outcome.rejected,
            _share=self.method.share,
        )

    def _state(self, carry: Carry) -> FilterState:
        request, share = self.request, self.method.share
        factor = carry.belief.factor.expand(*self.batch, -1, -1)
        if share and (carry.failed_at >= 0).any():
            factor = factor.where(carry.failed_at[..., None, None] < 0, torch.nan)
        return FilterState(
            carry.belief.mean,
            share.team.sharded(factor, share.total) if share else factor,
            self.start + request.steps,
            carry.failed_at,
            carry.memory,
            request.experiment_ids,
            None if request.inputs is None else request.inputs[-1].clone(),
            extras=carry.extras,
        )
