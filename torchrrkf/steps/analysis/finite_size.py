"""The ensemble transform that finds its own inflation."""

from typing import Any

from torchrrkf import linalg
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.analysis.symmetric import rotated
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.systems.draws import Draws


class FiniteSize(AnalysisStep):
    """`Symmetric`, after the inflation of the forecast that its sampling error makes most likely.

    The log density is that of the forecast as it came, since the inflation has seen the data. After
    Bocquet (2011), and Bocquet, Raanes and Hannart (2015).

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
        transform, density = linalg.finite_size_update(seen.innovation, seen.rows, seen.stiff)
        transform = rotated(transform, draws) if self.rotate else transform
        return Analysed(belief.updated(transform), density)
