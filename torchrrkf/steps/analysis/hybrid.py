"""A blend of an ensemble's covariance with a static one (Hamill and Snyder 2000)."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg.serial import paired_dots
from torchrrkf.runtime.memory import require_memory
from torchrrkf.steps.analysis.base import (
    Analysed,
    AnalysisStep,
    Demands,
    Use,
    announce,
    is_localized,
)
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.open import EnsembleAnalysis, WrappedAnalysis
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.conjugate import Goal, Implicit, Map, conjugate_gradients
from torchrrkf.steps.derivatives import SecondDerivatives
from torchrrkf.steps.localization.nearby import Nearby
from torchrrkf.systems.covariances import CovarianceLike, StateDependent, as_covariance, check_size
from torchrrkf.systems.draws import Draws, fixed_normal
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import FRACTION, Setting, Value
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries
from torchrrkf.systems.trials import Trial, without_trace
from torchrrkf.warnings import NumericalWarning, warn

_MOST_DIRECT = 2**23  # numbers in the matrices of one experiment
_ITERATE = "thin the sensors, or set filt.analysis.direct = False"


class Hybrid(WrappedAnalysis):
    """An ensemble analysis whose mean takes the gain of (1 − weight) P + weight B.

    P is the ensemble's covariance, times the taper if there is one. The anomalies are those of
    `analysis` alone, and so is the reported variance. It differentiates the observation. After
    Wang, Hamill, Whitaker and Bishop (2007).

    Args:
        analysis: One for `Members`, such as `Symmetric` or `Local`.
        background: B: a number for a multiple of I, `Diagonal`, `Dense`, `LowRank` or a grid's
            covariance.
        weight: B's share, from 0 to 1: a number, `(*batch)` or `Learned`.
        direct: Whether to form p × n and p × p matrices. If not, conjugate gradients find the same
            mean at a cost linear in n and p, and the likelihood is that of `analysis` alone. By
            default it is direct while p (n + p) is at most 2²³, and warns beyond that.
    """

    def __init__(
        self,
        analysis: AnalysisStep,
        background: CovarianceLike,
        weight: Value = 0.5,
        direct: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(analysis, EnsembleAnalysis) or analysis.obstacle(Use.SMOOTHING):
            raise ValueError("a hybrid needs an ensemble analysis with the Kalman gain")
        self.analysis, self.background = analysis, background
        self.weight = Setting(weight, "background_weight", domain=FRACTION)
        self.direct, self._warned, self._local = direct, False, is_localized(analysis)

    def obstacle(self, use: Use) -> str | None:
        if use is Use.SMOOTHING:
            return "a static background says nothing of how the past goes with the present"
        return super().obstacle(use)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_covariance(value, name) if name == "background" else value)

    def check(self, system: System) -> None:
        background: Any = self.background
        if isinstance(background, StateDependent) or background.zero:
            raise ValueError("background must be a fixed covariance, and not zero")
        check_size(background, system.size, "background")
        if system.cross_covariance is not None:
            raise ValueError("a hybrid takes no cross_covariance")
        announce(self.analysis, Demands(nearby=True))
        self.analysis.check(system)

    @cached_property
    def second_derivatives(self) -> SecondDerivatives:
        return SecondDerivatives()

    @torch.no_grad()
    def warm_up(self, trial: Trial) -> None:
        model, state = trial.model("observation"), trial.states(1).squeeze(0)
        with without_trace():
            image = model.of_state(state)
            self._check_solver(trial.system, image.shape[-1], state)
            usable = model.operator.differentiable
            if usable and model.operator.runs_users_code and not state.is_meta:
                pull = torch.func.vjp(model.of_state, state)[1]
                usable = bool(pull(fixed_normal(image.shape, image))[0].any())
        if not usable:
            raise ValueError(
                "a background needs the observation's derivative, and it has none or it is zero: "
                "write it in PyTorch, and do not detach the state"
            )
        if not self._is_direct(trial.system.size, image.shape[-1]):
            self.second_derivatives.try_out(trial, ("observation",))

    def _is_direct(self, size: int, count: int) -> bool:
        return count * (size + count) <= _MOST_DIRECT if self.direct is None else self.direct

    def _check_solver(self, system: System, count: int, state: Tensor) -> None:
        what = f"a background of {system.size:,} states seen by {count:,} sensors"
        if self._is_direct(system.size, count):
            needed = 4 * count * (system.size + count) * state[..., 0].nbytes
            require_memory(needed, what, _ITERATE, state.device)
        elif not all(noise.definite for noise in entries(system.observation_noise)):
            raise ValueError(f"{what} takes iterations, which need an observation_noise above zero")
        elif self.direct is None and not self._warned:
            self._warned = True
            warn(
                f"{what} is solved by conjugate gradients, so the likelihood is the ensemble's "
                "alone, and cannot choose the background or its weight. Set filt.analysis.direct "
                "to False to accept that, or to True for the blend's likelihood at a higher cost",
                NumericalWarning,
            )

    def prepare(self, system: System, step: int) -> tuple[Any, Root]:
        background: Any = self.background
        return self.analysis.prepare(system, step), background.root(system.prior.mean)

    def unscored(self, prepared: tuple[Any, Root]) -> tuple[Any, Root]:
        return self.analysis.unscored(prepared[0]), prepared[1]

    def nearby(
        self, prepared: Any, seen: Innovations, step: Tensor, size: int, each: int
    ) -> Iterator[Nearby]:
        return self.analysis.nearby(prepared[0], seen, step, size, each)

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: tuple[Any, Root], draws: Draws
    ) -> Analysed:
        if seen.misfit is None or seen.misfit.images_given:
            raise ValueError("a background needs the observation itself, and takes no predicted=")
        (own, root), size = prepared, belief.mean.shape[-1]
        weight = self.weight(belief.mean)[..., None, None]
        direct = self._is_direct(size, seen.rows.shape[-1])
        own = self.analysis.unscored(own) if direct else own
        result, density, reached = self.analysis.analyse(belief, seen, own, draws)
        if direct:
            pull, static, density = self._factorized(
                belief.mean, seen, own, root, weight, draws.step
            )
        else:
            solve: Any = self._iterated
            solve = torch.compiler.disable(solve) if torch.compiler.is_compiling() else solve
            pull, static = solve(belief.mean, seen, own, root, weight, draws.step)
        shift = (1 - weight) * self._sampled_shift(belief.factor, pull, seen, own, draws.step)
        shift = shift + weight * root.colour(static, size)
        return Analysed(result._replace(mean=belief.mean + shift.squeeze(-2)), density, reached)

    def _factorized(
        self, mean: Tensor, seen: Innovations, own: Any, root: Root, weight: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The innovation over its covariance, the weights of that on B's rows, and the density."""
        assert seen.misfit is not None
        static = root.overlaps(seen.misfit.jacobian(mean))
        sampled = linalg.product(seen.rows.mT, seen.rows)
        if isinstance(self.analysis, Local):
            sampled = sampled * self.analysis.between_sensors(own, step)
        covariance = (1 - weight) * sampled + weight * linalg.product(static, static.mT)
        lower, failed = torch.linalg.cholesky_ex(
            covariance + linalg.identity(sampled.shape[-1], sampled)
        )
        lower = lower.where(failed[..., None, None] == 0, torch.nan)
        white = torch.linalg.solve_triangular(lower, seen.innovation.mT, upper=False)
        pull = torch.linalg.solve_triangular(lower.mT, white, upper=True).mT
        density = -linalg.log_det(lower) - white.square().sum((-2, -1)) / 2
        return pull, linalg.product(pull, static), density

    def _iterated(
        self, mean: Tensor, seen: Innovations, own: Any, root: Root, weight: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The first two results of `_factorized`, by products with single rows."""
        assert seen.misfit is not None
        size, spread = mean.shape[-1], None
        if not self.second_derivatives.exist:
            spread = linalg.sqrt_or_zero(root.variance(size))
        tangent, adjoint = seen.misfit.products(
            mean, None if spread is None else spread[..., None, :]
        )
        sampled = self._times_sampled(seen.rows, own, step)

        def times_covariance(row: Tensor) -> Tensor:
            static = tangent(root.colour(root.overlaps(adjoint(row)), size))
            return row + (1 - weight) * sampled(row) + weight * static

        goal = Goal(torch.finfo(weight.dtype).eps ** 1.5, 0.0)
        with torch.no_grad():
            pull = conjugate_gradients(times_covariance, seen.innovation, goal)
        if torch.is_grad_enabled():
            residual = seen.innovation - times_covariance(pull)
            pull = pull + Implicit.apply(residual, times_covariance, goal.precision)
        return pull, root.overlaps(adjoint(pull))

    def _times_sampled(self, rows: Tensor, own: Any, step: Tensor) -> Map:
        """Multiplies a row by the ensemble's tapered covariance between the sensors."""
        if not isinstance(self.analysis, Local):
            return lambda row: linalg.product(linalg.product(row, rows.mT), rows)
        table, taper = self.analysis.sensor_pairs(own, step)
        variances = rows.square().sum(-2, keepdim=True)
        if self.analysis.backwards:
            table, taper = len(table) - 1 - table.flip(0), taper.flip(-2)
        # The table lists each pair once.
        half, others = (taper * paired_dots(rows.mT, rows.mT, table)).unsqueeze(-3), table.flatten()

        def times(row: Tensor) -> Tensor:
            taken = (half * row.index_select(-1, others).unflatten(-1, table.shape)).sum(-1)
            given = (half * row.unsqueeze(-1)).flatten(-2)
            return (variances * row + taken).index_add(-1, others, given)

        return times

    def _sampled_shift(
        self, factor: Tensor, pull: Tensor, seen: Innovations, own: Any, step: Tensor
    ) -> Tensor:
        """`pull` (*batch, 1, p) times the tapered covariance of the sensors with the states."""
        if not self._local:
            return linalg.product(linalg.product(pull, seen.rows.mT), factor)
        pulled, parts = (seen.rows * pull).mT.contiguous(), []
        for near in self.analysis.nearby(
            own, seen, step, factor.shape[-1], pulled[..., 0, :].numel()
        ):
            terms = paired_dots(factor[..., near.states].mT, pulled, near.sensors)
            parts.append((terms * near.weights).sum(-1))
        return torch.cat(parts, -1).unsqueeze(-2)


def with_background(
    analysis: AnalysisStep, background: CovarianceLike, weight: Value
) -> AnalysisStep:
    """`analysis`, or its `Hybrid` if there is a background."""
    return analysis if background is None else Hybrid(analysis, background, weight)
