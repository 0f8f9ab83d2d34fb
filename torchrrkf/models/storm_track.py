"""Quasi-geostrophic perturbations on a fluctuating jet."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchrrkf.models.checks import as_number, as_positive
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import LinearOperator
from torchrrkf.systems.settings import as_count, as_indices

_LENGTH = 4 * math.pi
_WIND_PERIOD = 2**16
# Within this norm, sixteen terms give the exponential to the precision of float64.
_SERIES_RADIUS = 0.7


@pure
class StormTrack(LinearOperator):
    """The tangent-linear storm track of Farrell and Ioannou (2001), in an Eady channel.

    The channel is periodic, 4π long and 1 high. The potential vorticity
    q = (∂²/∂x² − 1 + ∂²/∂z²)ψ obeys
    ∂q/∂t = −U ∂q/∂x − (beta − ∂²U/∂z²) ∂ψ/∂x − sponge(x) q − hyperdiffusion ∂⁴q/∂x⁴.
    The wind is U = 0.2 + z + Σ aⱼ (1 − cos jπz)/2j for j = 1, 2. Each aⱼ is red noise that is held
    over a step, shared by all experiments, and repeats after 65,536 steps.

    The state is ψ times the symmetric root of the energy's matrix, layer by layer from the bottom,
    so its Euclidean norm is the energy norm. A step is exact for each zonal wave, between two half
    steps of the sponge, and forms no n×n matrix. No argument can be batched or learned.

    Args:
        points: Cells along x, at least 4.
        layers: Cells along z, at least 2; n = `points` × `layers`.
        time_step: The time of one call.
        fluctuation: The standard deviation of each aⱼ, and so of the wind at the lid.
        memory: The time in which their correlation falls to 1/e.
        beta: The gradient of the planetary vorticity.
        ekman: The damping in the bottom layer.
        sponge: sponge(x) is this times 2 − tanh((x − π/4)/1.5) + tanh((x − 3.5π)/1.5).
        hyperdiffusion: The coefficient of ∂⁴/∂x⁴.
        seed: Of the wind.

    Attributes:
        coordinates: The (x, z) of each state.
    """

    amplitudes: Tensor
    winds: Tensor
    rates: Tensor
    vertical_modes: Tensor
    waves: Tensor
    energy_roots: Tensor
    into_waves: Tensor
    out_of_waves: Tensor

    def __init__(
        self,
        points: int = 40,
        layers: int = 10,
        *,
        time_step: float = 0.5,
        fluctuation: float = 0.4,
        memory: float = 4.0,
        beta: float = 0.46,
        ekman: float = 0.0632,
        sponge: float = 0.52,
        hyperdiffusion: float = 0.001,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.points, self.layers = as_count(points, "points", 4), as_count(layers, "layers", 2)
        self.size, self.time_step = points * layers, as_positive(time_step, "time_step")
        x = np.arange(points) * _LENGTH / points
        z = (np.arange(layers) + 0.5) / layers
        places = np.stack([np.tile(x, layers), np.repeat(z, points)], -1)
        self.coordinates = Coordinates(places, period=(_LENGTH, None))

        channel = _Channel(x, z)
        mean = channel.advection(0.2 + z, as_number(beta, "beta")) + channel.damping(
            as_positive(ekman, "ekman", or_zero=True),
            as_positive(hyperdiffusion, "hyperdiffusion", or_zero=True),
        )
        profiles = np.stack([(1 - np.cos(j * math.pi * z)) / (2 * j) for j in (1, 2)])
        rates = np.stack([mean, *(channel.advection(profile, 0.0) for profile in profiles)])
        ends = 2 - np.tanh((x - math.pi / 4) / 1.5) + np.tanh((x - 3.5 * math.pi) / 1.5)
        absorbed = as_positive(sponge, "sponge", or_zero=True) * ends
        half_sponge = channel.scaling_vorticity(np.exp(-absorbed * time_step / 2))
        correlation = math.exp(-time_step / as_positive(memory, "memory"))
        noise = _red_noise(correlation, as_count(seed, "seed", 0))
        amplitudes = as_positive(fluctuation, "fluctuation", or_zero=True) * noise
        norms = time_step * np.linalg.norm(rates, 2, axis=(-2, -1))
        largest = (norms[0] + np.abs(amplitudes).max(0) @ norms[1:]).max()
        self.squarings = max(0, math.ceil(math.log2(largest / _SERIES_RADIUS)))
        for name, array in {
            "amplitudes": amplitudes,
            "winds": np.stack([0.2 + z, *profiles]),
            "rates": rates,
            "vertical_modes": channel.modes,
            "waves": channel.waves,
            "energy_roots": channel.roots.repeat(2, 0).T,
            "into_waves": channel.waves @ half_sponge,
            "out_of_waves": half_sponge @ channel.waves.T,
        }.items():
            self.register_buffer(name, torch.from_numpy(array).contiguous(), persistent=False)

    def apply_linear(self, state: Tensor, *, step: Tensor | int | None = None) -> Tensor:
        """Advances states by `time_step`.

        Args:
            state: `(..., n)`.
            step: The absolute step that is left, which picks the wind. Without it, the mean wind.

        Returns:
            The next states, `(..., n)`.
        """
        rates, *gusts = self.rates.to(state.dtype)
        if step is not None:
            index = torch.as_tensor(step, device=state.device).reshape(1) % _WIND_PERIOD
            first, second = self.amplitudes.index_select(0, index)[0].to(state.dtype)
            rates = rates + first * gusts[0] + second * gusts[1]
        propagators = _exponential(self.time_step * rates, self.squarings)

        # With the members last, each change of basis is one matrix product on a strided view.
        layers, count = self.layers, state.numel() // self.size
        modes = self.vertical_modes.to(state.dtype)
        field = modes.mT @ state.reshape(count, self.size).mT.reshape(layers, -1)
        field = self.into_waves.to(state.dtype) @ field.view(layers, self.points, count)
        field = field.view(layers, -1, 2, count).permute(1, 2, 0, 3).flatten(1, 2)
        field = (propagators @ field).view(-1, layers, count).transpose(0, 1)
        field = modes @ (self.out_of_waves.to(state.dtype) @ field).view(layers, -1)
        return field.view(self.size, count).mT.reshape(state.shape)

    def mean_operator(self) -> Tensor:
        """The matrix `(n, n)` of one step in the mean wind, for `BalancedKF`."""
        return self.apply_linear(self._identity()).mT

    def streamfunction(self, state: Tensor) -> Tensor:
        """Undoes the scaling by energy, to give the field that one would plot.

        Args:
            state: `(..., n)`.

        Returns:
            ψ `(..., layers, points)`, the bottom layer first.
        """
        modes, waves = self.vertical_modes.to(state), self.waves.to(state)
        spectrum = modes.mT @ state.unflatten(-1, (self.layers, self.points)) @ waves.mT
        return modes @ (spectrum / self.energy_roots.to(state)) @ waves

    def observation_matrix(
        self, layers: Iterable[int] = (2, 7), points: Iterable[int] = (10, 15, 20, 25, 30)
    ) -> Tensor:
        """Sensors of ψ, at each of some points in each of some layers.

        Args:
            layers: Their indices, from 0 at the bottom.
            points: Their indices along x.

        Returns:
            `(p, n)`, for `Linear`: a row of unit norm for each sensor, layer by layer.
        """
        heights = as_indices(layers, "layers", self.layers)
        places = as_indices(points, "points", self.points)
        rows = self.streamfunction(self._identity())[:, heights][:, :, places].flatten(1).mT
        return rows / rows.norm(dim=-1, keepdim=True)

    def wind(self, steps: int) -> Tensor:
        """The wind U `(steps, layers)` during the first `steps` steps."""
        return self.winds[0] + self.amplitudes[torch.arange(steps) % _WIND_PERIOD] @ self.winds[1:]

    def _identity(self) -> Tensor:
        return torch.eye(self.size, dtype=self.rates.dtype, device=self.rates.device)


class _Channel:
    """The terms of the equation, on zonal waves and vertical modes of unit energy.

    A term that is uniform in x is one block for each wavenumber, on (cosine or sine, mode).
    """

    def __init__(self, x: np.ndarray, z: np.ndarray) -> None:
        self.layers, order = len(z), np.arange(len(x) // 2 + 1)
        self.wavenumbers = 2 * math.pi / _LENGTH * order
        # The longest wave, and the shortest of an even grid, have no sine and no slope.
        paired = (order > 0) & (2 * order < len(x))
        self.slopes = self.wavenumbers * paired
        phases = np.outer(self.wavenumbers, x)
        waves = np.stack([np.cos(phases), np.sin(phases) * paired[:, None]], 1)
        self.waves = (waves * np.sqrt((1 + paired) / len(x))[:, None, None]).reshape(-1, len(x))
        # No flux through the lids: their temperature is part of the outer layers' vorticity.
        gradient = np.diff(np.eye(self.layers), axis=0) * self.layers
        self.curvature = -gradient.T @ gradient
        vertical, self.modes = np.linalg.eigh(-self.curvature)
        # A coefficient s of the state has ψ = s / root and q = −s · root.
        self.roots = np.sqrt(self.wavenumbers[:, None] ** 2 + 1 + vertical)

    def _by_layer(self, values: np.ndarray, power: int) -> np.ndarray:
        """The rate of s when that of q is −`values` times −q (`power` 1) or ψ (`power` −1)."""
        mixed = self.modes.T @ (values[:, None] * self.modes)
        return mixed / self.roots[:, :, None] * self.roots[:, None, :] ** power

    def advection(self, wind: np.ndarray, beta: float) -> np.ndarray:
        carried = self._by_layer(beta - self.curvature @ wind, -1) - self._by_layer(wind, 1)
        return np.kron([[[0, 1], [-1, 0]]], self.slopes[:, None, None] * carried)

    def damping(self, ekman: float, hyperdiffusion: float) -> np.ndarray:
        squares = self.wavenumbers[:, None, None] ** 2
        pumping = (squares + 1) * self._by_layer(ekman * self.layers * np.eye(self.layers)[0], -1)
        return -np.kron([np.eye(2)], pumping + hyperdiffusion * squares**2 * np.eye(self.layers))

    def scaling_vorticity(self, factors: np.ndarray) -> np.ndarray:
        """`(modes, points, points)`: what multiplying q by `factors` along x does to the state."""
        roots = self.roots.repeat(2, 0).T[:, None, :]
        to_vorticity = (self.waves.T * roots) @ self.waves
        return (self.waves.T / roots) @ self.waves @ (factors[:, None] * to_vorticity)


def _exponential(matrices: Tensor, squarings: int) -> Tensor:
    """By scaling and squaring. `matrix_exp` reads the norms to pick a scale, which stalls a GPU."""
    eye = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    first = matrices * 0.5**squarings
    second = torch.bmm(first, first)
    third, fourth = torch.bmm(second, first), torch.bmm(second, second)
    # Horner's rule on groups of four terms (Paterson and Stockmeyer 1973).
    orders = torch.arange(16, dtype=eye.dtype, device=eye.device).clamp(min=1)
    powers = torch.stack([eye.expand_as(first), first, second, third])
    *groups, result = torch.tensordot(orders.cumprod(0).reciprocal().view(4, 4), powers, 1)
    for group in reversed(groups):
        result = torch.baddbmm(group, fourth, result)
    for _ in range(squarings):
        result = torch.bmm(result, result)
    return result


def _red_noise(correlation: float, seed: int) -> np.ndarray:
    """`(period, 2)`: a periodic first-order autoregression of unit variance."""
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal((2, _WIND_PERIOD)))
    delay = np.exp(-2j * math.pi * np.fft.rfftfreq(_WIND_PERIOD))
    return np.fft.irfft(white * math.sqrt(1 - correlation**2) / (1 - correlation * delay)).T
