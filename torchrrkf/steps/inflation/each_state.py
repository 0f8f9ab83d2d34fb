"""An inflation that follows the innovations state by state (Anderson 2009)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg.loops import opaque_loop
from torchrrkf.linalg.serial import paired_dots
from torchrrkf.steps.inflation.base import InflationField, Multipliers, Update
from torchrrkf.steps.localization.nearby import Nearby
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import FRACTION, POSITIVE, Setting, Value


@pure
class AdaptiveStateInflation(InflationField):
    """A multiplier for each state, which adapts to the innovations near it.

    The multiplier λ of a state's variance has a Gaussian prior, and each observation in turn moves
    it to its posterior mode, by as much as state and observation are correlated, times the filter's
    taper. `record=["inflation"]` shows √λ, `(*batch, T, n)`. The cost is n times the sensors within
    the taper, or without one n times p. After Anderson (2009).

    Args:
        std: The standard deviation of λ's prior, which is fixed. A larger one adapts faster.
        limit: The largest multiplier of the spread. The smallest is 1.
        damping: The share of λ − 1 that is kept from one analysis to the next, from 0 to 1.
    """

    def __init__(self, std: Value = 0.05, limit: Value = 1.5, damping: Value = 1.0) -> None:
        super().__init__()
        self.std = Setting(std, "std", domain=POSITIVE)
        self.limit = Setting(limit, "limit", domain=POSITIVE)
        self.damping = Setting(damping, "damping", domain=FRACTION)

    def adapt(
        self, update: Update, last: Multipliers | None, nearby: Callable[[int], Iterator[Nearby]]
    ) -> Multipliers:
        mean, factor, seen = update.mean, update.forecast_factor, update.seen
        applied = torch.ones_like(mean) if last is None else last.spread
        if applied.shape != mean.shape:
            raise ValueError("AdaptiveStateInflation needs a state that keeps its size")
        variances, misfits = seen.rows.square().sum(-2), seen.innovation[..., 0, :].square()
        sensors = _unit(seen.rows, variances)[..., : factor.shape[-2]]
        states = _unit(factor, factor.square().sum(-2))
        std, limit, damping = (s(mean).unsqueeze(-1) for s in (self.std, self.limit, self.damping))
        start, found = 1 + damping * (applied.square() - 1), []
        for near in nearby(mean[..., 0].numel() * factor.shape[-2]):
            correlations = paired_dots(states[..., near.states, :], sensors, near.sensors)
            ties = correlations.abs() * near.weights
            given = (applied[..., near.states], ties, near.sensors, variances, misfits, std, limit)
            found.append(_in_turn(start[..., near.states], *given))
        spread = torch.cat(found, -1).sqrt()
        if seen.present is not None:
            spread = spread.where(seen.present.any(-1, keepdim=True), applied)
        return Multipliers(spread)


def _unit(rows: Tensor, squares: Tensor) -> Tensor:
    """The columns of `rows`, as rows of length 1."""
    return (rows * linalg.divide_or_zero(1, linalg.sqrt_or_zero(squares)).unsqueeze(-2)).mT


def _multipliers_in_turn(
    current: Tensor,
    applied: Tensor,
    ties: Tensor,
    sensors: Tensor,
    variances: Tensor,
    misfits: Tensor,
    std: Tensor,
    limit: Tensor,
) -> Tensor:
    """λ after each of a state's `sensors`, whose `variances` hold the `applied` multipliers."""
    twice_prior, most = 2 * std.square(), limit.square().clamp(min=1)
    for sensor, tie in zip(sensors.mT.contiguous(), ties.unbind(-1), strict=True):
        plain = variances.index_select(-1, sensor) / (1 + tie * (applied - 1)).square()
        root = current.sqrt()
        widening = 1 + tie * (root - 1)
        expected = 1 + widening.square() * plain
        # The slope in λ of the log likelihood. The mode is that of the prior times its tangent.
        excess = misfits.index_select(-1, sensor) / expected - 1
        slope = excess * plain * tie * widening / (2 * expected * root)
        step = twice_prior * slope / (1 + (1 + 2 * twice_prior * slope.square()).sqrt())
        current = torch.minimum((current + step).clamp(min=1), most)
    return current.contiguous()


_in_turn = opaque_loop(_multipliers_in_turn)
