"""A wind-driven ocean."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchrrkf.grids.grid import Grid
from torchrrkf.models import qg_native
from torchrrkf.models.checks import as_positive
from torchrrkf.models.integration import runge_kutta
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import NON_NEGATIVE, Setting, Value, as_count


@pure
class QG(nn.Module):
    """The quasi-geostrophic double gyre of Sakov and Oke (2008), on the unit square.

    With q = Δψ − F ψ, it is ∂q/∂t = −ψ_x − ε J(ψ, q) − A Δ³ψ − 2π w sin 2πy, and ψ = Δψ = Δ²ψ = 0
    on the boundary. J is Arakawa's (1966) Jacobian, and the steps are fourth-order Runge-Kutta.
    On a CPU they run in C++ unless a derivative is wanted, with the same numbers to round-off.

    Args:
        points: Along each side, the boundary included. The state is ψ on all of them, `(y, x)`.
        froude: F.
        rossby: ε. A number, `(*batch)` or `Learned`, as are the next two.
        friction: A.
        wind: w.
        time_step: The length of one step.
        steps: Steps in one call.

    Attributes:
        grid: Its `Grid`, with the axes `y` and `x` from 0 to 1.
        coordinates: The grid's.
    """

    _sines: Tensor
    _eigenvalues: Tensor
    _curl: Tensor

    def __init__(
        self,
        points: int = 129,
        froude: float = 1600.0,
        rossby: Value = 1e-5,
        friction: Value = 2e-12,
        wind: Value = 1.0,
        time_step: float = 1.25,
        steps: int = 4,
    ) -> None:
        super().__init__()
        self.points, self.size = as_count(points, "points", 4), points**2
        self.froude = as_positive(froude, "froude", or_zero=True)
        self.time_step, self.steps = as_positive(time_step, "time_step"), as_count(steps, "steps")
        self.rossby = Setting(rossby, "rossby", domain=NON_NEGATIVE)
        self.friction = Setting(friction, "friction", domain=NON_NEGATIVE)
        self.wind = Setting(wind, "wind")
        cells = points - 1
        axis = torch.arange(points, dtype=torch.float64) / cells
        self.grid = Grid({"y": axis, "x": axis}, name="psi")
        self.coordinates = self.grid.coordinates

        # The sine transform is its own inverse, and makes the centred Laplacian diagonal.
        inner = axis[1:-1]
        sines = (2 / cells) ** 0.5 * torch.outer(inner, math.pi * cells * inner).sin()
        along = -((2 * cells * (math.pi / 2 * inner).sin()) ** 2)
        curl = torch.outer(sines @ (-2 * math.pi * (2 * math.pi * inner).sin()), sines.sum(0))
        buffers = {"_sines": sines, "_eigenvalues": along + along.unsqueeze(-1), "_curl": curl}
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        """Advances ψ by `steps` × `time_step`.

        Args:
            state: `(..., points²)`. Its values on the boundary are taken as zero.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        if state.shape[-1] != self.size:
            raise ValueError(f"the ocean has {self.size} states, not {state.shape[-1]}")
        values = [setting(state) for setting in (self.rossby, self.friction, self.wind)]
        settings = torch.stack(torch.broadcast_tensors(*values), -1)
        if qg_native.suits(state, settings):
            return qg_native.advance(state, settings, self.froude, self.time_step, self.steps)
        return self._in_pytorch(state, *(value[..., None, None] for value in values))

    def _in_pytorch(self, state: Tensor, rossby: Tensor, friction: Tensor, wind: Tensor) -> Tensor:
        sines, eigenvalues, cells = (
            self._sines.to(state),
            self._eigenvalues.to(state),
            self.points - 1,
        )
        walled = pad(sines, (0, 0, 1, 1))  # gives the boundary its zeros
        inverse = 1 / (eigenvalues - self.froude)
        forcing, damping = (
            wind * self._curl.to(state) * inverse,
            -friction * eigenvalues**3 * inverse,
        )
        advection, drift = rossby * (cells**3 / 6), inverse * (-cells / 2)

        def tendency(spectrum: Tensor) -> Tensor:
            jacobian, slope = _jacobian_and_slope(walled @ (spectrum @ walled.mT))
            carried = sines @ (torch.addcmul(slope, advection, jacobian) @ sines)
            return torch.addcmul(forcing, damping, spectrum).addcmul(drift, carried)

        spectrum = walled.mT @ state.unflatten(-1, (self.points, self.points)) @ walled
        spectrum = runge_kutta(tendency, spectrum, self.time_step, self.steps)
        return (walled @ (spectrum @ walled.mT)).flatten(-2)

    def tracks(self, steps: int, count: int = 300, seed: int = 0) -> Tensor:
        """Places like a satellite's: evenly spaced along the state, from a random offset each step.

        Args:
            steps: T.
            count: The sensors at each step, p.
            seed: Of the offsets. A longer run starts with those of a shorter one.

        Returns:
            `(T, p, 2)`, for `grid.sensors`.
        """
        if as_count(count, "count") > self.size:
            raise ValueError(f"count is {count}, but the ocean has only {self.size} points")
        random = np.random.default_rng(as_count(seed, "seed", 0))
        offsets = random.random((as_count(steps, "steps"), 1))
        return self.coordinates.points[
            ((np.arange(count) + offsets) * self.size / count).astype(int)
        ]


def _across(field: Tensor) -> Tensor:
    return field[..., 2:] - field[..., :-2]


def _up(field: Tensor) -> Tensor:
    return field[..., 2:, :] - field[..., :-2, :]


def _jacobian_and_slope(psi: Tensor) -> tuple[Tensor, Tensor]:
    """12 h⁴ J(ψ, q) and 2 h ψ_x inside the boundary. J(ψ, ψ) is zero, so Δψ stands in for q."""
    rows, columns = psi[..., 1:-1, :], psi[..., 1:-1]
    around = rows[..., 2:] + rows[..., :-2] + columns[..., 2:, :] + columns[..., :-2, :]
    zeta = pad(torch.add(around, rows[..., 1:-1], alpha=-4), (1, 1, 1, 1))
    psi_x, psi_y, zeta_x, zeta_y = _across(psi), _up(psi), _across(zeta), _up(zeta)
    eastward = torch.addcmul(rows * zeta_y, zeta[..., 1:-1, :], psi_y, value=-1)
    northward = torch.addcmul(zeta[..., 1:-1] * psi_x, columns, zeta_x, value=-1)
    slope = psi_x[..., 1:-1, :]
    total = torch.addcmul(_across(eastward) + _up(northward), slope, zeta_y[..., 1:-1])
    return total.addcmul(psi_y[..., 1:-1], zeta_x[..., 1:-1, :], value=-1), slope
