"""Carrying a mean and a factor through a model."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.belief import Belief, with_noise
from torchrrkf.steps.part import Part
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.evaluation import Evaluation, Noise, root_at
from torchrrkf.systems.roots import Root


class Forecast(NamedTuple):
    """The belief one step on."""

    belief: Belief
    noise: Root | None  # the process noise that is still to be added to it
    lost: Tensor | None = None  # (*batch): how many members were replaced


class Propagation(Part):
    """Base of propagations. A subclass defines `transform`; linear models never reach it."""

    has_covariance = True

    def transform(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The image's mean and factor, whose first rows are the images of the given ones."""
        raise NotImplementedError

    def through(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        if model.operator.linear:
            return model.of_state(mean), model.of_directions(factor)
        return self.transform(model, mean, factor.expand(*mean.shape[:-1], -1, -1))

    def forecast(
        self, model: Evaluation, belief: Belief, noise: Noise, coupling: Tensor | None, draws: Draws
    ) -> Forecast:
        root = root_at(noise, belief.mean)
        belief = belief.changed(*self.through(model, belief.mean, belief.factor))
        if coupling is None:
            return Forecast(belief, root)
        above = coupling.new_zeros(belief.rows, coupling.shape[-1])
        belief = with_noise(belief, root).carrying(coupling=linalg.stack_rows(above, coupling))
        return Forecast(belief, None)

    def rows_propagated(self, rows: int) -> int:
        """How many states go through the model for a factor of this many rows."""
        return rows + 1


class OfEnsemble(Propagation):
    """A propagation of so many `members`, whose factor is their anomalies over √(members − 1)."""

    members: int
    replace_lost: bool

    def start(self, mean: Tensor, prior: Covariance, draws: Draws) -> Tensor:
        """The factor of the given members, or of a sample that is centred on the prior's mean."""
        raise NotImplementedError

    def drawn(self, noise: Noise, before: Belief, draws: Draws) -> Tensor:
        """The process noise that `forecast` would add to the factor of `before`."""
        raise NotImplementedError


class OfWeightedEnsemble(OfEnsemble):
    """A propagation of members with weights."""

    def resampled(
        self, belief: Belief, draws: Draws, constrain: Callable[[Tensor], Tensor] | None
    ) -> Belief:
        """The belief, with equal weights in the experiments that are due."""
        raise NotImplementedError


class MeanOnly(Propagation):
    """The propagation that runs the mean, and knows nothing of its error.

    It goes with a `MeanAnalysis`, and needs no truncation. The filter reports a variance of zero.
    """

    has_covariance = False

    def through(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        image = model.of_state(mean)
        return image, image.new_zeros(*[1] * image.ndim, image.shape[-1])
