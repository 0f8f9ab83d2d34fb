"""Layers whose kernels have a first derivative in reverse mode, and no other."""

import pytest
import torch
from torch import nn

import torchrrkf as rk


class _Sine(torch.autograd.Function):
    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, gradient):
        with torch.no_grad():  # as a kernel of one's own would
            return gradient * ctx.saved_tensors[0].cos()


class Residual(nn.Module):
    def __init__(self, kind):
        super().__init__()
        torch.manual_seed(0)
        self.kind, self.lift, self.lower = kind, nn.Linear(1, 8), nn.Linear(8, 1)
        self.layer = nn.Identity()
        if kind == "attention":
            self.layer = nn.TransformerEncoderLayer(8, 2, 8, 0.0, "gelu", batch_first=True)
        elif kind == "lstm":
            self.layer = nn.LSTM(8, 8, batch_first=True)
        elif kind == "norms":
            self.layer = nn.Sequential(
                nn.LayerNorm(8), nn.Tanh(), nn.InstanceNorm1d(4, affine=True)
            )
        self.double().eval()

    def forward(self, x):
        hidden = self.layer(self.lift(x.reshape(-1, 4, 1)))
        if self.kind == "cdist":
            hidden = torch.cdist(hidden, torch.eye(8).to(x))
        hidden = _Sine.apply(hidden) if self.kind == "own" else hidden
        return x + 0.5 * self.lower(hidden[0] if self.kind == "lstm" else hidden).reshape(x.shape)


def system_of(dynamics, observation):
    prior = rk.Gaussian(torch.linspace(0, 1, 4, dtype=torch.float64), 0.1)
    return rk.System(dynamics, observation, None, 0.1, prior)


KINDS = ["attention", "lstm", "cdist", "own"]
Y = torch.tensor([[0.3, 0.1, 0.9, 1.2], [0.5, 0.2, 0.7, 1.0]], dtype=torch.float64)
SOLVERS = {
    "Var3D": lambda model, **how: rk.filters.Var3D(
        system_of(torch.sin, model), background=0.1, **how
    ),
    "Var4D": lambda model, **how: rk.filters.Var4D(
        system_of(model, torch.sin), background=0.1, **how
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", SOLVERS)
def test_the_adjoint_finds_what_the_direct_solver_does(name, kind):
    model = Residual(kind).requires_grad_(False)
    direct, iterated = (SOLVERS[name](model, direct=d, probes=2)(Y) for d in (True, False))
    torch.testing.assert_close(iterated.mean, direct.mean, atol=1e-5, rtol=0)
    assert iterated.variance.isfinite().all()


def hybrid(model, direct):
    filt = rk.filters.ETKF(system_of(torch.sin, model), members=4, background=0.1)
    filt.analysis.direct = direct
    return filt


@pytest.mark.parametrize("kind", ["attention", "cdist", "own"])
def test_a_hybrids_iterations_find_what_its_factorization_does(kind):
    model = Residual(kind).requires_grad_(False)
    torch.testing.assert_close(hybrid(model, False)(Y).mean, hybrid(model, True)(Y).mean)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: rk.filters.EKF(system_of(model, model)),
        lambda model: SOLVERS["Var4D"](model, direct=False, probes=0, iterations=2, tolerance=0),
        lambda model: hybrid(model, True),
        lambda model: hybrid(model, False),
    ],
    ids=["EKF", "Var4D", "hybrid", "iterated hybrid"],
)
@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("kind", ["attention", "norms"])
def test_such_layers_are_trained_by_their_true_gradient(make, kind):
    model = Residual(kind)
    filt, weight = make(model), model.lift.weight
    (gradient,) = torch.autograd.grad(filt(Y).mean.sum(), weight)
    with torch.no_grad():
        weight += 1e-4
        above = filt(Y).mean.sum()
        weight -= 2e-4
        slope = (above - filt(Y).mean.sum()) / 2e-4
    torch.testing.assert_close(gradient.sum(), slope, rtol=1e-3, atol=1e-6)


def test_a_gradient_without_a_second_derivative_is_called_incomplete():
    total = SOLVERS["Var4D"](Residual("own"), direct=False, probes=0)(Y).mean.sum()
    with pytest.warns(UserWarning, match="no second derivative"):
        total.backward()
