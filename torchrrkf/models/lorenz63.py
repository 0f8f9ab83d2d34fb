"""The Lorenz-63 model."""

import torch
from torch import Tensor, nn

from torchrrkf.models.checks import as_positive
from torchrrkf.models.integration import may_step_natively, runge_kutta
from torchrrkf.models.lorenz_native import lorenz63_steps
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import Setting, Value, as_count


@pure
class Lorenz63(nn.Module):
    """Three modes of convection (Lorenz 1963), which are chaotic at the defaults.

    The state is (x, y, z): dx/dt = sigma (y − x), dy/dt = x (rho − z) − y, dz/dt = x y − beta z.

    Args:
        sigma: The Prandtl number. Like the next two, a number, `(*batch)` or `Learned`.
        rho: The Rayleigh number, over its critical value.
        beta: A geometric factor of the convection cell.
        time_step: The length of one fourth-order Runge-Kutta step.
        steps: Steps in one call.
    """

    size = 3

    def __init__(
        self,
        sigma: Value = 10.0,
        rho: Value = 28.0,
        beta: Value = 8 / 3,
        time_step: float = 0.01,
        steps: int = 1,
    ) -> None:
        super().__init__()
        self.sigma = Setting(sigma, "sigma")
        self.rho = Setting(rho, "rho")
        self.beta = Setting(beta, "beta")
        self.time_step, self.steps = as_positive(time_step, "time_step"), as_count(steps, "steps")

    def forward(self, state: Tensor) -> Tensor:
        """Advances states by `steps` × `time_step`.

        Args:
            state: `(..., 3)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        sigma, rho, beta = self.sigma(state), self.rho(state), self.beta(state)
        settings = torch.stack(torch.broadcast_tensors(sigma, rho, beta), -1).to(state.dtype)
        if state.shape[-1] == 3 and may_step_natively("lorenz63", state, settings):
            return lorenz63_steps(state, settings, self.time_step, self.steps)

        def tendency(point: Tensor) -> Tensor:
            x, y, z = point.unbind()
            return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

        # With x, y and z each in one piece, the arithmetic is vectorized.
        start = torch.stack(torch.broadcast_tensors(*state.unbind(-1), sigma, rho, beta)[:-3])
        return torch.stack(runge_kutta(tendency, start, self.time_step, self.steps).unbind(), -1)
