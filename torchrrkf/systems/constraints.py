"""Keeping states physical."""

from torch import Tensor, nn

from torchrrkf.systems.settings import PerState, StateValues, Value


class Bounds(nn.Module):
    """Clips states to [`low`, `high`]. Each bound is None, a number or a `PerState`."""

    def __init__(
        self, low: Value | PerState | None = None, high: Value | PerState | None = None
    ) -> None:
        super().__init__()
        if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
            raise ValueError(f"low ({low}) is above high ({high})")
        self.low = None if low is None else StateValues(low, "low")
        self.high = None if high is None else StateValues(high, "high")

    def forward(self, states: Tensor) -> Tensor:
        if self.low is not None:
            states = states.clamp(min=self.low(states))
        return states if self.high is None else states.clamp(max=self.high(states))
