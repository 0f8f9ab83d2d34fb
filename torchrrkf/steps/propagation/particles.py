"""Weighted members, which are resampled before a forecast."""

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.steps.belief import Belief
from torchrrkf.steps.propagation.base import Forecast, OfWeightedEnsemble
from torchrrkf.steps.propagation.members import Members
from torchrrkf.steps.subsets import chosen, only_where
from torchrrkf.steps.weights import Weights
from torchrrkf.systems.draws import Draws, Purpose
from torchrrkf.systems.evaluation import Evaluation, Noise, StateNoise
from torchrrkf.systems.settings import FRACTION, NON_NEGATIVE, Setting, Value


class Particles(Members, OfWeightedEnsemble):
    """The propagation of weighted members. It goes with the analysis `Reweighting`.

    Before a forecast, an experiment whose weights are too uneven is resampled systematically
    (Kitagawa 1996), and the copies are jittered (Musso, Oudjane and Le Gland 2001).

    Args:
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        resample_below: The effective share of the members, from 0 to 1, below which to resample.
        jitter: The noise on each copy, in units of Scott's bandwidth N^(−1/(n+4)) times the
            weighted spread.
    """

    def __init__(
        self, members: int | None = None, resample_below: Value = 0.5, jitter: Value = 0.0
    ) -> None:
        super().__init__(members)
        self.resample_below = Setting(resample_below, "resample_below", domain=FRACTION)
        none = isinstance(jitter, Real) and jitter == 0
        self.jitter = None if none else Setting(jitter, "jitter", domain=NON_NEGATIVE)

    def resampled(
        self, belief: Belief, draws: Draws, constrain: Callable[[Tensor], Tensor] | None
    ) -> Belief:
        mean, factor, weights = belief.mean, belief.factor, belief.weights
        assert weights is not None
        due = weights.effective_size < self.members * self.resample_below(mean)
        if checks.may_read(due) and not due.any():
            return belief

        def renewed(*parts: Tensor) -> tuple[Tensor, ...]:
            mean, factor, log, keys, *jitter = parts
            own, before = draws._replace(keys=keys), weights._replace(log=log)
            members = _renewed(mean, factor, before, own, constrain, *jitter)
            after = before._replace(log=torch.full_like(log, -math.log(self.members)))
            return *after.moments(members), after.log

        old = (mean, factor.expand(*due.shape, -1, -1), weights.log)
        each = [draws.keys] if self.jitter is None else [draws.keys, self.jitter(mean)]
        operands = (*old, *(part.expand(due.shape) for part in each))
        if constrain is None:
            mean, factor, log = only_where(due, renewed, operands, old)
        else:  # It may have settings for the whole batch.
            mean, factor, log = chosen(due, renewed(*operands), old)
        return Belief(mean, factor, weights=weights._replace(log=log))

    def forecast(
        self, model: Evaluation, belief: Belief, noise: Noise, coupling: Tensor | None, draws: Draws
    ) -> Forecast:
        weights, rows = belief.weights, None
        assert weights is not None
        scale = weights.scale
        members = weights.members(belief.mean, belief.factor, scale)
        if isinstance(noise, StateNoise):
            kicks = self._kicks(noise, members.clone(), draws)
            rows = (kicks - kicks.nan_to_num(0, 0, 0).mean(-2, keepdim=True)) * (
                self.members - 1
            ) ** -0.5
        images = model.of_states(members, ensemble=True)
        if noise is not None:
            rows = self.drawn(noise, Belief(images, images), draws) if rows is None else rows
            images = torch.add(images, rows, alpha=math.sqrt(self.members - 1))
        mean, factor = weights.moments(images, scale)
        if checks.may_skip(mean.abs() < torch.inf, "finite particles"):
            return Forecast(Belief(mean, factor, weights=weights), None)
        finite = images.isfinite().all(-1)
        lost = (~finite & (weights.log > -torch.inf)).sum(-1)
        weights = weights._replace(log=weights.log.where(finite, -torch.inf).log_softmax(-1))
        return Forecast(
            Belief(*weights.moments(weights.filled(images)), weights=weights), None, lost
        )


def _renewed(
    mean: Tensor,
    factor: Tensor,
    weights: Weights,
    draws: Draws,
    constrain: Callable[[Tensor], Tensor] | None,
    jitter: Tensor | None = None,
) -> Tensor:
    """Members of equal weight."""
    members = weights.members(mean, factor)
    count, size = members.shape[-2:]
    places = torch.arange(count, device=members.device)
    edges = weights.shares.detach().cumsum(-1)
    offset = torch.special.ndtr(draws.normal(Purpose.RESAMPLING, (1,), members.dtype))
    picks = torch.searchsorted(edges, (places + offset) * (edges[..., -1:] / count))
    picks = picks.clamp(max=count - 1)
    survivors = members.gather(-2, picks.unsqueeze(-1).expand(members.shape))
    if jitter is None:
        return survivors
    copied = (picks == picks.roll(1, -1)) | (picks == picks.roll(-1, -1))
    bandwidth = jitter[..., None, None] * count ** (-1 / (size + 4))
    rows = bandwidth * _unbiased_root(members, weights)
    moved = survivors + draws.normal(Purpose.JITTER, (count, rows.shape[-2]), members.dtype) @ rows
    if constrain is not None:
        moved = constrain(moved.movedim(-2, 0)).movedim(0, -2)
    return moved.where(copied.unsqueeze(-1), survivors)


def _unbiased_root(members: Tensor, weights: Weights) -> Tensor:
    """A root of the unbiased weighted covariance.

    Where one member holds all the weight there is none, and that of equal weights stands in.
    """
    count, size = members.shape[-2:]
    spread_out = weights.effective_size.unsqueeze(-1) > 1 + torch.finfo(members.dtype).eps ** 0.5
    weights = weights._replace(log=weights.log.where(spread_out, -math.log(count)))
    unbiased = ((1 - 1 / count) / (1 - 1 / weights.effective_size)).sqrt()
    rows = weights.moments(members)[1]
    return (linalg.cholesky_rows(rows) if count > 2 * size else rows) * unbiased[..., None, None]
