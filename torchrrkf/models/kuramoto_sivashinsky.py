"""The Kuramoto-Sivashinsky equation."""

import math

import torch
from torch import Tensor, nn

from torchrrkf.models.checks import as_positive
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import POSITIVE, Setting, Value, as_count


@pure
class KuramotoSivashinsky(nn.Module):
    """∂u/∂t = −u ∂u/∂x − ∂²u/∂x² − viscosity ∂⁴u/∂x⁴, on a ring.

    It is pseudo-spectral, without dealiasing, and steps by fourth-order exponential time
    differencing (Cox and Matthews 2002). The defaults are those of Kassam and Trefethen (2005).

    Args:
        size: The number of evenly spaced points, n, at least 4.
        length: The ring's circumference.
        viscosity: Positive. A number, `(*batch)` or `Learned`.
        time_step: The length of one step.
        steps: Steps in one call.

    Attributes:
        coordinates: The points' x, with period `length`.
    """

    wavenumbers: Tensor
    slopes: Tensor

    def __init__(
        self,
        size: int = 128,
        length: float = 32 * math.pi,
        viscosity: Value = 1.0,
        time_step: float = 0.25,
        steps: int = 1,
    ) -> None:
        super().__init__()
        self.size, spacing = as_count(size, "size", 4), as_positive(length, "length") / size
        self.time_step, self.steps = as_positive(time_step, "time_step"), as_count(steps, "steps")
        self.viscosity = Setting(viscosity, "viscosity", domain=POSITIVE)
        self.coordinates = Coordinates(spacing * torch.arange(size).double(), period=length)
        wavenumbers = 2 * math.pi * torch.fft.rfftfreq(size, spacing, dtype=torch.float64)
        # The shortest wave of an even grid has no slope at the grid's points.
        slopes = wavenumbers.where(2 * torch.arange(len(wavenumbers)) < size, 0)
        self.register_buffer("wavenumbers", wavenumbers, persistent=False)
        self.register_buffer("slopes", slopes, persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        """Advances u by `steps` × `time_step`.

        Args:
            state: `(..., n)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        squares = self.wavenumbers.to(state.dtype).square()
        growth = self.time_step * squares * (1 - self.viscosity(state).unsqueeze(-1) * squares)
        whole, half = growth.exp(), (growth / 2).exp()
        # The weights include the factor that turns the spectrum of u² into that of −u ∂u/∂x.
        scale = -0.5j * self.time_step * self.slopes.to(state.dtype)
        first, second, third = _phi_functions(growth)
        midway = scale * first / (1 + half)
        start_weight = scale * (first - 3 * second + 4 * third)
        middle_weight = scale * (2 * second - 4 * third)
        end_weight = scale * (4 * third - second)

        def squared(spectrum: Tensor) -> Tensor:
            return torch.fft.rfft(torch.fft.irfft(spectrum, self.size).square())

        spectrum = torch.fft.rfft(state)
        for _ in range(self.steps):
            start, decayed = squared(spectrum), half * spectrum
            guess = torch.addcmul(decayed, midway, start)
            early = squared(guess)
            late = squared(torch.addcmul(decayed, midway, early))
            end = squared(torch.addcmul(half * guess, midway, 2 * late - start))
            spectrum = torch.addcmul(whole * spectrum, start_weight, start)
            spectrum = spectrum.addcmul(middle_weight, early + late).addcmul(end_weight, end)
        return torch.fft.irfft(spectrum, self.size)


def _phi_functions(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ₁, φ₂ and φ₃, where φₖ(z) is the sum over j of zʲ / (j + k)!."""
    # The closed forms cancel near zero, where the series converges fast.
    near = z.abs() < 0.5
    small, large = z.where(near, 0), z.where(~near, 1)
    series = torch.zeros_like(z)
    for order in range(15, 2, -1):
        series = series * small + 1 / math.factorial(order)
    first = large.expm1() / large
    second = (first - 1) / large
    third = (second - 0.5) / large
    return (
        first.where(~near, 1 + small * (0.5 + small * series)),
        second.where(~near, 0.5 + small * series),
        third.where(~near, series),
    )
