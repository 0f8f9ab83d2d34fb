"""The small network inside the learned tapers and inflations, and what learned parts share."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.draws import Draws, Purpose, experiment_keys
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import as_count

_DEPTH = 2


@pure
class Network(nn.Module):
    """Features (..., inputs) -> numbers (...) between ±`limit`, which are all zero at the start.

    The weights are stored at unit size, so that they suit the learning rate of a `Learned` value.
    """

    def __init__(self, inputs: int, hidden: int, limit: float, seed: int) -> None:
        super().__init__()
        self.limit = limit
        sizes = [inputs, *[as_count(hidden, "hidden")] * _DEPTH]
        keys = experiment_keys(seed, torch.tensor(0))
        self.weights = nn.ParameterList(
            Draws(keys, torch.tensor(layer)).normal(Purpose.FRAME, (after, before), torch.float64)
            for layer, (before, after) in enumerate(pairwise(sizes))
        )
        self.biases = nn.Parameter(torch.zeros(_DEPTH, hidden, dtype=torch.float64))
        self.output = nn.Parameter(torch.zeros(hidden, dtype=torch.float64))

    def forward(self, features: Tensor) -> Tensor:
        for weight, bias in zip(self.weights, self.biases, strict=True):
            features = nn.functional.linear(features, weight * weight.shape[-1] ** -0.5, bias)
            features = nn.functional.silu(features)
        return self.limit * (features @ (self.output * len(self.output) ** -0.5)).tanh()


def squashed(values: Tensor) -> Tensor:
    """Unchanged near zero and within ±3, so that no outlier saturates a network."""
    return values * (1 + values.square() / 9).rsqrt()


def nearest_states(coordinates: Coordinates, count: int) -> Tensor:
    """The `count` nearest states of each (n, count), by distance and then by offset."""
    points = coordinates.points
    from_first = coordinates.distance(points, points[:1])
    reach = float(from_first.kthvalue(count).values) or float(from_first.max()) * 1e-9 or 1.0
    while True:
        indices, distances = coordinates.neighbours(points, points, reach := 1.3 * reach)
        if distances.isfinite().sum(-1).min() >= count:
            break
    offsets = coordinates.offsets(points[indices], points.unsqueeze(1))
    # Rounded, so that round-off does not break ties differently from place to place.
    keys = [(k / reach).round(decimals=9) for k in (*offsets.unbind(-1), distances)]
    order = indices.argsort(stable=True)
    for key in keys:
        order = order.gather(-1, key.gather(-1, order).argsort(stable=True))
    return indices.gather(-1, order[:, :count])
