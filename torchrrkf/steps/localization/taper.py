"""How an observation's weight falls with distance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import POSITIVE, Setting, Value


class Neighbourhood(NamedTuple):
    """The k observations around each of a chunk of places, as `Taper.weigh` gets them.

    Attributes:
        distances: `(places, k)`.
        anomalies: `(*batch, places, members)`: the factor at each place.
        observed: `(*batch, places, k, members)`: the factor at each observation, in units of its
            noise.
        innovation: `(*batch, places, k)`, in the same units.
        offsets: `(places, k, axes)`: from each place to its observations.
    """

    distances: Tensor
    anomalies: Tensor
    observed: Tensor
    innovation: Tensor
    offsets: Tensor


class Taper(nn.Module):
    """Base of tapers, which say how an observation's weight falls with distance.

    A subclass defines `reach` and `forward`. One that follows the flow also overrides `weigh`. Its
    parameters are trained with the filter's.
    """

    @property
    def reach(self) -> float:
        """The distance beyond which the weight is zero."""
        raise NotImplementedError

    @property
    def vertical_taper(self) -> Taper | None:
        """A taper of the vertical distance, which multiplies this one of the horizontal."""
        return None

    def forward(self, distances: Tensor) -> Tensor:
        """Weights (*batch, *distances.shape), zero or positive, that multiply R⁻¹."""
        raise NotImplementedError

    def weigh(self, near: Neighbourhood) -> Tensor:
        """Weights (*batch, places, k) of the observations `near` some places."""
        return self(near.distances)


@pure
class GaspariCohn(Taper):
    """The fifth-order taper of Gaspari and Cohn (1999), zero from twice `half_width` on.

    Args:
        half_width: In the unit of the coordinates, km on a sphere. A number, (*batch) or `Learned`.
        vertical: The half-width along the vertical axis, in that axis's unit. The weight is then
            the product of a horizontal and a vertical taper. Without it, a flat space has one
            distance over all its axes, and on a sphere an observation reaches all levels alike.
    """

    def __init__(self, half_width: Value, vertical: Value | None = None) -> None:
        super().__init__()
        self.half_width = Setting(half_width, "half_width", domain=POSITIVE)
        self.vertical = None if vertical is None else GaspariCohn(vertical)

    @property
    def vertical_taper(self) -> Taper | None:
        return self.vertical

    @property
    def reach(self) -> float:
        return 2 * self.half_width.value.max().item()

    def forward(self, distances: Tensor) -> Tensor:
        width = self.half_width(distances)
        r = distances / width.reshape(*width.shape, *[1] * distances.ndim)
        near, far = r.clamp(max=1), r.clamp(1, 2)
        inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
        # Factored, so that round-off cannot make it negative near its end.
        outer = (2 - far) ** 4 * (far * (far + 2) - 1 / 2) / (12 * far)
        return torch.where(r <= 1, inner, outer)
