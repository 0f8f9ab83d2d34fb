"""Bayes' rule on weighted members."""

import torch
from torch import Tensor

from torchrrkf.linalg import checks
from torchrrkf.steps.analysis.base import Analysed, OfWeightedMembers, Use
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.extras import Extras, unpacked
from torchrrkf.steps.weights import Weights
from torchrrkf.systems.angles import Circle
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.system import System
from torchrrkf.warnings import NumericalWarning, warn

_FEWEST = 2  # Fewer effective states than this have no spread to speak of.


class Reweighting(OfWeightedMembers):
    """The analysis that moves no member, and multiplies each weight by the data's likelihood.

    It goes with the propagation `Particles`. After Gordon, Salmond and Smith (1993).
    """

    def obstacle(self, use: Use) -> str | None:
        if use is Use.SMOOTHING:
            return "resampling leaves its members too few ancestors to tell of the past"
        return super().obstacle(use)

    def matrix_width(self, rows: int, observations: int) -> int:
        return min(rows, observations)

    def report_run(self, extras: Extras, start: int) -> None:
        _warn_of_collapse(extras, start)

    def check(self, system: System) -> None:
        if system.cross_covariance is not None:
            raise ValueError("a particle filter takes no cross_covariance")
        self.prepare(system, 0)

    def prepare(self, system: System, step: int) -> Circle | None:
        if system.measurement(step, after_transition=False).exact:
            raise ValueError(
                "a particle filter needs noise on every sensor: no member can match an exact "
                "observation. Give observation_noise a positive variance, or use an ensemble filter"
            )
        return system.circle("states")

    def forward(
        self, belief: Belief, seen: Innovations, prepared: Circle | None, draws: Draws
    ) -> Analysed:
        before = belief.weights
        assert before is not None
        scale = before.scale
        members = before.members(belief.mean, belief.factor, scale)
        joint = torch.add(before.log, _distances(seen, scale), alpha=-0.5)
        log = joint.log_softmax(-1)
        if prepared is not None:  # The weight may have moved to the far side of the circle.
            heaviest = members.take_along_dim(log.argmax(-1)[..., None, None], -2)
            members = prepared.near(members, heaviest)
        collapsed = _collapsed(members.detach(), log.detach().exp())
        after = Weights(log, draws.step.where(collapsed, before.collapsed_at))
        return Analysed(Belief(*after.moments(members), weights=after), joint.logsumexp(-1))


def _distances(seen: Innovations, scale: Tensor) -> Tensor:
    """Each member's squared whitened misfit (*batch, N); infinite if its H(x) is not finite."""
    if seen.misfit is None or seen.misfit.images is None:
        return torch.addcdiv(seen.innovation, seen.rows, scale, value=-1).square().sum(-1)
    # Not from the anomalies, in which one huge H(x) would round all the others away.
    misfits = seen.misfit.values.unsqueeze(-2) - seen.misfit.images
    if seen.present is not None:
        misfits = misfits.where(seen.present.unsqueeze(-2), 0)
    distances = seen.misfit.whitener.apply(misfits).square().sum(-1)
    if checks.may_skip(possible := distances < torch.inf, "finite likelihoods"):
        return distances
    misfits = misfits.where(possible.unsqueeze(-1), 0)
    return seen.misfit.whitener.apply(misfits).square().sum(-1).where(possible, torch.inf)


def _collapsed(members: Tensor, shares: Tensor) -> Tensor:
    """Copies that nothing has parted count as one. Resampling leaves them side by side."""
    starts = (members != members.roll(1, -2)).any(-1)
    groups = starts.cumsum(-1).sub_(starts[..., :1].long())
    merged = torch.zeros_like(shares).scatter_add(-1, groups, shares)
    # Members that are all alike come from a prior without spread, or collapsed before.
    return (torch.linalg.vector_norm(merged, dim=-1) > _FEWEST**-0.5) & starts.any(-1)


def _warn_of_collapse(extras: Extras, start: int) -> None:
    """Warns if any experiment has collapsed from the step `start` on."""
    weights = unpacked(Weights, extras)
    if weights is not None and not weights.log.is_meta and (weights.collapsed_at >= start).any():
        warn(
            "the particle filter has collapsed: at some step nearly all the weight lay on one "
            "member, or on its copies, so the variance there is far too small and the truth may be "
            "lost. Record 'effective_size' to see where. Use more members, jitter or process "
            "noise; or an ensemble Kalman filter, if many sensors report at once",
            NumericalWarning,
        )
