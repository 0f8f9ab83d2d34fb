"""The ensemble transform, which keeps an ensemble centred on its mean."""

from typing import Any

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg.transforms import centred_rotation
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.systems.draws import Draws, Purpose


class Symmetric(AnalysisStep):
    """The ensemble analysis by the symmetric transform, which moves the members least.

    After Bishop, Etherton and Majumdar (2001), and Hunt, Kostelich and Szunyogh (2007).

    Args:
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
    """

    needs_members = True
    spreads = True

    def __init__(self, rotate: bool = False) -> None:
        super().__init__()
        self.rotate = self.squares_members = rotate
        self.keeps_members = not rotate

    def forward(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        if 8 * seen.rows.shape[-1] < belief.rows and not self.rotate:
            shift, columns, density = linalg.symmetric_apply(
                seen.innovation, seen.rows, belief.joined().mT, seen.stiff
            )
            return Analysed(belief.from_columns(shift, columns.mT), density)
        transform, density = linalg.symmetric_update(seen.innovation, seen.rows, seen.stiff)
        transform = rotated(transform, draws) if self.rotate else transform
        return Analysed(belief.updated(transform), density)


def rotated(transform: Tensor, draws: Draws) -> Tensor:
    """A transform (..., 1 + members, members) that also mixes the new members at random."""
    rotation = random_rotation(transform.shape[-1], draws, transform)
    return linalg.stack_rows(transform[..., :1, :], linalg.product(rotation, transform[..., 1:, :]))


def random_rotation(members: int, draws: Draws, like: Tensor) -> Tensor:
    """A uniformly distributed rotation of the vectors that sum to zero."""
    white = draws.normal(Purpose.ROTATION, (members - 1, members - 1), like.dtype)
    return centred_rotation(white)
