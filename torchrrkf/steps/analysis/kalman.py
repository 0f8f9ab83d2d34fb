"""Taking in one observation with the full gain."""

from typing import Any

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import gram
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.modules import linear_kernel


def kalman_update(belief: Belief, seen: Innovations, modes: Tensor | None = None) -> Analysed:
    """The update with the full gain. With `modes`, `seen.rows` are of `modes` times the factor."""
    # The root is upper triangular, so trailing rows with no part in the state stay that way.
    count = belief.rows
    if seen.rows.shape[:-2] == seen.innovation.shape[:-2]:
        plain = modes is None and not seen.stiff and not belief.augmented.blocks()
        if plain and gram.suits(seen.rows, seen.innovation, belief.factor):
            move, factor, density = gram.update_factor(seen.rows, seen.innovation, belief.factor)
            return Analysed(belief.changed(belief.mean + move, factor), density)
        transform, density = linalg.triangular_update(seen.innovation, seen.rows, seen.stiff)
        transform = transform[..., : count + 1, :count]
        transform = transform if modes is None else linalg.product(transform, modes)
        return Analysed(belief.updated(transform), density)
    gain, weights, root, density = linalg.shared_update(seen.innovation, seen.rows, seen.stiff)
    belief = belief if modes is None else belief.mixed(modes)
    if gain is None:
        shift = belief.mixed(weights[..., :count])
    else:
        shift = belief.mixed(gain[..., :count]).mixed(weights)
    return Analysed(belief.mixed(root[..., :count, :count]).moved_by(shift), density)


@linear_kernel
class Kalman(AnalysisStep):
    """The analysis with the full Kalman gain, for any propagation but `Members`.

    It works by QR in the space of the factor's rows, so the work is linear in n, and in p when R is
    diagonal. A triangular factor stays triangular. After Kalman (1960).
    """

    def forward(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        return kalman_update(belief, seen)
