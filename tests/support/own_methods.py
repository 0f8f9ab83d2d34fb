"""Analyses as a user would write them, from public names alone."""

import torch
from torch import nn

import torchrrkf as rk


def inverse_of(data):
    rows = data.anomalies
    return torch.linalg.inv_ex(torch.eye(rows.shape[-2]).to(rows) + rows @ rows.mT).inverse


class HalfGain(rk.steps.EnsembleTransform):
    """The DEnKF, with a share of the gain that can be learned."""

    def __init__(self, share=0.5, rotate=False):
        super().__init__(rotate)
        self.share = nn.Parameter(torch.tensor(share, dtype=torch.float64), requires_grad=False)

    def weights(self, data):
        inverse = inverse_of(data)
        unit = torch.eye(inverse.shape[-1]).to(inverse)
        return data.innovation @ data.anomalies.mT @ inverse, unit + self.share * (inverse - unit)


class Stochastic(rk.steps.EnsembleTransform):
    """The EnKF."""

    def weights(self, data):
        gain = data.anomalies.mT @ inverse_of(data)
        unit = torch.eye(gain.shape[-1]).to(gain)
        return data.innovation @ gain, unit + (data.perturbations() - data.anomalies) @ gain


def sample_gain(members, data):
    """(*batch, p, n), for independent errors."""
    scale = (members.shape[-2] - 1) ** -0.5
    states, seen = (scale * (x - x.mean(-2, keepdim=True)) for x in (members, data.predicted))
    seen = seen * data.present.unsqueeze(-2)
    covariance = seen.mT @ seen + torch.diag_embed(data.variance)
    return torch.linalg.solve_ex(covariance, seen.mT @ states).result


class Momentum(rk.steps.EnsembleAnalysis):
    """A stochastic EnKF that repeats a share of its last increment."""

    def __init__(self, share=0.3):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(share, dtype=torch.float64), requires_grad=False)

    def initial_memory(self, members):
        return torch.zeros_like(members[..., 0, :])

    def forward(self, members, data):
        noise = data.normal(*data.predicted.shape[-2:]) * data.variance.sqrt().unsqueeze(-2)
        change = (data.y.unsqueeze(-2) + noise - data.predicted) @ sample_gain(members, data)
        return members + change + self.share * data.memory.unsqueeze(-2), change.mean(-2)


class RecurrentGain(rk.steps.MeanAnalysis):
    def __init__(self, states, observations, hidden=4):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.cell = nn.Linear(observations + hidden, hidden, dtype=torch.float64)
            self.head = nn.Linear(hidden, states * observations, dtype=torch.float64)

    def initial_memory(self, mean):
        return mean.new_zeros(*mean.shape[:-1], self.head.in_features)

    def forward(self, mean, data):
        hidden = self.cell(torch.cat([data.innovation, data.memory], -1)).tanh()
        gain = 0.3 * self.head(hidden).unflatten(-1, (mean.shape[-1], -1))
        return mean + (gain @ data.innovation.unsqueeze(-1)).squeeze(-1), hidden
