"""One cycle of any filter: propagate, truncate, analyse, truncate, inflate, constrain.

This is what `Filter.compile` compiles. It never branches on a tensor's value.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.engine.inflating import apply_inflation
from torchrrkf.engine.method import Method
from torchrrkf.engine.observing import compare, gathered
from torchrrkf.engine.step_data import Data
from torchrrkf.steps.analysis.base import Analysed, AnalysisMemory
from torchrrkf.steps.belief import Belief, Comparison, Exactness, with_noise
from torchrrkf.steps.extras import Extras, packed, unpacked
from torchrrkf.steps.inflation.base import Multipliers, Update
from torchrrkf.steps.propagation.base import Forecast
from torchrrkf.steps.share import variance_of
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.steps.weights import carried_weights
from torchrrkf.systems.angles import wrapped
from torchrrkf.systems.draws import Draws, Purpose
from torchrrkf.systems.roots import Root
from torchrrkf.systems.stages import Measurement, Transition


class Carry(NamedTuple):
    belief: Belief
    memory: Tensor
    failed_at: Tensor
    extras: Extras


class Stage(NamedTuple):
    """One step's operators. The first step has no transition, and the prior for its noise."""

    transition: Transition | None
    prior: Root | None
    measurement: Measurement
    prepared: Any
    truncation: Truncation | None = None  # stands in for a forecast truncation that varies
    stiff: bool = False  # whether to take the careful route of `linalg.stiff`
    earlier: tuple[Transition, ...] = ()  # those before `transition` in a window, oldest first
    inner: tuple[tuple[Any, Any], ...] = ()  # as in `Innovations`


class Diagnostics(NamedTuple):
    """What a cycle works out only when it is recorded. See `Snapshot`."""

    forecast_mean: Tensor
    innovation: Tensor
    innovation_variance: Tensor
    retained_variance: Tensor
    inflation: Tensor


class Outcome(NamedTuple):
    carry: Carry
    variance: Tensor
    log_likelihood: Tensor
    stiffness: Tensor  # tells whether this step needed the careful route
    diagnostics: Diagnostics | None
    uninflated: Tensor | None = None  # the factor, for a smoother whose filter inflates
    lost: Tensor | None = None  # how many members were replaced
    exactness: Exactness | None = None
    rejected: Tensor | None = None  # the observations that the gate left out
    careful: Assimilated | None = None  # on the careful route, to judge its round-off by


class Loss(NamedTuple):
    retained: Tensor
    dropped: Tensor | None


class Assimilated(NamedTuple):
    """A cycle up to its inflation."""

    forecast: Belief
    comparison: Comparison
    analysed: Analysed
    loss: Loss
    lost: Tensor | None = None


def cycle(method: Method, carry: Carry, data: Data, stage: Stage, detailed: bool) -> Outcome:
    draws = Draws(data.keys, data.step)
    if method.weighted:
        carry = carry._replace(belief=_weighted(method, carry, stage, draws))
    belief, noise, lost = _forecast(method, carry.belief, data, stage, draws)
    loss = Loss(torch.ones_like(carry.memory), None)
    truncation = method.forecast_truncation if stage.truncation is None else stage.truncation
    belief, loss = _truncate(method, truncation, belief, noise, loss, draws, detailed)

    if stage.measurement.observation.circle and not stage.measurement.observation.linear:
        belief = gathered(method, belief)
    comparison = compare(method, belief, data, stage.measurement, stage.stiff)
    forecast = belief if belief.augmented.coupling is None else belief.carrying(coupling=None)
    if carry.extras and (remembered := unpacked(AnalysisMemory, carry.extras)):
        forecast = forecast._replace(memory=remembered.value)
    seen = comparison.seen._replace(inner=stage.inner) if stage.inner else comparison.seen
    belief, density, reached = method.analysis.analyse(forecast, seen, stage.prepared, draws)
    if belief.memory is not None:
        carry = carry._replace(extras=carry.extras | packed(AnalysisMemory(belief.memory)))
    belief, loss = _truncate(
        method, method.analysis_truncation, belief, None, loss, draws, detailed
    )
    found = Assimilated(forecast, comparison, Analysed(belief, density, reached), loss, lost)
    return conclude(method, carry, data, stage, found, detailed)[0]


def conclude(
    method: Method, carry: Carry, data: Data, stage: Stage, found: Assimilated, detailed: bool
) -> tuple[Outcome, Tensor]:
    """Inflates, constrains and looks for failures. Also returns the factor as it was inflated."""
    forecast, comparison, (belief, density, reached), loss, lost = found
    seen, constant, observed, exactness, rejected = comparison
    mean, factor, memory, extras = belief.mean, belief.factor, carry.memory, carry.extras
    applied = None
    if method.inflation is not None:
        update = Update(
            forecast.mean, forecast.factor, mean, factor, seen, memory, *loss, None, method.share
        )
        for part in method.inflation_fields:
            nearby = partial(
                method.analysis.nearby, stage.prepared, seen, data.step, mean.shape[-1]
            )
            adapted = part.adapt(update, unpacked(Multipliers, extras), nearby)
            update, extras = update._replace(multipliers=adapted.spread), extras | packed(adapted)
        factor, memory, applied = apply_inflation(method, update, reached, belief.weights, detailed)
    inflated = factor
    mean, factor = method.settled(mean, inflated, belief.weights)
    if belief.weights is not None:
        extras = extras | packed(belief.weights)

    variance, log_likelihood = variance_of(factor, method.share), density - constant
    alive = carry.failed_at < 0
    healthy = alive & ((mean.sum(-1) + variance.sum(-1) + log_likelihood).abs() < torch.inf)
    failed_at = carry.failed_at.where(healthy == alive, data.step)
    nan_if_failed = torch.zeros_like(mean[..., :1]).where(healthy.unsqueeze(-1), torch.nan)
    diagnostics = None
    if detailed:
        missing = 0 if seen.present is None else nan_if_failed.where(seen.present, torch.nan)
        noise_variance = stage.measurement.noise.variance(observed.shape[-1])
        diagnostics = Diagnostics(
            wrapped(forecast.mean, method.system.circle("states")) + nan_if_failed,
            seen.raw_innovation + nan_if_failed + missing,
            observed.square().sum(-2) + noise_variance + nan_if_failed,
            loss.retained + nan_if_failed.squeeze(-1),
            memory if applied is None else applied,
        )
    uninflated = None if belief.past is None or method.inflation is None else belief.factor
    stiffness = linalg.stiffness(seen.rows)
    if belief.unsound is not None:
        stiffness = stiffness.where(~belief.unsound, torch.inf)
    belief = Belief(mean + nan_if_failed, factor.contiguous(), belief.augmented, belief.past)
    carry = Carry(belief, memory, failed_at, extras)
    log_likelihood = log_likelihood + nan_if_failed.squeeze(-1)
    outcome = Outcome(
        carry,
        variance + nan_if_failed,
        log_likelihood,
        stiffness,
        diagnostics,
        uninflated,
        lost,
        exactness,
        None if rejected is None else rejected & healthy.unsqueeze(-1),
        found if stage.stiff else None,
    )
    return outcome, inflated


def _weighted(method: Method, carry: Carry, stage: Stage, draws: Draws) -> Belief:
    """The members with their weights, resampled if a forecast follows."""
    belief = carry.belief
    belief = belief._replace(weights=carried_weights(carry.extras, belief.mean, belief.rows))
    if stage.transition is None:
        return belief
    constrain = method.constrain if method.rules else None
    return method.propagation.resampled(belief, draws, constrain)  # type: ignore[operator]


def _forecast(method: Method, belief: Belief, data: Data, stage: Stage, draws: Draws) -> Forecast:
    if stage.transition is None:
        return Forecast(belief, stage.prior)
    # Members are within the constraint but for round-off. Sigma points and differences are not.
    rules = (
        (method.tidy if method.rules else None, None)
        if method.has_members
        else (None, method.bounds)
    )
    model, noise = stage.transition.at(data.step - 1, data.previous_inputs, *rules)
    result = method.propagation.forecast(model, belief, noise, stage.measurement.coupling, draws)
    stage.transition.checked(result.belief.mean)
    if data.replacements is None:
        return result
    # A model's own batched parameter may be what failed.
    return result._replace(belief=result.belief.replaced_by(data.replacements))


def _truncate(
    method: Method,
    truncation: Truncation | None,
    belief: Belief,
    noise: Root | None,
    loss: Loss,
    draws: Draws,
    detailed: bool,
) -> tuple[Belief, Loss]:
    """Merges the noise into the belief, and measures what is lost where that is asked for."""
    if truncation is None:
        return with_noise(belief, noise), loss
    if truncation.rank is None:
        return truncation(belief, noise), loss
    retained, dropped, inflation = loss.retained, None, method.inflation
    if inflation is not None and inflation.needs_dropped:
        belief, noise = with_noise(belief, noise), None
        count = min(truncation.rank, belief.factor.shape[-1])
        probe = draws.normal(Purpose.PERTURBATION, (count, belief.rows), belief.mean.dtype)
        probe = probe * count**-0.5
        result = truncation(belief.carrying(probe=probe.mT), None)
        assert result.augmented.probe is not None
        dropped = probe @ belief.factor - result.augmented.probe.mT @ result.factor
        result = result.carrying(probe=None)
    else:
        result = truncation(belief, noise)
    if detailed or (inflation is not None and inflation.needs_retained):
        before = linalg.column_squares(belief.factor)
        if noise is not None:
            before = before + noise.variance(before.shape[-1])
        total, kept = (
            truncation.weigh(before),
            truncation.weigh(linalg.column_squares(result.factor)),
        )
        retained = retained * (1 - linalg.divide_or_zero(total - kept, total))
    return result, Loss(retained, dropped)
