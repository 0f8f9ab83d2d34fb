"""Truncation to the leading Cholesky columns (Chandrasekar, Kim, Bernstein and Ridley 2008)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime import large
from torchrrkf.steps.belief import Belief, with_noise
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.steps.truncation.compress import compress, merged_by_gram
from torchrrkf.steps.truncation.ordering import leading_coordinates
from torchrrkf.systems.changes import Revisions, revisions
from torchrrkf.systems.modules import pure
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot, Root, SmoothRoot
from torchrrkf.systems.settings import Setting, Value, as_count, as_indices
from torchrrkf.systems.system import System
from torchrrkf.systems.trials import Trial


@pure
class Cholesky(Truncation):
    """A truncation that keeps, exactly, the covariance of q leading coordinates with every state.

    These are the first q rows of the Cholesky factor. After Chandrasekar, Kim, Bernstein and Ridley
    (2008).

    Args:
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
        order: State indices, the most important first. "auto" takes the observed states, and then
            those that feed them.
        basis: `(*batch, count, n)`: linear functionals in place of `order`.
    """

    rank: int
    order: Tensor | None
    found: Tensor | None  # the basis that "auto" chose, if it chose no order
    _around: Revisions | None = None  # of what sets the states at which "auto" tries the model

    def __init__(
        self, rank: int, order: str | Sequence[int] | Tensor = "auto", basis: Value | None = None
    ) -> None:
        super().__init__()
        self.rank = self.requested_rank = as_count(rank, "rank")
        if isinstance(order, str) and order != "auto":
            raise ValueError(f"order must be 'auto' or a list of state indices, not {order!r}")
        if basis is not None and not isinstance(order, str):
            raise ValueError("give order or basis, not both")
        indices = None if isinstance(order, str) else as_indices(order, "order")
        self.register_buffer("order", indices, persistent=False)
        self.register_buffer("found", None, persistent=False)
        self.automatic = indices is None and basis is None
        self._ordered: Revisions = []
        self.basis = None if basis is None else Setting(basis, "basis", event_dims=2)
        self.natural = False

    def check(self, system: System) -> None:
        self.size, self.rank = system.size, min(self.requested_rank, system.size)
        if self.automatic:
            # What is being trained does not count, or the order would follow the training.
            parts = [system.prior, system.process_noise]
            around = revisions(*(part for part in parts if not list(part.parameters())))
            if around != self._around:
                self._around, self._ordered = around, []
        elif self.basis is not None:
            count, size = self.basis.shape[-2:]
            if count < self.rank or size != system.size:
                raise ValueError(
                    f"basis has shape {(count, size)}, but needs at least {self.rank} rows of "
                    f"{system.size} states"
                )
        elif self.order is not None:
            as_indices(self.order, "order", system.size)
            if len(self.order.unique()) < max(len(self.order), self.rank):
                raise ValueError(f"order must list at least {self.rank} states, each once")
            self._set_order(self.order)

    def warm_up(self, trial: Trial) -> None:
        if not self.automatic or trial.models == self._ordered:
            return
        leading = leading_coordinates(trial, self.rank)
        self.order, self.found, self.natural, self._ordered = None, None, False, trial.models
        if leading.is_floating_point():
            self.found = leading
        else:
            self._set_order(leading)

    def _functionals(self, like: Tensor) -> Tensor | None:
        return self.found if self.basis is None else self.basis(like)[..., : self.rank, :]

    def _set_order(self, order: Tensor) -> None:
        self.order = order[: self.rank]
        self.natural = order.is_meta or bool((self.order.cpu() == torch.arange(self.rank)).all())

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        size = belief.factor.shape[-1]
        if size != self.size:  # The order belongs to the first step's states.
            if self.requested_rank < size:
                raise ValueError(f"Cholesky truncation needs a state of one size, or rank ≥ {size}")
            return compress(belief, noise)
        if self.natural and (merged := merged_by_gram(belief, noise, self.rank)) is not None:
            return merged
        if isinstance(noise, DiagonalRoot | SmoothRoot) and noise.row_count(size) > self.rank:
            noise = self._leading_part(noise, size)
        belief = with_noise(belief, noise)
        if belief.augmented.coupling is not None:  # Only at full rank.
            return compress(belief)
        if self.natural and size <= 4 * belief.rows:
            return belief.thinned(lambda rows: linalg.cholesky_rows(rows, self.rank))
        if (basis := self._functionals(belief.factor)) is None:
            leading = belief.factor[..., self.order]
        else:
            leading = belief.factor @ basis.mT
        return belief.thinned(lambda rows: linalg.rows_explained_by(leading, rows))

    def _leading_part(self, noise: DiagonalRoot | SmoothRoot, size: int) -> DenseRoot:
        """`rank` rows that hold all of the noise that touches the leading coordinates."""
        std = noise.std.unsqueeze(-2)
        if (basis := self._functionals(std)) is None:
            assert self.order is not None
            basis = large.empty((self.rank, size), std.detach()).zero_()
            basis.scatter_(-1, self.order[:, None], 1.0)
            if isinstance(noise, DiagonalRoot):
                return DenseRoot(large.multiply(basis, std))
        if isinstance(noise, DiagonalRoot):
            return DenseRoot(linalg.orthonormal_rows(basis * std) * std)
        return DenseRoot(noise.colour(linalg.orthonormal_rows(noise.overlaps(basis)), size))
