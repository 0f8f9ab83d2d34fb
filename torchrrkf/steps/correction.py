"""The network that corrects an ensemble after its analysis.

Fields are held as (channel, state, member, experiment), or without the members. A layer is then one
matrix product, and taking the neighbours copies whole blocks.
"""

from itertools import count

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchrrkf.steps.network import squashed
from torchrrkf.systems.draws import Draws, Purpose, experiment_keys
from torchrrkf.systems.modules import pure

_FLOOR = 1e-5  # Of variances without units.
_BLOCKS = 2
_MEMBER_WIDTH = 16  # Narrow, since it is paid for once for each member.


@pure
class _Layer(nn.Module):
    """Mixes the channels. The weights are stored at unit size, as those of `Network` are."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(torch.zeros_like(weight[:, :1]))

    def forward(self, field: Tensor) -> Tensor:
        gain = len(field) ** -0.5
        mixed = torch.addmm(self.bias, self.weight, field.flatten(1), beta=gain, alpha=gain)
        return mixed.unflatten(1, field.shape[1:])


@pure
class Correction(nn.Module):
    """From an ensemble before and after its analysis, to changes of the mean and the anomalies.

    A wide network for each state reads means over the members. It sets the weights with which each
    member adds up its own anomalies nearby, and functions of them. All changes start at zero.
    """

    def __init__(self, neighbours: int, hidden: int, seed: int) -> None:
        super().__init__()
        keys, numbers = experiment_keys(seed, torch.tensor(0)), count()

        def layer(before: int, after: int, size: float = 1.0) -> _Layer:
            draws = Draws(keys, torch.tensor(next(numbers)))
            return _Layer(size * draws.normal(Purpose.FRAME, (after, before), torch.float64))

        self.closest = min(neighbours, 5)
        self.outputs = [1, neighbours, 2 * neighbours, _MEMBER_WIDTH]
        self.member = layer(2 * neighbours, _MEMBER_WIDTH)
        self.first = layer(6 * neighbours + _MEMBER_WIDTH, hidden)
        self.gates = nn.ModuleList(layer(self.closest * hidden, 2 * hidden) for _ in range(_BLOCKS))
        self.mixers = nn.ModuleList(layer(hidden, hidden, 0.5) for _ in range(_BLOCKS))
        self.context = layer(hidden, _MEMBER_WIDTH)
        self.last = layer(hidden, sum(self.outputs), 0.0)

    def held_per_state(self, members: int) -> int:
        """Roughly the most numbers that `forward` holds at once for a state of one experiment."""
        hidden, features = self.first.weight.shape
        anomalies = self.member.weight.shape[1]
        return members * (2 * anomalies + 3 * _MEMBER_WIDTH) + 2 * features + 4 * hidden

    def forward(self, means: Tensor, factors: Tensor, nearest: Tensor) -> tuple[Tensor, Tensor]:
        """The changes, (n, experiments) and (n, members, experiments).

        `means` and `factors` have two channels, the analysis and the forecast, and no units.
        `nearest` (neighbours, n) lists the states around each.
        """

        def around(field: Tensor, most: int | None = None) -> Tensor:
            taken = field.index_select(1, nearest[:most].flatten())
            return taken.reshape(-1, *field.shape[1:])

        root = (factors.shape[2] - 1) ** 0.5
        spreads = (factors.square().sum(2) + _FLOOR).sqrt()
        standard, (after, before) = factors * (root / spreads).unsqueeze(2), spreads
        anomalies = around(standard)
        increments = around(squashed(1.5 * (means[:1] - means[1:]) / before))
        # The constants bring each feature to about zero mean and unit size.
        own = [2 * squashed(means[0]), 1.5 * after.log() + 2, 2 * (before / after).log()]
        member = self.member(anomalies)
        correlations, pooled = (anomalies * standard[:1]).mean(2), member.relu().mean(2)
        features = [around(torch.stack(own)), increments, 2 * correlations, 3 * pooled - 1.2]

        state = self.first(torch.cat(features))
        for gate, mixer in zip(self.gates, self.mixers, strict=True):
            opening, value = gate(around(state, self.closest)).chunk(2)
            state = state + mixer(silu(opening) * value)
        state = state * (state.square().mean(0) + 1).rsqrt()  # So the changes are bounded.

        drift, gains, linear, nonlinear = (0.3 * self.last(state)).split(self.outputs)
        shift = drift[0] + (gains * increments).sum(0)
        member = (member + self.context(state).unsqueeze(2)).relu()
        change = (linear.unsqueeze(2) * anomalies).sum(0) + (nonlinear.unsqueeze(2) * member).sum(0)
        change = change - change.mean(1, keepdim=True)
        return shift * after, change * (after / (2 * root)).unsqueeze(1)
