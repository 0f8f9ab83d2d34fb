"""Taking in one observation with the full gain."""

from typing import Any

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.belief import Belief, Observed, Part
from torchrrkf.steps.eigen_truncation import Leading
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.operators import Linear, Select
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry


class Analysis(Part):
    """Base of analyses.

    `forward` returns the new belief and the log density of the whitened innovation, less its
    constant. `prepared` is the result of `prepare`.
    """

    needs_members = False
    squares_members = False  # Whether it forms members × members matrices even for few sensors.
    no_smoother: str | None = None  # Why smoothing has no meaning, if it has none.

    def forward(
        self, belief: Belief, seen: Observed, prepared: Any, draws: Draws
    ) -> tuple[Belief, Tensor]:
        raise NotImplementedError


def kalman_update(
    belief: Belief, seen: Observed, modes: Tensor | None = None
) -> tuple[Belief, Tensor]:
    """The update with the full gain. With `modes`, `seen.rows` are of `modes` times the factor."""
    # The root is upper triangular, so trailing rows with no part in the state stay that way.
    count = belief.rows
    if seen.rows.shape[:-2] == seen.innovation.shape[:-2]:
        transform, density = linalg.triangular_update(seen.innovation, seen.rows)
        transform = transform[..., : count + 1, :count]
        return belief.updated(
            transform if modes is None else linalg.product(transform, modes)
        ), density
    gain, weights, root, density = linalg.shared_update(seen.innovation, seen.rows)
    belief = belief if modes is None else belief.mixed(modes)
    if gain is None:
        shift = belief.mixed(weights[..., :count])
    else:
        shift = belief.mixed(gain[..., :count]).mixed(weights)
    return belief.mixed(root[..., :count, :count]).moved_by(shift), density


class Kalman(Analysis):
    """The Kalman update, by QR in the space of the rows. A triangular factor stays triangular."""

    def forward(
        self, belief: Belief, seen: Observed, prepared: Any, draws: Draws
    ) -> tuple[Belief, Tensor]:
        return kalman_update(belief, seen)


class Modal(Analysis):
    """The Kalman update with the best-observed directions first, for `truncation` to keep.

    After Gillijns, Bernstein and De Moor (2006). Directions that no sensor sees follow in order of
    variance: those that are kept, and with `sort_dropped` the others too.
    """

    def __init__(self, truncation: Leading, sort_dropped: bool = False) -> None:
        super().__init__()
        self.sort_dropped = sort_dropped
        self.rank, self.scaled = truncation.rank, truncation.scaled

    def forward(
        self, belief: Belief, seen: Observed, prepared: Any, draws: Draws
    ) -> tuple[Belief, Tensor]:
        rows, rest = seen.rows[..., : belief.rows, :], seen.rows[..., belief.rows :, :]
        values, modes = linalg.eigen(linalg.product(rows, rows.mT))
        if belief.rows > self.rank:
            unseen = values <= 8 * belief.rows * torch.finfo(rows.dtype).eps * values[..., :1]
            last = belief.rows if self.sort_dropped else self.rank
            modes = self._by_variance(modes, unseen & unseen[..., last - 1 : last], belief.factor)
        turned = seen._replace(rows=linalg.stack_rows(linalg.product(modes, rows), rest))
        return kalman_update(belief, turned, modes)

    def _by_variance(self, modes: Tensor, unseen: Tensor, factor: Tensor) -> Tensor:
        hidden = modes * unseen.unsqueeze(-1)
        gram = linalg.sandwich(hidden.mT, linalg.gram_if_any(self.scaled(factor), unseen))
        total = gram.detach().abs().sum((-2, -1), keepdim=True)
        # Eigenvalues above 1, in falling order, hold the observed modes in their places.
        places = torch.arange(modes.shape[-1] + 1, 1, -1, device=modes.device) * ~unseen
        _, turn = linalg.eigen(linalg.divide_or_zero(gram, total) + torch.diag_embed(places))
        return linalg.with_fixed_signs(linalg.product(turn, modes))


class Substitution(Analysis):
    """Makes the smallest change to the mean that reproduces the observation."""

    no_smoother = "direct substitution carries no covariance"

    def check(self, system: System) -> None:
        if not all(isinstance(model, Linear | Select) for model in entries(system.observation)):
            raise ValueError("direct substitution needs an observation that is Linear or Select")

    def prepare(self, system: System, step: int) -> tuple[Tensor, Tensor]:
        model, like = entry(system.observation, step), system.prior.mean
        if isinstance(model, Linear):
            matrix = model.matrix(like)
        else:
            matrix = like.new_zeros(len(model.indices), system.size)
            matrix = matrix.scatter(-1, model.indices.unsqueeze(-1), 1.0)
        return matrix, torch.linalg.pinv(matrix).mT

    def forward(
        self, belief: Belief, seen: Observed, prepared: tuple[Tensor, Tensor], draws: Draws
    ) -> tuple[Belief, Tensor]:
        matrix, gain = prepared
        if seen.present is not None:
            gain = torch.linalg.pinv(matrix * seen.present.unsqueeze(-1)).mT
        mean = belief.mean + (seen.raw_innovation.unsqueeze(-2) @ gain).squeeze(-2)
        return belief._replace(mean=mean), -seen.innovation.square().sum((-2, -1)) / 2
