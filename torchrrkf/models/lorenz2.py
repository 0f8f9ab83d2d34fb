"""Lorenz's model II."""

import torch
from torch import Tensor, nn

from torchrrkf.models.checks import as_positive
from torchrrkf.models.integration import runge_kutta
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import PerState, StateValues, Value, as_count


@pure
class Lorenz2(nn.Module):
    """Lorenz-96 with waves that are `smoothing` times as long (Lorenz 2005, model II).

    With K = `smoothing` and w the running mean of x over K points of the ring,
    dx[i]/dt = mean(w[· − K] x[· + K])[i] − w[i − 2K] w[i − K] − x[i] + forcing.

    Args:
        size: The number of points, n.
        smoothing: K, odd or even, and under n/3. At 1 this is Lorenz-96. A larger K costs no more.
        forcing: A number, `(*batch)` or `Learned`; or a `PerState` of `(..., n)`.
        time_step: The length of one fourth-order Runge-Kutta step.
        steps: Steps in one call.

    Attributes:
        coordinates: The points' numbers, with period n.
    """

    def __init__(
        self,
        size: int = 240,
        smoothing: int = 37,
        forcing: Value | PerState = 14.0,
        time_step: float = 0.025,
        steps: int = 1,
    ) -> None:
        super().__init__()
        self.size, self.smoothing = as_count(size, "size", 4), as_count(smoothing, "smoothing")
        if 3 * smoothing >= size:
            raise ValueError(f"smoothing must be under a third of size {size}, not {smoothing}")
        self.time_step, self.steps = as_positive(time_step, "time_step"), as_count(steps, "steps")
        self.forcing = StateValues(forcing, "forcing")
        self.coordinates = Coordinates(torch.arange(size), period=size)

    def forward(self, state: Tensor) -> Tensor:
        """Advances states by `steps` × `time_step`.

        Args:
            state: `(..., n)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        forcing = self.forcing(state)

        def tendency(x: Tensor) -> Tensor:
            behind, far_behind, ahead = self._factors(x)
            advection = self._running_mean(behind * ahead)
            return torch.addcmul(advection + (forcing - x), behind, far_behind, value=-1)

        return runge_kutta(tendency, state, self.time_step, self.steps)

    def tangent(self, state: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Advances a state, and small changes of it by the exact derivative of that cycle.

        Args:
            state: `(1, *batch, n)`.
            directions: `(k, *batch, n)`, the changes.

        Returns:
            The next state `(1, *batch, n)`, and the images of the directions `(k, *batch, n)`.
        """
        forcing = self.forcing(state)
        shape = torch.broadcast_shapes(state.shape[1:], directions.shape[1:], forcing.shape)

        def tendency(stack: Tensor) -> Tensor:
            behind, far_behind, ahead = self._factors(stack)
            rates = self._running_mean(torch.addcmul(behind[0] * ahead, behind, ahead[0]))
            rates = rates.addcmul(behind[0], far_behind, value=-1)
            rates = rates.addcmul(behind, far_behind[0], value=-1)
            # Along the state itself, the product rule gives twice the quadratic terms.
            rates[0] = rates[0] / 2 + forcing
            return rates - stack

        stack = torch.cat([state.expand(1, *shape), directions.expand(-1, *shape)])
        stack = runge_kutta(tendency, stack, self.time_step, self.steps)
        return stack[:1], stack[1:]

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w[i − K], w[i − 2K] and x[i + K]."""
        shift = self.smoothing
        mean = self._running_mean(x, lead=2 * shift)
        ahead = torch.cat([x[..., shift:], x[..., :shift]], -1)
        return mean[..., shift:-shift], mean[..., : -2 * shift], ahead

    def _running_mean(self, x: Tensor, lead: int = 0) -> Tensor:
        """The running mean at points −lead to n − 1."""
        width, half = self.smoothing, self.smoothing // 2
        ring = torch.cat([x[..., self.size - lead - half - 1 :], x, x[..., :half]], -1)
        # Differences of partial sums would lose the digits of float32 on a long ring.
        sums = ring.cumsum(-1, dtype=torch.float64)
        window = (sums[..., width:] - sums[..., :-width]).to(x.dtype)
        if width % 2:
            return window / width
        # An even window is centred by giving half weight to its two ends.
        return (window[..., 1:] + window[..., :-1]) / (2 * width)
