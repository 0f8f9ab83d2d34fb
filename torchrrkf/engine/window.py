"""The cycle of the filters that work over a window: `IEnKS`, and the variational ones.

Their analysis runs the model itself, from an anchor `lag` steps back. Each observation is taken in
once, at the window's end, and the window then slides by one step. With a lag of 1 the anchor is
the last estimate; a longer one is carried as a `PastWindow`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.engine.cycle import Assimilated, Carry, Loss, Outcome, Stage, conclude
from torchrrkf.engine.method import Method
from torchrrkf.engine.observing import compare, gathered
from torchrrkf.engine.step_data import Data
from torchrrkf.steps.analysis.base import Analysed
from torchrrkf.steps.belief import Belief, Comparison
from torchrrkf.steps.extras import packed, unpacked
from torchrrkf.steps.inflation.base import spread_ratio
from torchrrkf.steps.propagation.base import OfEnsemble
from torchrrkf.steps.window.base import Leg, Runs, Span, Windowed
from torchrrkf.systems.draws import Draws


class PastWindow(NamedTuple):
    """The legs before the coming one, oldest first. Each experiment's window grows to the lag."""

    estimate: Tensor  # (*batch, n): the mean that it belongs to
    active: Tensor  # (*batch, lag − 1)
    mean: Tensor  # (*batch, width): the anchor; then, for members, each leg's process noise
    factor: Tensor  # (*batch, rows, width)
    inputs: Tensor | None  # (*batch, lag − 1, m)


def windowed_cycle(
    method: Method, carry: Carry, data: Data, stage: Stage, detailed: bool, runs: Runs | None = None
) -> Outcome:
    analysis = _analysis(method)
    if analysis.uses_autograd and not analysis.own_rows and method.gate is not None:
        raise ValueError("a gate needs the forecast's variance: give probes, or direct=True")
    if analysis.uses_autograd and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            carry, data, stage = _copied((carry, data, stage))
            return windowed_cycle(method, carry, data, stage, detailed, runs)
    draws, belief = Draws(data.keys, data.step), carry.belief
    if not method.has_members:  # The spread comes from the background.
        belief = Belief(belief.mean, belief.mean.unsqueeze(-2)[..., :0, :])
    elif not method.linear and (stage.transition is None or analysis.lag <= 1):
        belief = gathered(method, belief)  # A longer window has an anchor of its own.
    span = Span(
        (),
        belief.mean.shape[-1],
        method.propagation,
        runs or Runs(),
        partial(_constrained, method) if method.rules else None,
        _Comparer(method, data, stage),
        stage.measurement.observation.linear,
        _steady(method, data, stage),
    )
    anchor, window = belief, None
    if stage.transition is not None:
        if analysis.lag > 1:
            window = _resumed(method, unpacked(PastWindow, carry.extras), belief, data)
            anchor = Belief(window.mean, window.factor)
        span, anchor = _extended(method, span, window, anchor, belief, data, stage, draws)
    fit = analysis.fit(span, anchor, stage.prepared, draws)
    belief, anchor = fit.belief, fit.anchor
    if data.replacements is not None:  # A model's own batched parameter may be what failed.
        belief, anchor = (
            belief.replaced_by(data.replacements),
            anchor.replaced_by(data.replacements),
        )
    loss = Loss(torch.ones_like(carry.memory), None)
    found = Assimilated(fit.forecast, fit.comparison, Analysed(belief, fit.density), loss)
    outcome, inflated = conclude(method, carry, data, stage, found, detailed)
    if analysis.lag <= 1:
        return outcome
    after = outcome.carry
    if window is None:
        window = _opened(method, after.belief)
    else:
        if method.inflation is not None:
            anchor = _widened(anchor, belief.factor, inflated)
        window = _slid(window, anchor, data)
    window = window._replace(estimate=after.belief.mean)
    return outcome._replace(carry=after._replace(extras=after.extras | packed(window)))


def compiled_window(compiled: Callable[[Any], Any]) -> Callable[..., Outcome]:
    """`windowed_cycle` on a compiled model. One that never runs it twice is compiled whole."""
    whole, runs = compiled(windowed_cycle), Runs(*map(compiled, Runs()))

    def advance(method: Method, carry: Carry, data: Data, stage: Stage, detailed: bool) -> Outcome:
        analysis = _analysis(method)
        if analysis.lag or analysis.uses_autograd or not stage.measurement.observation.linear:
            return windowed_cycle(method, carry, data, stage, detailed, runs)
        return whole(method, carry, data, stage, detailed, None)

    return advance


class _Comparer:
    """Compares runs with the observation. The gate's verdict on the first then stands."""

    def __init__(self, method: Method, data: Data, stage: Stage) -> None:
        self.method, self.data, self.stage, self.first = method, data, stage, True

    def __call__(self, belief: Belief) -> Comparison:
        data, stage = self.data, self.stage
        found = compare(self.method, belief, data, stage.measurement, stage.stiff, self.first)
        if found.rejected is not None:
            present = data.observation.present
            present = ~found.rejected if present is None else present & ~found.rejected
            self.data = data._replace(observation=data.observation._replace(present=present))
        self.first = False
        return found


def _analysis(method: Method) -> Windowed:
    assert method.window is not None
    return method.window


def _steady(method: Method, data: Data, stage: Stage) -> bool:
    sensors = stage.measurement.observation
    fixed = sensors.linear and sensors.pure and not sensors.linear_takes_step
    plain = not (stage.stiff or stage.measurement.exact or torch.compiler.is_compiling())
    return fixed and plain and data.observation.present is None and method.gate is None


def _constrained(method: Method, states: Tensor) -> Tensor:
    return method.constrain(states.movedim(-2, 0).clone()).movedim(0, -2).clone()


def _noisy(method: Method) -> bool:
    return method.has_members and method.system.has_process_noise


def _opened(method: Method, belief: Belief) -> PastWindow:
    """A window that starts at `belief`, and has no legs yet."""
    mean, legs = belief.mean, (_analysis(method).lag or 1) - 1
    factor = belief.factor if method.has_members else belief.factor[..., :0, :]
    noise = (0, legs * mean.shape[-1] if _noisy(method) else 0)
    factor = factor.expand(*mean.shape[:-1], -1, -1)
    active = mean.new_zeros(*mean.shape[:-1], legs, dtype=torch.bool)
    start, factor = (torch.nn.functional.pad(part, noise) for part in (mean, factor))
    return PastWindow(mean, active, start, factor, None)


def _resumed(method: Method, window: PastWindow | None, belief: Belief, data: Data) -> PastWindow:
    """The carried window; or a new one, where another filter or the user has made the state."""
    new = _opened(method, belief)
    if window is None or any(a.shape != b.shape for a, b in zip(window[:4], new[:4], strict=True)):
        window = new
    own = (window.estimate == belief.mean).all(-1, keepdim=True)
    inputs = window.inputs
    if inputs is None and data.previous_inputs is not None:
        inputs = belief.mean.new_zeros(*window.active.shape, data.previous_inputs.shape[-1])
    mean, factor = window.mean.where(own, new.mean), window.factor.where(own[..., None], new.factor)
    return PastWindow(belief.mean, window.active & own, mean, factor, inputs)


def _extended(
    method: Method,
    span: Span,
    window: PastWindow | None,
    anchor: Belief,
    belief: Belief,
    data: Data,
    stage: Stage,
    draws: Draws,
) -> tuple[Span, Belief]:
    """The legs up to the present step, and the anchor with the newest one's noise."""
    assert stage.transition is not None
    rules = (span.constraint, None) if method.has_members else (None, method.bounds)
    latest, legs = data.previous_inputs, []
    if window is not None and latest is not None:
        latest = latest.expand(*belief.mean.shape[:-1], -1).contiguous()
    for number, transition in enumerate(stage.earlier):
        assert window is not None
        active, inputs = window.active[..., number], None
        if window.inputs is not None:  # An idle leg is run too, so it needs a valid input.
            inputs = window.inputs[..., number, :]
            inputs = inputs.where(active.unsqueeze(-1), inputs if latest is None else latest)
        step = (data.step - (len(stage.earlier) + 1 - number)).clamp(min=0)
        legs.append(Leg(transition.at(step, inputs, *rules)[0], active))
    model, noise = stage.transition.at(data.step - 1, latest, *rules)
    legs.append(Leg(model, None))
    if not _analysis(method).lag:
        return span, anchor._replace(mean=span.run_mean(legs[0], anchor.mean))
    if _noisy(method):
        assert isinstance(method.propagation, OfEnsemble)
        rows = method.propagation.drawn(noise, belief, draws)
        mean = torch.nn.functional.pad(anchor.mean, (0, span.size))
        anchor = Belief(mean, linalg.stack_columns(anchor.factor, rows))
    linear = span.linear and all(leg.model.operator.linear for leg in legs)
    return span._replace(legs=tuple(legs), linear=linear), anchor


def _widened(anchor: Belief, before: Tensor, after: Tensor) -> Belief:
    """Widens each state of the anchor, and its noises, as the inflation did the estimate."""
    old, new = (linalg.column_squares(rows) for rows in (before, after))
    ratio = spread_ratio(new, old).tile(anchor.mean.shape[-1] // old.shape[-1])
    return anchor._replace(factor=anchor.factor * ratio.unsqueeze(-2))


def _slid(window: PastWindow, anchor: Belief, data: Data) -> PastWindow:
    active = torch.nn.functional.pad(window.active[..., 1:], (0, 1), value=True)
    inputs, latest = window.inputs, data.previous_inputs
    if inputs is not None:
        newest = torch.zeros_like(inputs[..., 0, :]) if latest is None else latest
        inputs = linalg.stack_rows(inputs[..., 1:, :], newest.unsqueeze(-2))
    return PastWindow(window.estimate, active, anchor.mean, anchor.factor, inputs)


def _copied(value: Any) -> Any:
    """With tensors that autograd may keep, as it may not those of inference mode."""
    if isinstance(value, tuple):
        parts = [_copied(part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
