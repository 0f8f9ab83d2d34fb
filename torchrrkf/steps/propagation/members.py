"""Ensembles. Their factor is the anomalies over √(members − 1)."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.runtime import large
from torchrrkf.steps.belief import Belief, members_of, moments_of
from torchrrkf.steps.propagation.base import Forecast, OfEnsemble
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.draws import Draws, Purpose
from torchrrkf.systems.ensemble import Ensemble, Sample
from torchrrkf.systems.evaluation import Evaluation, Noise, StateNoise
from torchrrkf.systems.modules import distributable
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import as_count
from torchrrkf.systems.system import System


@distributable
class Members(OfEnsemble):
    """The propagation that runs each of N states, with its own draw of the process noise.

    The first members and all draws are centred. After Evensen (1994).

    Args:
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        replace_lost: Whether a member that the model turns to NaN is drawn anew from the others,
            and counted in `lost_members`. By default its experiment fails.
    """

    def __init__(self, members: int | None = None, replace_lost: bool = False) -> None:
        super().__init__()
        self.asked = None if members is None else as_count(members, "members", 2)
        self.members = self.asked or 2
        self.replace_lost = replace_lost

    def check(self, system: System) -> None:
        self.members = member_count(self.asked, system)
        if isinstance(system.prior, Ensemble) and self.members != system.prior.count:
            raise ValueError(
                f"members is {self.members}, but the prior is an Ensemble of {system.prior.count}. "
                "Leave members out, or give the prior that many"
            )

    def start(self, mean: Tensor, prior: Covariance, draws: Draws) -> Tensor:
        if isinstance(prior, Sample):
            return prior.root(mean).factor
        size, root = mean.shape[-1], prior.root(mean)
        if root is None:
            return mean.new_zeros(self.members, size)
        return root.colour(self._white(root, size, draws, Purpose.START, mean), size)

    def _white(self, root: Root, size: int, draws: Draws, purpose: Purpose, like: Tensor) -> Tensor:
        shape = (self.members, root.row_count(size))
        return moments_of(draws.normal(purpose, shape, like.dtype))[1]

    def transform(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        return moments_of(model.of_states(members_of(mean, factor), ensemble=True))

    def through(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        mean, factor = super().through(model, mean, factor)
        if model.operator.linear and model.operator.role == "dynamics":
            # The round-off in the anomalies' sum would grow, with the model or an inflation.
            factor = large.subtract(factor, factor.mean(-2, keepdim=True))
        return mean, factor

    def forecast(
        self, model: Evaluation, belief: Belief, noise: Noise, coupling: Tensor | None, draws: Draws
    ) -> Forecast:
        before, lost = belief, None
        if self.replace_lost:
            images = model.of_states(members_of(belief.mean, belief.factor), ensemble=True)
            belief, lost = _with_replacements(belief, images, draws)
        else:
            belief = belief.changed(*self.through(model, belief.mean, belief.factor))
        mean, factor = belief.mean, belief.factor
        if isinstance(noise, StateNoise):
            factor = factor + self._state_noise(noise, before, draws, lost)
        elif noise is not None:
            white = self._white(noise, mean.shape[-1], draws, Purpose.PROCESS, mean)
            factor = large.add(factor, noise.colour(white, mean.shape[-1]))
            if coupling is not None:
                belief = belief.carrying(coupling=white @ coupling)
        return Forecast(belief.changed(mean, factor), None, None if lost is None else lost.sum(-1))

    def _state_noise(
        self, noise: StateNoise, before: Belief, draws: Draws, lost: Tensor | None = None
    ) -> Tensor:
        return moments_of(self._kicks(noise, members_of(before.mean, before.factor), draws, lost))[
            1
        ]

    def _kicks(
        self, noise: StateNoise, members: Tensor, draws: Draws, lost: Tensor | None = None
    ) -> Tensor:
        rows = noise.of_members(members)
        if lost is not None:
            rows = rows.where(~lost[..., None, None], 0)
        white = draws.normal(Purpose.PROCESS, (self.members, 1, rows.shape[-2]), members.dtype)
        return (white @ rows).squeeze(-2)

    def drawn(self, noise: Noise, before: Belief, draws: Draws) -> Tensor:
        if noise is None:
            return torch.zeros_like(before.factor)
        if isinstance(noise, StateNoise):
            return self._state_noise(noise, before, draws)
        size = before.mean.shape[-1]
        return noise.colour(self._white(noise, size, draws, Purpose.PROCESS, before.mean), size)

    def rows_propagated(self, rows: int) -> int:
        return self.members


def member_count(asked: int | None, system: System) -> int:
    if asked is not None:
        return asked
    if not isinstance(system.prior, Ensemble):
        raise TypeError("an ensemble filter needs members=, unless the prior is an Ensemble")
    return system.prior.count


def _with_replacements(belief: Belief, images: Tensor, draws: Draws) -> tuple[Belief, Tensor]:
    """Draws each image that is not finite from the Gaussian of the others, and marks those."""
    count, alive = images.shape[-2], images.isfinite().all(-1, keepdim=True)
    if checks.may_skip(alive, "no member lost"):
        return belief.changed(*moments_of(images)), ~alive.squeeze(-1)
    survivors = alive.sum(-2, keepdim=True).to(images.dtype)
    average = alive.mT / survivors.where(survivors >= 2, torch.nan)  # One has no spread.
    images = images.where(alive, average @ images.where(alive, 0))
    white = draws.normal(Purpose.REPLACEMENT, (count, count), images.dtype) * alive.mT
    white = (white - white.sum(-1, keepdim=True) * average) * (survivors - 1).rsqrt()
    # Each new member as a combination of the old, which a smoother's past then follows.
    weights = linalg.identity(count, images).where(alive, average + white)
    centre = weights.mean(-2, keepdim=True)
    transform = linalg.stack_rows(centre * (count - 1) ** 0.5, weights - centre)
    return belief.changed(*moments_of(images)).updated(transform), ~alive.squeeze(-1)
