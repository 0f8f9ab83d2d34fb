"""Keeping the factor thin: the base class, and the truncations that lose nothing or everything."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.belief import Belief, Part
from torchrrkf.steps.propagation import with_noise
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.roots import Root
from torchrrkf.systems.system import System


class Truncation(Part):
    """Base of truncations. `forward` merges a belief and a noise into fewer rows."""

    rank: int | None = None

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        raise NotImplementedError

    def start(self, prior: Covariance, like: Tensor) -> tuple[Tensor, Root | None]:
        """The prior covariance as a factor, and a noise that the first cycle adds to it."""
        return like.new_zeros(1, like.shape[-1]), prior.root(like)

    def weigh(self, variance: Tensor) -> Tensor:
        """The total variance (*batch), in the norm that this truncation uses."""
        return variance.sum(-1)

    def keeps_coupling(self, system: System) -> bool:
        """Whether noise correlated with the coming observation survives this truncation."""
        return self.rank is None or self.rank >= system.size


class Compress(Truncation):
    """No loss: the Cholesky factor of the whole covariance, by QR."""

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        return compress(with_noise(belief, noise))


def compress(belief: Belief) -> Belief:
    size = belief.factor.shape[-1]
    if "coupling" in belief.passengers:
        # The part of the coupling that the state does not explain needs rows of its own.
        coupling = belief.passengers["coupling"]
        belief = belief._replace(passengers={"coupling": coupling, **belief.passengers})
        size += coupling.shape[-1]
    return belief.from_joined(linalg.cholesky_rows(belief.joined(), size))


class CompressIfNeeded(Truncation):
    """No loss, and no work while there are as many rows as states."""

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        belief = with_noise(belief, noise)
        return belief if belief.rows == belief.factor.shape[-1] else compress(belief)


class Discard(Truncation):
    """Keeps no uncertainty at all."""

    rank = 1

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        return Belief(belief.mean, torch.zeros_like(belief.factor[..., :1, :]), {})

    def keeps_coupling(self, system: System) -> bool:
        return True
