"""What the analyses over a window get, and what they provide.

The window starts at the *anchor*, some steps ago, and ends at the present observation. An analysis
looks for the change of the anchor whose run fits that observation, by Gauss-Newton iterations.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.runtime.memory import require_memory
from torchrrkf.steps.analysis.base import AnalysisStep, Use
from torchrrkf.steps.belief import Belief, Comparison
from torchrrkf.steps.propagation.base import Propagation
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.evaluation import Evaluation
from torchrrkf.systems.settings import as_count
from torchrrkf.systems.system import System
from torchrrkf.warnings import NumericalWarning, warn

_MANY = 5  # Whoever asks for fewer iterations does not expect them to converge.
_BYTES_PER_LEG = 1000  # of Python's objects, however small the state


def _mean_through(model: Evaluation, mean: Tensor) -> Tensor:
    return model.of_state(mean)


def _belief_through(
    propagation: Propagation, model: Evaluation, mean: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor]:
    return propagation.through(model, mean, factor)


class Runs(NamedTuple):
    """One step of the model. These are compiled once, for any lag and any number of iterations."""

    mean: Callable[..., Tensor] = _mean_through
    belief: Callable[..., tuple[Tensor, Tensor]] = _belief_through


class Leg(NamedTuple):
    """One step within the window."""

    model: Evaluation
    active: Tensor | None  # (*batch): false where the window is still too short to hold it


class Span(NamedTuple):
    """The way from the anchor to the present observation."""

    legs: tuple[Leg, ...]
    size: int  # of the state
    propagation: Propagation
    runs: Runs
    constraint: Callable[[Tensor], Tensor] | None  # of states (*batch, count, n)
    compare: Callable[[Belief], Comparison]
    linear: bool  # whether one iteration is exact
    steady: bool  # whether the sensors see a factor as at every other such step of this stage

    def inside(self, mean: Tensor) -> Tensor:
        """`mean` within the constraint."""
        return mean if self.constraint is None else self.constraint(mean.unsqueeze(-2)).squeeze(-2)

    def run_mean(self, leg: Leg, mean: Tensor) -> Tensor:
        image = _same_size(self.runs.mean(leg.model, mean.contiguous()), mean)
        return image if leg.active is None else image.where(leg.active.unsqueeze(-1), mean)

    def run(self, leg: Leg, belief: Belief) -> Belief:
        mean, factor = belief.mean, belief.factor
        if leg.model.operator.linear:  # Experiments may go on sharing their factor.
            mean, factor = self.propagation.through(leg.model, mean, factor)
        else:
            factor = factor.expand(*mean.shape[:-1], -1, -1).contiguous()
            mean, factor = self.runs.belief(self.propagation, leg.model, mean.contiguous(), factor)
        _same_size(mean, belief.mean)
        if leg.active is None:
            return Belief(mean, factor)
        active = leg.active.unsqueeze(-1)
        return Belief(
            mean.where(active, belief.mean), factor.where(active.unsqueeze(-1), belief.factor)
        )


def _same_size(image: Tensor, state: Tensor) -> Tensor:
    if image.shape[-1] != state.shape[-1]:
        raise ValueError(
            f"dynamics maps {state.shape[-1]} states to {image.shape[-1]}, but a filter that works "
            "over a window needs a state of one size"
        )
    return image


class Fit(NamedTuple):
    """The result of an analysis over a window."""

    forecast: Belief  # the present step, before the first iteration
    comparison: Comparison  # of that forecast with the observation
    density: Tensor  # (*batch): as in `Analysed`
    belief: Belief  # the present step, after the last iteration
    anchor: Belief  # that of the next window, which starts one leg later


class Windowed(AnalysisStep):
    """Base of the analyses over a window. A subclass defines `fit`."""

    lag: int
    iterations: int
    tolerance: float
    uses_autograd = False  # Whether it takes its adjoint from there.
    own_rows = 0  # Those of a factor that it brings with it.

    def __init__(self, lag: int, iterations: int, tolerance: float) -> None:
        super().__init__()
        if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
            raise ValueError(f"tolerance must be at least 0 and below 1, not {tolerance!r:.60}")
        require_memory(_BYTES_PER_LEG * lag, f"lag={lag:,}", "shorten it")
        self.lag, self.iterations = lag, as_count(iterations, "iterations")
        self.tolerance = float(tolerance)
        self._told_of_leap: bool = False

    def obstacle(self, use: Use) -> str | None:
        if use is Use.SMOOTHING:
            return "it works over a window, and keeps only the estimate at the window's end"
        return super().obstacle(use)

    def check(self, system: System) -> None:
        if system.cross_covariance is not None:
            raise ValueError("a filter that works over a window takes no cross_covariance")

    def fit(self, span: Span, anchor: Belief, prepared: Any, draws: Draws) -> Fit:
        raise NotImplementedError

    def moving(self, length: Tensor) -> Tensor | None:
        """Which experiments have not converged; None if all are known to have.

        `length` (*batch) is the `step_length` of the last iteration.
        """
        moving = length > max(self.tolerance**2, torch.finfo(length.dtype).eps)
        return None if checks.may_read(moving) and not moving.any() else moving

    def report(self, step: Tensor) -> None:
        """Warns, once, if the weights' `step` in the last of many iterations was still a leap."""
        if self._told_of_leap or self.iterations < _MANY:
            return
        leaps = step.detach().abs() > 0.5
        if not checks.holds(~leaps, "settled") and leaps.any():
            self._told_of_leap = True
            warn(
                f"at some step {self.iterations} iterations have not converged: the last still "
                "moved the estimate by over half the forecast's spread, so it may be far from the "
                "best fit. Allow more iterations, shorten the lag, or take data more often",
                NumericalWarning,
            )


def step_length(step: Tensor, seen_step: Tensor) -> Tensor:
    """The mean square (*batch) of a step, in standard deviations of the analysis.

    `step` (*batch, 1, rows) is that of the weights, and `seen_step` that of the whitened H(x).
    """
    return torch.cat([step, seen_step], -1).detach().square().sum((-2, -1)) / step.shape[-1]
