"""The spatially localized update (Barrero, Bernstein and De Moor)."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep, Use
from torchrrkf.steps.analysis.kalman import kalman_update
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.localization.injection import Confinement, InjectionLike, Projector, WeightLike
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.system import System

NOT_OPTIMAL = "a gain confined to Γ leaves errors that are correlated with past data"


class Confined(AnalysisStep):
    """The best gain within the range of Γ, and the true covariance of its error.

    It doubles the factor's rows, so a truncation must follow in the cycle. After Barrero, Bernstein
    and De Moor.

    Args:
        injection: Γ's independent columns as rows `(count, n)`, or `GaussianBumps` or
            `StateSubset`.
        weight: M, the norm in which the error is least: `(n, n)`, or any form of covariance. By
            default I.
    """

    def __init__(self, injection: InjectionLike, weight: WeightLike = None) -> None:
        super().__init__()
        self.confinement = Confinement(injection, weight)

    def obstacle(self, use: Use) -> str | None:
        return NOT_OPTIMAL

    def check(self, system: System) -> None:
        self.prepare(system, 0).project(system.prior.mean.unsqueeze(-2))

    def prepare(self, system: System, step: int) -> Projector:
        return self.confinement.projector(system.prior.mean, step)

    def forward(
        self, belief: Belief, seen: Innovations, prepared: Projector, draws: Draws
    ) -> Analysed:
        centred = Belief(torch.zeros_like(belief.mean), belief.factor)
        full, density, _ = kalman_update(centred, seen)
        increment = prepared.project(full.mean.unsqueeze(-2))
        # `gained` is a factor of the variance that the full gain would remove. What lies outside
        # Γ's range stays.
        gained = linalg.product(_gained(seen)[..., : belief.rows], belief.factor)
        factor = linalg.stack_rows(full.factor, gained - prepared.project(gained))
        result = Belief(belief.mean + increment.squeeze(-2), factor)
        return Analysed(result, density, prepared.reached)


def _gained(seen: Innovations) -> Tensor:
    """A root of I − (I + rows rowsᵀ)⁻¹."""
    if seen.stiff:
        white = linalg.solve_stiff(seen.rows, seen.rows).white
        return linalg.cholesky_rows(white.mT)
    sensors = seen.rows.mT
    if sensors.shape[-2] > sensors.shape[-1]:
        sensors = linalg.cholesky_rows(sensors)
    return linalg.product(linalg.inverse_root(sensors), sensors)
