"""The Lorenz-63 model."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchrrkf.models.checks import as_positive
from torchrrkf.models.integration import may_work_in_place, runge_kutta, runge_kutta_in_place
from torchrrkf.systems.settings import Setting, Value, as_count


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
        single = state.shape[-1] == 3 and not (sigma.ndim or rho.ndim or beta.ndim)
        if single and may_work_in_place(state, sigma, rho, beta) and beta > 0:
            return self._in_place(state, float(sigma), float(rho), float(beta))

        def tendency(point: Tensor) -> Tensor:
            x, y, z = point.unbind()
            return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

        # With x, y and z each in one piece, the arithmetic is vectorized.
        start = torch.stack(torch.broadcast_tensors(*state.unbind(-1), sigma, rho, beta)[:-3])
        return torch.stack(runge_kutta(tendency, start, self.time_step, self.steps).unbind(), -1)

    def _in_place(self, state: Tensor, sigma: float, rho: float, beta: float) -> Tensor:
        """The same steps, in half the operations and half the passes over memory."""

        def tendency_into(point: Tensor, slope: Tensor) -> Callable[[], None]:
            (x, y, z), (_, of_y, of_z), of_x_and_y = point, slope, slope[:2]

            def write() -> None:
                torch.addcmul(y, x, pulls, out=of_x_and_y)
                of_y.addcmul_(x, z)
                torch.addcmul(z, x, y, value=-1 / beta, out=of_z)

            return write

        with torch.inference_mode():  # It spares each operation a quarter of its fixed cost.
            rates, pulls = state.new_tensor([[sigma], [-1], [-beta], [-1], [-rho]]).split(3)
            rows = torch.stack(state.unbind(-1)).reshape(3, -1)
            runge_kutta_in_place(tendency_into, rates, rows, self.time_step, self.steps)
        return torch.stack(rows.unbind(), -1).reshape(state.shape)
