"""Tapers that are free to take any shape, or to follow the flow."""

import math

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.localization.taper import Neighbourhood, Taper
from torchrrkf.steps.network import Network, squashed
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import NON_NEGATIVE, Setting, Value, as_count


@pure
class FreeTaper(Taper):
    """A taper of any shape: straight lines through evenly spaced knots.

    Knot i lies at i · reach / knots, and the last line falls to zero at `reach`.

    Args:
        weights: `(*batch, knots)`, zero or positive; usually `Learned`.
        reach: In the unit of the coordinates.
    """

    def __init__(self, weights: Value, reach: float) -> None:
        super().__init__()
        if not (isinstance(reach, int | float) and 0 < reach < math.inf):
            raise ValueError(f"reach must be a positive distance, not {reach!r:.60}")
        self.weights = Setting(weights, "taper weights", domain=NON_NEGATIVE, event_dims=1)
        self._reach = float(reach)

    @property
    def reach(self) -> float:
        return self._reach

    def forward(self, distances: Tensor) -> Tensor:
        weights = self.weights(distances)
        knots = torch.arange(weights.shape[-1], device=distances.device)
        places = distances.flatten() * (len(knots) / self._reach)
        hats = (1 - (places - knots.unsqueeze(-1)).abs()).clamp(min=0)
        return (weights @ hats).reshape(*weights.shape[:-1], *distances.shape)


@pure
class FlowTaper(Taper):
    """A taper that follows the flow: another one, times a network that starts at 1.

    For each pair of a state and an observation the network sees their offset, the ensemble's
    correlation between them and its third moments, and the observation's spread and innovation.
    None of these has units.

    Args:
        taper: The taper to start from, which sets the reach.
        axes: The number of axes of the coordinates.
        hidden: The width of the network's two hidden layers.
        seed: Of the network's first weights.
    """

    def __init__(self, taper: Taper, axes: int = 1, hidden: int = 32, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(taper, Taper):
            raise TypeError("FlowTaper takes a taper first, such as GaspariCohn(half_width)")
        self.taper, self.axes = taper, as_count(axes, "axes")
        self.network = Network(axes + 9, hidden, 4.0, seed)

    @property
    def reach(self) -> float:
        return self.taper.reach

    @property
    def vertical_taper(self) -> Taper | None:
        return self.taper.vertical_taper

    def forward(self, distances: Tensor) -> Tensor:
        return self.taper(distances)

    def weigh(self, near: Neighbourhood) -> Tensor:
        if near.offsets.shape[-1] != self.axes:
            found = near.offsets.shape[-1]
            raise ValueError(f"the coordinates have {found} axes: give FlowTaper axes={found}")
        weights = self.taper.weigh(near)
        members = near.anomalies.shape[-1]
        own, _ = _unit(near.anomalies.unsqueeze(-2))
        seen, variance = _unit(near.observed)
        both = own * seen
        correlation = both.sum(-1)
        skews = [(both * part).sum(-1) * members**0.5 for part in (own, seen)]
        surprise = squashed(near.innovation * (1 + variance).rsqrt())
        features = torch.broadcast_tensors(
            *(near.offsets * (4 / self.reach)).unbind(-1),
            weights,
            2 * correlation,
            3 * correlation.square() - 1,
            *skews,
            (seen.square() * seen).sum(-1) * members**0.5,
            (variance + 0.01).log(),
            surprise,
            surprise.square() - 1,
        )
        return weights * self.network(torch.stack(features, -1)).exp()


def _unit(anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """The anomalies at unit length, and their variance."""
    variance = anomalies.square().sum(-1, keepdim=True)
    return linalg.divide_or_zero(anomalies, linalg.sqrt_or_zero(variance)), variance.squeeze(-1)
