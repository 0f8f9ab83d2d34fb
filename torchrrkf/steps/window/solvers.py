"""The ways to minimize a variational cost, once it is linearized."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.steps.belief import Belief, Comparison, Innovations
from torchrrkf.steps.window.adjoint import Background, sampled_errors, solved_by_adjoint
from torchrrkf.steps.window.base import Fit, Runs, Span, step_length

_MOST_SENSORS = 1024  # For a gain, which is found by solving for each of them.


class Linearized(NamedTuple):
    """The cost, solved as it is linearized at one point."""

    forecast: Belief
    comparison: Comparison
    density: Tensor
    weights: Tensor  # (*batch, 1, rows): the new increment, in the rows of the background's root
    length: Tensor  # (*batch): the `step_length` from the point to them
    cost: Tensor  # (*batch): twice the cost at the point
    root: Tensor | None  # (..., rows, rows): of the weights' covariance, where that is known


def _cost(weights: Tensor, misfit: Tensor) -> Tensor:
    return torch.cat([weights, misfit], -1).square().sum((-2, -1))


def _pushed(span: Span, belief: Belief) -> Belief:
    """Through the tangent-linear model, to the window's end."""
    for number, leg in enumerate(span.legs):
        belief = belief._replace(mean=span.inside(belief.mean)) if number else belief
        belief = span.run(leg, belief)
    return belief


def directly(span: Span, rows: Tensor, start: Tensor, point: Tensor) -> Linearized:
    """Pushes every row of the root through the tangent-linear model, and factorizes the Hessian."""
    count, inside = rows.shape[-2], span.inside(start)
    if span.constraint is not None:  # Beyond the constraint the run is continued as a line.
        rows = linalg.stack_rows(rows, (inside - start).unsqueeze(-2))
    forecast = _pushed(span, Belief(inside, rows))
    comparison = span.compare(forecast)
    seen, misfit = comparison.seen, comparison.seen.innovation
    if span.constraint is not None:
        misfit = misfit + seen.rows[..., count:, :]
        seen = seen._replace(rows=seen.rows[..., :count, :])
        forecast = Belief(forecast.mean, forecast.factor[..., :count, :])
        comparison = comparison._replace(seen=seen, rows=comparison.rows[..., :count, :])
    weights, root, density = _least_squares(misfit + linalg.product(point, seen.rows), seen)
    step = weights - point
    length = step_length(step, linalg.product(step, seen.rows))
    return Linearized(forecast, comparison, density, weights, length, _cost(point, misfit), root)


def _least_squares(target: Tensor, seen: Innovations) -> tuple[Tensor, Tensor, Tensor]:
    if seen.rows.shape[:-2] == target.shape[:-2]:
        transform, density = linalg.triangular_update(target, seen.rows, seen.stiff)
        return transform[..., :1, :], transform[..., 1:, :], density
    gain, weights, root, density = linalg.shared_update(target, seen.rows, seen.stiff)
    return weights if gain is None else linalg.product(weights, gain), root, density


class Kept:
    """One result that steady sensors make the same at every step of a stage."""

    def __init__(self) -> None:
        self._used, self._result = False, None

    def worthwhile(self) -> bool:
        """False at the stage's first step, which may be its only one."""
        used, self._used = self._used, True
        return used

    def result(self, work: Callable[[], Any], tracked: bool) -> Any:
        if tracked:  # A graph serves only one backward pass.
            return work()
        if self._result is None:  # It outlives the block of cycles, so it may rest on no guess.
            self._result = work() if checks.may_read(torch.empty(0)) else checks.Checks().run(work)
        return self._result


class _Gain(NamedTuple):
    """What the analysis does to any whitened innovation."""

    weights: Tensor | None  # (..., p, rows), unless the sensors are many
    root: Tensor
    factor: Tensor
    log_det: Tensor


def by_gain(span: Span, centre: Tensor, rows: Tensor, kept: Kept) -> Fit:
    """The analysis of steady sensors, by a gain that is found once."""
    forecast = Belief(centre, rows)
    comparison = span.compare(forecast)
    innovation, slope = comparison.seen[:2]
    gain = kept.result(partial(_gain, rows, slope), slope.requires_grad)
    if gain.weights is None:
        weights, misfit = linalg.ridge_solve(slope, gain.root, innovation)
    else:
        weights = linalg.product(innovation, gain.weights)
        misfit = innovation - linalg.product(weights, slope)
    belief = Belief(centre + linalg.product(weights, rows).squeeze(-2), gain.factor)
    density = torch.add(gain.log_det, _cost(weights, misfit), alpha=-0.5)
    return Fit(forecast, comparison, density, belief, belief)


def _gain(rows: Tensor, slope: Tensor) -> _Gain:
    root, count, weights = linalg.inverse_root(slope), slope.shape[-1], None
    if count <= _MOST_SENSORS:
        weights = linalg.ridge_solve(slope, root, linalg.identity(count, slope))[0]
    return _Gain(weights, root, linalg.product(root, rows), linalg.log_det(root))


def _compared(span: Span, state: Tensor) -> tuple[Tensor, Comparison]:
    """The end of a run that autograd can follow twice, as it cannot a compiled one."""
    span = span._replace(runs=Runs())
    for number, leg in enumerate(span.legs):
        state = span.run_mean(leg, span.inside(state) if number else state)
    return state, span.compare(Belief(state, state.new_zeros(*[1] * state.ndim, span.size)))


def _predicted(span: Span, state: Tensor) -> Tensor:
    return -_compared(span, state)[1].seen.innovation


def by_adjoint(
    span: Span, background: Background, centre: Tensor, start: Tensor, point: Tensor
) -> Linearized:
    """Solves by conjugate gradients, and takes the background's spread for the forecast's."""
    inside = span.inside(start)
    mean, comparison = _compared(span, inside)
    weights, before, after = solved_by_adjoint(
        partial(_predicted, span), background, comparison.seen.innovation, inside, centre, point
    )
    forecast = Belief(mean, mean.new_zeros(*[1] * mean.ndim, span.size) + background.spread())
    length, density = step_length(weights - point, after - before), -_cost(weights, after) / 2
    return Linearized(forecast, comparison, density, weights, length, _cost(point, before), None)


def sampled_forecast(span: Span, centre: Tensor, sample: Tensor) -> tuple[Belief, Comparison]:
    """The forecast, with the spread that a `sample` of the background's error shows."""
    forecast = _pushed(span, Belief(span.inside(centre), sample))
    return forecast, span.compare(forecast)


def probed(span: Span, background: Background, start: Tensor, count: int, tracked: bool) -> Tensor:
    """A factor of `count` rows, a sample of the analysis's error at the window's end."""
    inside = span.inside(start)
    before, after = sampled_errors(partial(_predicted, span), background, inside, count, tracked)
    if not span.legs:  # B's variance is known, so only the share that is left need be sampled.
        return after * background.calibration(before)
    return _pushed(span, Belief(inside, after * count**-0.5)).factor
