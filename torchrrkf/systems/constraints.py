"""Keeping states physical."""

import torch
from torch import Tensor, nn

from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import BOUND, PerState, StateValues, Value


@pure
class Bounds(nn.Module):
    """A constraint that clips states to an interval.

    A filter keeps its estimate within it, and hands the dynamics no state outside it. Where a sigma
    point or a finite difference would lie outside, the model is continued by mirroring it at the
    bound, which doubles its runs.

    Args:
        low: A number, `(*batch)` or a `PerState`. None and −inf mean no bound.
        high: Likewise, with +inf.
    """

    def __init__(
        self, low: Value | PerState | None = None, high: Value | PerState | None = None
    ) -> None:
        super().__init__()
        self.low = None if low is None else StateValues(low, "low", BOUND)
        self.high = None if high is None else StateValues(high, "high", BOUND)
        lowest, highest = (
            torch.tensor(default) if bound is None else bound.values().detach()
            for bound, default in ((self.low, -torch.inf), (self.high, torch.inf))
        )
        if not (lowest.is_meta or highest.is_meta):
            lowest, highest = torch.broadcast_tensors(lowest.cpu(), highest.cpu())
            empty = (lowest > highest) | (lowest == torch.inf) | (highest == -torch.inf)
            if empty.any():
                raise ValueError(
                    f"low ({lowest[empty][0]:g}) is above high ({highest[empty][0]:g})"
                )

    def forward(self, states: Tensor) -> Tensor:
        if self.low is not None:
            states = states.clamp(min=self.low(states))
        return states if self.high is None else states.clamp(max=self.high(states))
