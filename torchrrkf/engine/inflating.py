"""The inflation of one cycle."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.engine.method import Method
from torchrrkf.runtime import large
from torchrrkf.steps.inflation.base import Constant, InflationField, Update, inflate
from torchrrkf.steps.weights import Weights


class Applied(NamedTuple):
    factor: Tensor
    memory: Tensor
    record: Tensor | None  # as `Snapshot.inflation`


def apply_inflation(
    method: Method, update: Update, reached: Tensor | None, weights: Weights | None, detailed: bool
) -> Applied:
    """Only where data arrived: elsewhere nothing would hold the growth in check."""
    inflation, given, seen = method.inflation, update.factor, update.seen
    assert inflation is not None
    centred = partial(_centred, method, weights)
    # Anomalies sum to the round-off of the mean, which a large multiplier turns into a shift.
    if seen.stiff or not isinstance(inflation, Constant):
        update = update._replace(factor=centred(given))
    factor, memory, multipliers, shows_memory = inflate(inflation, update, centred, detailed)
    informed = None if seen.present is None else seen.present.any(-1, keepdim=True)
    if informed is not None:
        memory = memory.where(informed.squeeze(-1), update.memory)
        reached = informed if reached is None else reached & informed
    if reached is not None:
        factor = factor.where(reached.unsqueeze(-2), given)
    if not detailed:
        return Applied(factor, memory, None)
    if shows_memory or isinstance(inflation, InflationField):
        return Applied(factor, memory, memory if shows_memory else update.multipliers)
    assert multipliers is not None
    size = update.mean.shape[-1]
    uniform = multipliers.shape[-1] < size or (size == 1 and inflation._is_uniform)
    if reached is not None:
        reached = reached.any(-1, keepdim=True) if uniform else reached
        multipliers = torch.where(reached, multipliers, 1)
    multipliers = multipliers.expand(*update.memory.shape, -1).clone()
    return Applied(factor, memory, multipliers.squeeze(-1) if uniform else multipliers)


def _centred(method: Method, weights: Weights | None, factor: Tensor) -> Tensor:
    if not method.has_members:
        return factor
    if weights is not None:
        scale = weights.scale
        return weights.moments(factor / scale, scale)[1]
    if (share := method.share) is not None:
        return large.subtract(factor, share.team.sum(factor.sum(-2, keepdim=True)) / share.total)
    return large.subtract(factor, factor.mean(-2, keepdim=True))
