"""The Lorenz-96 model."""

import torch
from torch import Tensor, nn

from torchrrkf.models.integration import runge_kutta
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.settings import PerState, StateValues, Value, as_count


class Lorenz96(nn.Module):
    """dx[i]/dt = (x[i+1] − x[i−2]) x[i−1] − x[i] + forcing, on a ring (Lorenz 1996).

    One call takes `steps` Runge-Kutta steps. `bounds` (low, high) clips the state before and after
    each, which keeps members far off the attractor from overflowing.
    """

    def __init__(
        self,
        size: int = 40,
        forcing: Value | PerState = 8.0,
        time_step: float = 0.05,
        steps: int = 1,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.size, self.steps = as_count(size, "size", 4), as_count(steps, "steps")
        if not time_step > 0:
            raise ValueError(f"time_step must be positive, not {time_step}")
        if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
            raise ValueError(f"bounds must be (low, high), not {bounds}")
        self.time_step, self.bounds = time_step, bounds
        self.forcing = StateValues(forcing, "forcing")
        self.coordinates = Coordinates(torch.arange(size), period=size)

    def forward(self, state: Tensor) -> Tensor:
        forcing = self.forcing(state)

        def tendency(x: Tensor) -> Tensor:
            ring = torch.cat([x[..., -2:], x, x[..., :1]], -1)
            return torch.addcmul(forcing - x, ring[..., 3:] - ring[..., :-3], ring[..., 1:-2])

        for _ in range(self.steps):
            state = runge_kutta(tendency, self._clip(state), self.time_step)
        return self._clip(state)

    def _clip(self, state: Tensor) -> Tensor:
        return state if self.bounds is None else state.clamp(*self.bounds)
