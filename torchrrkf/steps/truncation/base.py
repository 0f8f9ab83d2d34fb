"""What every truncation provides."""

from torch import Tensor

from torchrrkf.steps.belief import Belief
from torchrrkf.steps.part import Part
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.roots import Root
from torchrrkf.systems.system import System


class Truncation(Part):
    """Base of truncations. `forward` merges a belief and a noise into fewer rows."""

    rank: int | None = None
    appends_noise = False  # Whether it may leave the noise's rows in the factor.
    always_compresses = False  # Whether it does so even where that saves no row.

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
