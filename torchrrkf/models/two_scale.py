"""The Lorenz-96 model with two scales."""

import torch
from torch import Tensor, nn

from torchrrkf.models.checks import as_positive
from torchrrkf.models.integration import runge_kutta
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import POSITIVE, Setting, Value, as_count


@pure
class TwoScaleLorenz96(nn.Module):
    """A ring of slow states X, each coupled to its own stretch of a ring of fast states Y.

        dX[k]/dt = (X[k+1] − X[k−2]) X[k−1] − X[k] + F − (h c / b) Σ Y[j], over its own j
        dY[j]/dt = c b (Y[j−1] − Y[j+2]) Y[j+1] − c Y[j] + (h c / b) X[k], of its own k

    The state is X and then Y. After Lorenz (1996), with the defaults of Wilks (2005).

    Args:
        slow: The number of slow states, at least 4.
        fast: The number of fast states for each slow one.
        forcing: F. Like the next three, a number, `(*batch)` or `Learned`.
        coupling: h.
        amplitude_ratio: b: how much larger the slow states are.
        speed_ratio: c: how much faster the fast ones are.
        time_step: The length of one fourth-order Runge-Kutta step.
        steps: Steps in one call.

    Attributes:
        size: n, which is `slow` × (1 + `fast`).
        coordinates: X[k] lies at k, with period `slow`, and its fast states evenly around it.
    """

    def __init__(
        self,
        slow: int = 8,
        fast: int = 32,
        forcing: Value = 20.0,
        coupling: Value = 1.0,
        amplitude_ratio: Value = 10.0,
        speed_ratio: Value = 10.0,
        time_step: float = 0.005,
        steps: int = 1,
    ) -> None:
        super().__init__()
        self.slow, self.fast = as_count(slow, "slow", 4), as_count(fast, "fast")
        self.size = self.slow * (1 + self.fast)
        self.forcing, self.coupling = Setting(forcing, "forcing"), Setting(coupling, "coupling")
        self.amplitude_ratio = Setting(amplitude_ratio, "amplitude_ratio", domain=POSITIVE)
        self.speed_ratio = Setting(speed_ratio, "speed_ratio", domain=POSITIVE)
        self.time_step, self.steps = as_positive(time_step, "time_step"), as_count(steps, "steps")
        around = (torch.arange(slow * fast, dtype=torch.float64) + 0.5) / fast - 0.5
        places = torch.cat([torch.arange(slow), around % slow])
        self.coordinates = Coordinates(places, period=slow)

    def forward(self, state: Tensor) -> Tensor:
        """Advances states by `steps` × `time_step`.

        Args:
            state: `(..., n)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        if state.shape[-1] != self.size:
            raise ValueError(f"the model has {self.size} states, and was given {state.shape[-1]}")
        settings = self.forcing, self.coupling, self.amplitude_ratio, self.speed_ratio
        forcing, coupling, amplitude, speed = (each(state).unsqueeze(-1) for each in settings)
        exchange, stirring = coupling * speed / amplitude, speed * amplitude

        def tendency(point: Tensor) -> Tensor:
            x, y = point[..., : self.slow], point[..., self.slow :]
            drain = exchange * y.unflatten(-1, (self.slow, self.fast)).sum(-1)
            slow = (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing - drain
            ring = torch.cat([y[..., -1:], y, y[..., :2]], -1)
            advection = (ring[..., :-3] - ring[..., 3:]) * ring[..., 2:-1]
            fast = (advection * stirring).addcmul(y, -speed).unflatten(-1, (self.slow, self.fast))
            return torch.cat([slow, (fast + (exchange * x).unsqueeze(-1)).flatten(-2)], -1)

        state = torch.broadcast_tensors(state, forcing, exchange)[0]
        return runge_kutta(tendency, state, self.time_step, self.steps)
