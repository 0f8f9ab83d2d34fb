"""Truncation to the leading eigenvectors (Verlaan and Heemink 1997)."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.steps.belief import Belief
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.steps.truncation.compress import compress, compress_if_tall
from torchrrkf.steps.truncation.diagonal_noise import MOST_ROWS, leading_pairs
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.draws import fixed_normal
from torchrrkf.systems.parameters.extension import Extended, block_diagonal
from torchrrkf.systems.roots import DiagonalRoot, Root, SmoothRoot
from torchrrkf.systems.settings import POSITIVE, PerState, Setting, Value, as_count
from torchrrkf.systems.system import System

_BREAK_EVEN = (64, 4)  # Iterating pays from so many rows of noise, and so many more for each kept.
_KRYLOV_DEPTH, _SPARE = 5, 4  # products with a smooth covariance, each of rank + spare vectors


class Eigen(Truncation):
    """A truncation that keeps the q directions of largest variance.

    They come from the factor's small Gram matrix, so the work is linear in n. After Verlaan and
    Heemink (1997).

    Args:
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
        scale: `(n,)`: a typical size of each state. States in mixed units need it.
    """

    rank: int

    def __init__(self, rank: int, scale: Value | PerState | None = None) -> None:
        super().__init__()
        self.rank = as_count(rank, "rank")
        values = scale.values if isinstance(scale, PerState) else scale
        self.scale = None
        if values is not None:
            self.scale = Setting(values, "scale", domain=POSITIVE, event_dims=1)

    def check(self, system: System) -> None:
        if self.scale is not None and self.scale.shape[-1] != system.size:
            raise ValueError(f"scale has {self.scale.shape[-1]} values for {system.size} states")

    def scaled(self, rows: Tensor) -> Tensor:
        return rows if self.scale is None else rows / self.scale(rows).unsqueeze(-2)

    def weigh(self, variance: Tensor) -> Tensor:
        return self.scaled(self.scaled(variance.unsqueeze(-2))).sum((-2, -1))

    def start(self, prior: Covariance, like: Tensor) -> tuple[Tensor, Root | None]:
        """A multiple of I has no leading eigenvectors; a fixed frame with its trace stands in.

        So it does for a large diagonal, unless `rank` of its entries hold half the variance.
        """
        if isinstance(prior, Extended) and self.scale is None and self.rank < like.shape[-1]:
            own, _ = self.start(prior.own, like[..., : prior.own_size])
            return block_diagonal(own, prior.std(like)), None
        root, size = prior.root(like), like.shape[-1]
        if root is None:
            return super().start(prior, like)
        count = root.row_count(size)
        if isinstance(root, SmoothRoot) and count > max(MOST_ROWS, 8 * self.rank):
            nothing = Belief(like, like.new_zeros(1, size))
            return self._with_smooth_noise(nothing, root).factor, None
        large = isinstance(root, DiagonalRoot) and count > MOST_ROWS
        if count <= self.rank or not (prior.uniform or large):
            return root.rows(size), None
        frame = linalg.orthonormal_rows(fixed_normal((self.rank, count), like))
        factor = root.colour(frame.mul_((count / self.rank) ** 0.5), size)
        if isinstance(root, DiagonalRoot) and not prior.uniform:
            variances = self.scaled(root.std.unsqueeze(-2)).square()
            largest, places = variances.topk(self.rank)
            axes = like.new_zeros(*places.shape[:-2], self.rank, size).scatter(-1, places.mT, 1.0)
            dominant = 2 * largest.sum(-1, keepdim=True) > variances.sum(-1, keepdim=True)
            factor = torch.where(dominant, axes * root.std.unsqueeze(-2), factor)
        return factor, None

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        size = belief.factor.shape[-1]
        if self.rank >= size:
            return compress(belief, noise)
        if isinstance(noise, DiagonalRoot) and self._is_large(belief, noise):
            return self._with_large_noise(belief, noise)
        if isinstance(noise, SmoothRoot) and noise.row_count(size) > max(MOST_ROWS, 8 * self.rank):
            return self._with_smooth_noise(belief, noise)
        belief = compress_if_tall(belief, noise)
        if belief.rows <= self.rank:
            return belief.changed(belief.mean, linalg.pad_rows(belief.factor, self.rank))
        _, vectors = linalg.leading_modes(self.scaled(belief.factor), self.rank)
        return belief.mixed(vectors)._replace(past=belief.past_beside(vectors))

    def _is_large(self, belief: Belief, noise: DiagonalRoot) -> bool:
        """Whether it is less work not to write the noise out as rows."""
        count = noise.row_count(belief.factor.shape[-1])
        if self.scale is None and noise.std.shape[-1] == 1:
            return count > belief.rows
        # One eigenproblem suits a GPU better than many, and has an exact gradient.
        tracked = torch.is_grad_enabled() and (
            belief.factor.requires_grad or noise.std.requires_grad
        )
        if tracked or checks.is_remote(belief.factor):
            return count > max(MOST_ROWS, 4 * self.rank)
        return count > max(
            min(MOST_ROWS, _BREAK_EVEN[0] + _BREAK_EVEN[1] * self.rank), 4 * self.rank
        )

    def _with_large_noise(self, belief: Belief, noise: DiagonalRoot) -> Belief:
        rows = self.scaled(linalg.pad_rows(belief.factor, self.rank))
        std = self.scaled(noise.std.unsqueeze(-2))
        if std.shape[-1] == 1:  # Adding a multiple of I leaves the eigenvectors as they are.
            own, vectors = linalg.leading_modes(rows, self.rank)
            own, frame = own.unsqueeze(-1), fixed_normal((self.rank, rows.shape[-1]), rows)
            directions = linalg.orthonormal_rows(
                linalg.product(vectors, rows).where(own > 0, frame)
            )
            lengths = linalg.sqrt_or_zero(own * (own > 0) + std.square())
            overlaps = vectors * linalg.sqrt_or_zero(own)
        else:
            values, directions = leading_pairs(rows, std.square(), self.rank)
            lengths, overlaps = linalg.sqrt_or_zero(values), None
        factor = directions * lengths
        if self.scale is not None:
            factor = factor * self.scale(factor).unsqueeze(-2)
        if not belief.augmented.blocks():
            return belief.changed(belief.mean, factor)
        overlaps = directions @ rows.mT if overlaps is None else overlaps
        transform = linalg.divide_or_zero(overlaps[..., : belief.rows], lengths)
        augmented = belief.augmented.map(lambda part: transform @ part)
        past = belief.past
        if belief.keeps_rest:
            past = belief.past_beside(transform, linalg.divide_or_zero(directions * std, lengths))
        return Belief(belief.mean, factor, augmented, past)

    def _with_smooth_noise(self, belief: Belief, noise: SmoothRoot) -> Belief:
        """The best combinations of both sets of rows within a block Krylov space.

        After Musco and Musco (2015). The space has a fixed size, so nothing waits for the device.
        """
        factor, (own, size) = belief.factor, belief.factor.shape[-2:]

        def combined(weights: Tensor) -> Tensor:
            return weights[..., :own] @ factor + noise.colour(weights[..., own:], size)

        def weights_of(images: Tensor) -> Tensor:
            images = self.scaled(self.scaled(images))
            return linalg.stack_columns(images @ factor.mT, noise.overlaps(images))

        block = fixed_normal((self.rank + _SPARE, own + noise.row_count(size)), factor)
        space = block = linalg.orthonormal_rows(block)
        for _ in range(_KRYLOV_DEPTH):
            space = linalg.orthonormal_rows(linalg.stack_rows(space, weights_of(combined(block))))
            block = space[..., -block.shape[-2] :, :]
        whole = combined(space)
        _, vectors = linalg.leading_modes(self.scaled(whole), self.rank)
        kept, added = (vectors @ space).split([own, noise.row_count(size)], -1)
        augmented = belief.augmented.map(lambda part: kept @ part)
        return Belief(belief.mean, vectors @ whole, augmented, belief.past_beside(kept, added))


class Leading(Eigen):
    """Keeps the first `rank` rows, which `Modal` has put in order."""

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        if self.rank >= belief.factor.shape[-1]:
            return super().forward(belief, noise)
        return belief.thinned(lambda rows: linalg.pad_rows(rows, self.rank)[..., : self.rank, :])
