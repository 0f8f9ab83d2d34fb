"""The deterministic ensemble analysis of Sakov and Oke (2008)."""

from typing import Any

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.local_plain import Solver, Tapered
from torchrrkf.steps.analysis.symmetric import rotated
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.systems.draws import Draws


class HalfGain(AnalysisStep):
    """The ensemble analysis that moves the mean by the Kalman gain K, and the anomalies by K / 2.

    The covariance exceeds Kalman's by K C P Cᵀ Kᵀ / 4. After Sakov and Oke (2008).

    Args:
        rotate: Whether to mix the members at random afterwards, keeping mean and covariance.
    """

    needs_members = True
    spreads = True
    squares_members = True

    def __init__(self, rotate: bool = False) -> None:
        super().__init__()
        self.rotate, self.keeps_members = rotate, not rotate

    def forward(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        transform, density = linalg.half_gain_update(seen.innovation, seen.rows, seen.stiff)
        transform = rotated(transform, draws) if self.rotate else transform
        return Analysed(belief.updated(transform), density)


class LocalHalfGain(Local):
    """`HalfGain` at each place (Sakov and Bertino 2011), with the arguments of `Local`."""

    def _solver(self, seen: Innovations, draws: Draws) -> Solver:
        def solve(near: Tapered, columns: Tensor) -> tuple[Tensor, Tensor]:
            transform, _ = linalg.half_gain_update(near.innovation, near.rows, seen.stiff)
            moved = linalg.product(columns, transform.mT)
            return moved[..., 0], moved[..., 1:]

        return solve
