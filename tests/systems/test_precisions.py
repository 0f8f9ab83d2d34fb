"""A change of precision changes nothing else in a user's model."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torchrrkf as rk
from torchrrkf.config import build

pytestmark = pytest.mark.filterwarnings("ignore:.*recast in place")


class Shift(nn.Module):
    """Moves 8 cells on by one, in Fourier space."""

    def __init__(self):
        super().__init__()
        phase = torch.exp(-2j * torch.pi * torch.arange(5, dtype=torch.float64) / 8)
        self.phase = nn.Parameter(phase)
        self.register_buffer("back", phase.conj())
        self.register_buffer("count", torch.tensor(2**40 + 1))
        self.register_buffer("mask", torch.ones(8, dtype=torch.bool))
        self.register_buffer("gain", torch.tensor(1.0, dtype=torch.float64))

    def forward(self, x):
        return self.gain * torch.fft.irfft(torch.fft.rfft(x) * self.phase)


def system_of(model, dtype=torch.float32):
    prior = rk.Gaussian(torch.eye(8, dtype=dtype)[0], 0.1)
    return rk.System(model, rk.Select([0, 4]), 0.1, 1.0, prior)


WRAPPERS = {
    "bare": system_of,
    "method": lambda model: system_of(model.forward),
    "grid": lambda model: system_of(rk.Grid({"x": range(8)}).model(model)),
    "varying": lambda model: system_of(rk.TimeVarying([model] * 3)),
    "augment": lambda model: rk.augment(system_of(model), {"gain": rk.Parameter(1.0, 0.1)}),
}
CASTS = {
    "none": (lambda module: module, torch.complex64),
    "double": (nn.Module.double, torch.complex128),
    "there and back": (lambda module: module.double().float(), torch.complex64),
    "to": (lambda module: module.to("cpu", torch.float64), torch.complex128),
    "type": (lambda module: module.type(torch.float64), torch.complex128),
    "from above": (lambda module: nn.ModuleList([module]).to(torch.float32), torch.complex64),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("cast", CASTS)
def test_complex_weights_follow_the_precision_and_integers_stay(wrapper, cast):
    model = Shift()
    parameter, filt = model.phase, rk.filters.EKF(WRAPPERS[wrapper](model))
    CASTS[cast][0](filt)
    assert model.phase is parameter and model.phase.dtype == model.back.dtype == CASTS[cast][1]
    assert model.count.item() == 2**40 + 1 and model.mask.dtype == torch.bool
    mean = filt(torch.full((3, 2), torch.nan)).mean
    torch.testing.assert_close(mean[:, :8].float(), torch.eye(8)[:3], atol=1e-6, rtol=0)


def test_a_configs_dtype_keeps_them_complex():
    system = {
        "dynamics": {"class_path": f"{__name__}.Shift"},
        "observation": {"class_path": "Select", "args": [[0]]},
        "observation_noise": 1.0,
        "prior": {"class_path": "Gaussian", "args": [[0.0] * 8, 1.0]},
    }
    filt = build({"dtype": "float32", "system": system, "filter": {"class_path": "EKF"}}, "filter")
    torch.testing.assert_close(filt.system.dynamics.phase, Shift().phase.to(torch.complex64))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.seen = nn.Linear(8, 8, bias=False), set()
        self.layer.weight.data = 0.875 * torch.eye(8).roll(1, 0)
        self.register_buffer("gain", torch.tensor(1.0))

    def forward(self, x):
        image = self.layer(x)
        self.seen.add(image.dtype)
        return self.gain * image


FILTERS = {
    "ETKF": lambda system: rk.filters.ETKF(system, members=12),
    "EKF": rk.filters.EKF,
    "Var4D": lambda system: rk.filters.Var4D(system, background=0.5, direct=False, probes=0),
}


@pytest.mark.filterwarnings("ignore:Var4D takes the model")
@pytest.mark.parametrize("way", ["weights", "filter", "autocast"])
@pytest.mark.parametrize(
    ("wrapper", "name"), [*((w, "ETKF") for w in WRAPPERS), ("bare", "EKF"), ("bare", "Var4D")]
)
def test_a_network_runs_in_bfloat16_and_the_algebra_in_float32(wrapper, name, way):
    model, y = Network().requires_grad_(way == "autocast"), torch.ones(3, 2)
    exact = FILTERS[name](WRAPPERS[wrapper](copy.deepcopy(model)))(y).mean
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(recast|derivative)")
        filt = FILTERS[name](WRAPPERS[wrapper](model.bfloat16() if way == "weights" else model))
        filt = filt.bfloat16() if way == "filter" else filt
        with torch.autocast("cpu", enabled=way == "autocast"):
            mean = filt(y).mean
    assert model.seen == {torch.bfloat16} and mean.dtype == torch.float32
    torch.testing.assert_close(mean, exact, atol=0.03, rtol=0)


def test_a_prior_in_bfloat16_gives_float32():
    system = system_of(Network().bfloat16(), torch.bfloat16)
    assert rk.simulate(system, 2).states.dtype == system.prior.mean.dtype == torch.float32
