"""Inflations that are small networks. Each starts as no inflation."""

import math

import torch
from torch import Tensor

from torchrrkf.steps.inflation.base import Inflation, Update
from torchrrkf.steps.network import Network, nearest_states, squashed
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import distributable, pure
from torchrrkf.systems.settings import POSITIVE, PerState, StateValues, Value, as_count

_MEMORY = 0.9  # The share of the running mean that a cycle keeps.
_FLOOR = 1e-4  # Of variances without units, under their logarithms.


@pure
@distributable
class InnovationInflation(Inflation):
    """One multiplier, from a network of the innovations' size against the expected one.

    The network sees that ratio in this cycle and as a running mean, and the forecast's variance at
    the sensors against their noise. Untrained, it gives 1.

    Args:
        hidden: The width of the network's two hidden layers.
        seed: Of the network's first weights.
    """

    _is_uniform, _shows_memory = True, False

    def __init__(self, hidden: int = 16, seed: int = 0) -> None:
        super().__init__()
        self.network = Network(3, hidden, 0.25, seed)

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        seen = update.seen
        count = seen.rows.shape[-1] if seen.present is None else seen.present.sum(-1).clamp(min=1)
        variance = seen.rows.square().sum((-2, -1)) / count
        ratio = seen.innovation.square().sum((-2, -1)) / count / (1 + variance)
        memory = _MEMORY * update.memory + (1 - _MEMORY) * ratio
        features = torch.stack(torch.broadcast_tensors(ratio, memory, variance), -1)
        multiplier = self.network((features + _FLOOR).log()).exp()
        return update.factor * multiplier[..., None, None], memory


@pure
@distributable
class FlowInflation(Inflation):
    """A multiplier for each state, from a network of the analysis at and around it.

    The network sees the mean, the spread, the increment and the share of variance that the analysis
    left. The neighbours come by distance and then by offset, so on a regular grid it is a
    convolution. Untrained, it gives 1.

    Args:
        coordinates: Of the n states.
        scale: The typical size of a state: a number or a `PerState`.
        neighbours: How many of the nearest states it sees.
        hidden: The width of the network's two hidden layers.
        seed: Of the network's first weights.
        limit: The multiplier stays between 1 / `limit` and `limit`. Lower it for a model that
            steep members blow up, unless the gradient passes through enough cycles to show that.
    """

    neighbours: Tensor

    def __init__(
        self,
        coordinates: Coordinates,
        scale: Value | PerState,
        neighbours: int = 9,
        hidden: int = 32,
        seed: int = 0,
        limit: float = math.e,
    ) -> None:
        super().__init__()
        if not (isinstance(limit, int | float) and 1 < limit < math.inf):
            raise ValueError(f"limit must be a number above 1, not {limit!r:.60}")
        if not isinstance(coordinates, Coordinates):
            raise TypeError("FlowInflation takes Coordinates first, such as the model's")
        if as_count(neighbours, "neighbours") > len(coordinates):
            raise ValueError(f"neighbours is {neighbours}, but there are {len(coordinates)} states")
        self.scale = StateValues(scale, "scale", POSITIVE)
        self.register_buffer(
            "neighbours", nearest_states(coordinates, neighbours), persistent=False
        )
        self.network = Network(4 * neighbours, hidden, math.log(limit), seed)

    def forward(self, update: Update) -> Tensor:
        if update.mean.shape[-1] != len(self.neighbours):
            size = update.mean.shape[-1]
            raise ValueError(f"coordinates has {len(self.neighbours)} points for {size} states")
        scale = self.scale(update.mean)
        before, after = (each / scale.square() + _FLOOR for each in update.variances())
        increment = (update.mean - update.forecast_mean) / scale
        features = torch.broadcast_tensors(
            squashed(update.mean / scale),
            after.log() / 2 + 1,
            squashed(2 * increment * before.rsqrt()),
            (before / after).log(),
        )
        around = torch.stack(features, -1).index_select(-2, self.neighbours.flatten())
        return self.network(around.reshape(*around.shape[:-2], len(self.neighbours), -1)).exp()
