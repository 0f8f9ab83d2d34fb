"""The truncations that lose nothing, and the one that keeps nothing."""

import torch

from torchrrkf import linalg
from torchrrkf.linalg import gram
from torchrrkf.steps.belief import Belief, with_noise
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.systems.modules import linear_kernel
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot, Root
from torchrrkf.systems.system import System


@linear_kernel
class Compress(Truncation):
    """A truncation that loses nothing.

    It replaces the factor and the noise by the n × n Cholesky factor of their whole covariance,
    found by QR. A state that depends on those before it gives a row of zeros.
    """

    always_compresses = True

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        return compress(belief, noise)


def compress(belief: Belief, noise: Root | None = None) -> Belief:
    """The belief and the noise as one triangular factor."""
    size = belief.factor.shape[-1]
    if (merged := merged_by_gram(belief, noise, size)) is not None:
        return merged
    belief = with_noise(belief, noise)
    if belief.augmented.coupling is not None:
        # The part of the coupling that the state does not explain needs rows of its own.
        size += belief.augmented.coupling.shape[-1]
    return belief.thinned(lambda rows: linalg.cholesky_rows(rows, size))


def merged_by_gram(belief: Belief, noise: Root | None, count: int) -> Belief | None:
    """`count` rows of that factor by the CPU's kernel, or None where it does not apply.

    Without a noise in every state, the pivots are too often too small for it.
    """
    size = belief.factor.shape[-1]
    if noise is None or noise.row_count(size) < size or belief.augmented.blocks():
        return None
    if isinstance(noise, DiagonalRoot) and gram.suits(belief.factor, noise.std):
        rows, std = belief.factor, noise.std
    elif isinstance(noise, DenseRoot) and gram.suits(belief.factor, noise.factor):
        rows, std = with_noise(belief, noise).factor, noise.factor.new_zeros(1)
    else:
        return None
    return belief.changed(belief.mean, gram.cholesky_with_noise(rows, std, count))


def row_count(belief: Belief, noise: Root | None) -> int:
    """Of the belief and the noise together."""
    return belief.rows + (0 if noise is None else noise.row_count(belief.factor.shape[-1]))


@linear_kernel
class CompressIfNeeded(Truncation):
    """No loss, and no work while there are as many rows as states."""

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        square = row_count(belief, noise) == belief.factor.shape[-1]
        return with_noise(belief, noise) if square else compress(belief, noise)


class CompressIfTall(Truncation):
    """No loss, and fewer rows for an analysis that comes before the real truncation."""

    appends_noise = True

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        return compress_if_tall(belief, noise)


def compress_if_tall(belief: Belief, noise: Root | None) -> Belief:
    """Appends the noise's rows, and compresses where that is less work than to carry them."""
    tall = row_count(belief, noise) > 1.25 * belief.factor.shape[-1]
    return compress(belief, noise) if tall else with_noise(belief, noise)


class Discard(Truncation):
    """Keeps no uncertainty at all."""

    rank = 1

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        return Belief(belief.mean, torch.zeros_like(belief.factor[..., :1, :]))

    def keeps_coupling(self, system: System) -> bool:
        return True
