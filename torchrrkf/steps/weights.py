"""Members that count unequally."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.extras import Extras, unpacked


class Weights(NamedTuple):
    """The weights w of N members.

    Their belief has the weighted mean, and a factor whose rows are the anomalies times
    √(w N / (N − 1)). So it holds the weighted covariance, and at equal weights is any ensemble's.
    """

    log: Tensor  # (*batch, N)
    collapsed_at: Tensor  # (*batch): the last step that left the weight on one state, or −1

    @property
    def shares(self) -> Tensor:
        return self.log.softmax(-1)

    @property
    def effective_size(self) -> Tensor:
        return self.shares.square().sum(-1).reciprocal()

    @property
    def scale(self) -> Tensor:
        """(*batch, N, 1). The floor adds no variance that counts, and lets no member underflow."""
        count, floor = self.log.shape[-1], 2 * math.log(torch.finfo(self.log.dtype).eps)
        raised = self.log.clamp(min=floor).add_(math.log(count / (count - 1)))
        return raised.mul_(0.5).exp_().unsqueeze(-1)

    def members(self, mean: Tensor, factor: Tensor, scale: Tensor | None = None) -> Tensor:
        """The members of a belief. Here and in `moments`, `scale` spares working it out again."""
        return torch.addcdiv(mean.unsqueeze(-2), factor, self.scale if scale is None else scale)

    def moments(self, members: Tensor, scale: Tensor | None = None) -> tuple[Tensor, Tensor]:
        mean = self.shares.unsqueeze(-2) @ members
        return mean.squeeze(-2), (members - mean) * (self.scale if scale is None else scale)

    def filled(self, values: Tensor) -> Tensor:
        """`values` (..., N, m), with the mean of the others for each that is not finite."""
        finite = values.isfinite()
        known, shares = values.where(finite, 0), self.shares.unsqueeze(-2)
        total = shares @ finite.to(shares.dtype)
        return known.where(finite, linalg.divide_or_zero(shares @ known, total).detach())


def carried_weights(extras: Extras, mean: Tensor, count: int) -> Weights:
    """Those of the last cycle; or equal ones, for a prior or the members of another filter."""
    weights = unpacked(Weights, extras)
    if weights is not None:
        return weights
    log = mean.new_full((*mean.shape[:-1], count), -math.log(count))
    return Weights(log, mean.new_full(mean.shape[:-1], -1, dtype=torch.long))
