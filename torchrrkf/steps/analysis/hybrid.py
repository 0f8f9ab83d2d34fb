"""A blend of an ensemble's covariance with a static one (Hamill and Snyder 2000)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime.memory import require_memory
from torchrrkf.steps.analysis.base import Analysed, Analysis
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.belief import Belief, Observed
from torchrrkf.steps.localization.nearby import Nearby
from torchrrkf.systems.covariances import CovarianceLike, StateDependent, as_covariance, check_size
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import FRACTION, Setting, Value
from torchrrkf.systems.system import System
from torchrrkf.systems.trials import Trial, without_trace


class Hybrid(Analysis):
    """An ensemble analysis whose mean takes the gain of (1 − weight) P + weight B.

    P is the ensemble's covariance, times the taper if there is one. The anomalies are those of
    `analysis` alone, and so is the reported variance. It forms p × n and p × p matrices, and
    differentiates the observation. After Wang, Hamill, Whitaker and Bishop (2007).

    Args:
        analysis: One for `Members`, such as `Symmetric` or `Local`.
        background: B: a number for a multiple of I, `Diagonal`, `Dense`, `LowRank` or a grid's
            covariance.
        weight: B's share, from 0 to 1: a number, `(*batch)` or `Learned`.
    """

    needs_members = True
    needs_slope = True
    no_smoother = "a static background says nothing of how the past goes with the present"

    def __init__(self, analysis: Analysis, background: CovarianceLike, weight: Value = 0.5) -> None:
        super().__init__()
        if not (isinstance(analysis, Analysis) and analysis.needs_members) or analysis.no_smoother:
            raise ValueError("a hybrid needs an ensemble analysis with the Kalman gain")
        self.analysis, self.background = analysis, background
        self.weight = Setting(weight, "background_weight", domain=FRACTION)
        self.local, self.squares_members = analysis.local, analysis.squares_members
        self.keeps_members = analysis.keeps_members

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_covariance(value, name) if name == "background" else value)

    def check(self, system: System) -> None:
        background: Any = self.background
        if isinstance(background, StateDependent) or background.zero:
            raise ValueError("background must be a fixed covariance, and not zero")
        check_size(background, system.size, "background")
        if system.cross_covariance is not None:
            raise ValueError("a hybrid takes no cross_covariance")
        self.analysis.lists_nearby = True
        self.analysis.check(system)

    @torch.no_grad()
    def warm_up(self, trial: Trial) -> None:
        model, state = trial.model("observation"), trial.states(1).squeeze(0)
        with without_trace():
            image = model.of_state(state)
            size, count = state.shape[-1], image.shape[-1]
            needed = 4 * image.numel() * (size + count) * state.element_size()
            what = f"a background of {size:,} states seen by {count:,} sensors"
            require_memory(needed, what, "thin the sensors", state.device)
            usable = model.operator.differentiable
            if usable and model.operator.runs_users_code and not state.is_meta:
                usable = bool(model.jacobian(state, count).any())
        if not usable:
            raise ValueError(
                "a background needs the observation's derivative, and it has none or it is zero: "
                "write it in PyTorch, and do not detach the state"
            )

    def prepare(self, system: System, step: int) -> tuple[Any, Root]:
        background: Any = self.background
        return self.analysis.prepare(system, step), background.root(system.prior.mean)

    def nearby(
        self, prepared: Any, seen: Observed, step: Tensor, size: int, each: int
    ) -> Iterator[Nearby]:
        return self.analysis.nearby(prepared[0], seen, step, size, each)

    def forward(
        self, belief: Belief, seen: Observed, prepared: tuple[Any, Root], draws: Draws
    ) -> Analysed:
        (own, root), size = prepared, belief.mean.shape[-1]
        assert seen.slope is not None
        weight, static = self.weight(belief.mean)[..., None, None], root.overlaps(seen.slope)
        sampled = linalg.product(seen.rows.mT, seen.rows)
        if isinstance(self.analysis, Local):
            sampled = sampled * self.analysis.between_sensors(own, draws.step)
        covariance = (1 - weight) * sampled + weight * linalg.product(static, static.mT)
        lower, failed = torch.linalg.cholesky_ex(
            covariance + linalg.identity(sampled.shape[-1], sampled)
        )
        lower = lower.where(failed[..., None, None] == 0, torch.nan)
        white = torch.linalg.solve_triangular(lower, seen.innovation.mT, upper=False)
        pull = torch.linalg.solve_triangular(lower.mT, white, upper=True).mT
        shift = (1 - weight) * self._sampled_shift(belief.factor, pull, seen, own, draws.step)
        shift = shift + weight * root.colour(linalg.product(pull, static), size)
        density = -linalg.log_det(lower) - white.square().sum((-2, -1)) / 2
        result, _, reached = self.analysis(belief, seen, own, draws)
        return Analysed(result._replace(mean=belief.mean + shift.squeeze(-2)), density, reached)

    def _sampled_shift(
        self, factor: Tensor, pull: Tensor, seen: Observed, own: Any, step: Tensor
    ) -> Tensor:
        """`pull` (*batch, 1, p) times the tapered covariance of the sensors with the states."""
        if not self.local:
            return linalg.product(linalg.product(pull, seen.rows.mT), factor)
        pulled, parts = seen.rows * pull, []
        for near in self.analysis.nearby(own, seen, step, factor.shape[-1], pull.numel()):
            terms = linalg.product(factor[..., near.states].mT, pulled)
            terms = terms.gather(-1, near.sensors.expand(*terms.shape[:-2], -1, -1))
            parts.append((terms * near.weights).sum(-1))
        return torch.cat(parts, -1).unsqueeze(-2)


def with_background(analysis: Analysis, background: CovarianceLike, weight: Value) -> Analysis:
    """`analysis`, or its `Hybrid` if there is a background."""
    return analysis if background is None else Hybrid(analysis, background, weight)
