"""Gauss-Newton iterations about a static background."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.runtime.memory import require_memory
from torchrrkf.steps.belief import Belief
from torchrrkf.steps.derivatives import SecondDerivatives
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.subsets import chosen
from torchrrkf.steps.window.adjoint import Background
from torchrrkf.steps.window.base import Fit, Span, Windowed
from torchrrkf.steps.window.solvers import (
    Kept,
    Linearized,
    by_adjoint,
    by_gain,
    directly,
    probed,
    sampled_forecast,
)
from torchrrkf.systems.covariances import CovarianceLike, StateDependent, as_covariance, check_size
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.settings import POSITIVE, PerState, StateValues, as_count
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import convert, entries, entry
from torchrrkf.systems.trials import ROLES, Trial
from torchrrkf.warnings import NumericalWarning, SetupWarning, warn

_MOST_DIRECT_ROWS = 256


class _Prepared(NamedTuple):
    background: Background
    rows: Tensor | None  # its root written out; for the adjoint, a sample of it if any
    kept: Kept


class Variational(Windowed):
    """The analysis of `Var3D` and `Var4D`, which describe the arguments.

    The unknowns are weights on the rows of B's root, so B is never inverted and may be singular.
    """

    def __init__(
        self,
        background: CovarianceLike,
        inflation: InflationLike,
        lag: int,
        iterations: int,
        tolerance: float,
        direct: bool | None,
        probes: int,
    ) -> None:
        super().__init__(lag, iterations, tolerance)
        listed = inflation if isinstance(inflation, list | tuple) else [inflation]
        if any(isinstance(v, torch.nn.Module) and not isinstance(v, PerState) for v in listed):
            raise TypeError(
                "a static background takes only a constant inflation: a number, (*batch), "
                "PerState or Learned"
            )
        self.background = background  # type: ignore[assignment]
        self.widening = None if inflation is None else StateValues(inflation, "inflation", POSITIVE)  # type: ignore[arg-type]
        self.probes = as_count(probes, "probes", 0)
        self.asked_direct, self._warned, self._told_of_solver = direct, False, False

    def __setattr__(self, name: str, value: object) -> None:
        if name == "background":
            value = convert(value, name, as_covariance)
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def check(self, system: System) -> None:
        super().check(system)
        rows = 0
        for covariance in entries(self.background):
            fixed = not isinstance(covariance, StateDependent)
            if not (fixed and (root := covariance.root(system.prior.mean))):
                raise ValueError("background must be a fixed covariance, and not zero")
            check_size(covariance, system.size, "background")
            rows = max(rows, root.row_count(system.size))
        direct = rows <= _MOST_DIRECT_ROWS if self.asked_direct is None else self.asked_direct
        self.own_rows, self.uses_autograd = rows if direct else self.probes, not direct
        what = f"direct=True on {rows:,} rows" if direct else f"probes={self.probes:,}"
        like, way_out = system.prior.mean, "pass direct=False" if direct else "take fewer probes"
        needed = 3 * self.own_rows * system.size * like.element_size()
        require_memory(needed, f"{what}, with {system.size:,} states,", way_out, like.device)
        if not direct:
            self._check_adjoint(system, rows)
        if not direct and self.asked_direct is None and not self._told_of_solver:
            self._told_of_solver, variance = True, "the background's own"
            if self.probes:
                variance = f"that of {self.probes} probes, to about {(2 / self.probes) ** 0.5:.0%}"
            warn(
                f"the background's root has {rows:,} rows, so conjugate gradients find the mean. "
                f"The variance is then {variance}, and the likelihood is incomplete. "
                "Pass direct=False to accept that, or direct=True for both at a higher cost",
                NumericalWarning,
            )
        if self.lag and system.has_process_noise and not self._warned:
            self._warned = True
            warn(
                "Var4D takes the model to be perfect within its window, and ignores process_noise. "
                "Let the background stand for the model's error too, or use IEnKS",
                SetupWarning,
            )

    def _check_adjoint(self, system: System, rows: int) -> None:
        way_out = f"Or pass direct=True, which runs all {rows:,} rows of the background's root"
        for role in ("observation", "dynamics")[: 2 if self.lag else 1]:
            if not all(Operator(model).differentiable for model in entries(getattr(system, role))):
                raise ValueError(f"the adjoint needs {role} written in PyTorch. {way_out}")
        if not all(noise.definite for noise in entries(system.observation_noise)):
            raise ValueError(f"the adjoint needs an observation_noise above zero. {way_out}")

    @cached_property
    def second_derivatives(self) -> SecondDerivatives:
        return SecondDerivatives()

    def warm_up(self, trial: Trial) -> None:
        if self.uses_autograd:
            self.second_derivatives.try_out(trial, ROLES if self.lag else ("observation",))

    def prepare(self, system: System, step: int) -> _Prepared:
        like = system.prior.mean
        widening = None if self.widening is None else self.widening(like)
        root = entry(self.background, step).root(like)
        background = Background(root, widening, system.size, not self.second_derivatives.exist)
        if not self.uses_autograd:
            return _Prepared(background, background.rows(), Kept())
        sample = background.sample(self.probes, like) if self.probes else None
        return _Prepared(background, sample, Kept())

    def fit(self, span: Span, anchor: Belief, prepared: _Prepared, draws: Draws) -> Fit:
        (background, rows, kept), centre = prepared, anchor.mean
        steady, sampled = span.steady and not self.lag and kept.worthwhile(), None
        if rows is not None:
            rows = rows[(None,) * (centre.ndim + 1 - rows.ndim)]
            if self.uses_autograd:  # First, so that a gate judges by it.
                sampled = sampled_forecast(span, centre, rows)
            elif steady and span.constraint is None:
                return by_gain(span, centre, rows, kept)

        def solved(point: Tensor) -> Linearized:
            start = centre + background.increment(point).squeeze(-2)
            if rows is None or self.uses_autograd:
                return by_adjoint(span, background, centre, start, point)
            return directly(span, rows, start, point)

        origin = centre.new_zeros(*centre.shape[:-1], 1, background.root.row_count(span.size))
        first = last = solved(origin)
        weights = first.weights
        if not span.linear and self.iterations > 1:
            weights, last = self._iterated(solved, origin, first)
        means = _trajectory(span, centre + background.increment(weights).squeeze(-2))
        factor, tracked = last.forecast.factor, weights.requires_grad
        if last.root is not None:
            factor = linalg.product(last.root, factor)
        elif self.probes:
            errors = partial(probed, span, background, means[0], self.probes, tracked)
            factor = kept.result(errors, tracked) if steady else errors()
        following = anchor._replace(mean=means[min(1, len(span.legs))])
        return Fit(*(sampled or first[:2]), first.density, Belief(means[-1], factor), following)

    def _iterated(
        self, solved: Callable[[Tensor], Linearized], point: Tensor, last: Linearized
    ) -> tuple[Tensor, Linearized]:
        """The final weights, and the last linearization.

        A step that ends above the last two costs is halved (Grippo, Lampariello and Lucidi 1986).
        An experiment that has converged keeps its point. Further iterations then repeat its last
        one, so its result does not depend on the others.
        """
        slack = 1 + torch.finfo(point.dtype).eps ** 0.5
        weights, length, base, cost, ceiling = last.weights, last.length, point, *[last.cost] * 2
        for _ in range(self.iterations - 1):
            if (moving := self.moving(length)) is None:
                return weights, last
            point = weights.where(moving[..., None, None], point)
            last = solved(point)
            worse = last.cost > slack * ceiling
            found: tuple[Tensor, ...] = (last.weights, last.length, point, last.cost)
            found = (*found, torch.maximum(cost, last.cost))
            if not checks.may_read(worse) or worse.any():
                found = chosen(worse, ((base + point) / 2, length / 4, base, cost, ceiling), found)
            weights, length, base, cost, ceiling = found
        self.report(weights - point)
        return weights, last


def _trajectory(span: Span, start: Tensor) -> list[Tensor]:
    """The anchor, and the end of each leg."""
    means = [start]
    for leg in span.legs:
        means.append(span.run_mean(leg, span.inside(means[-1])))
    return means
