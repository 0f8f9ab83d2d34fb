"""The local analysis by the CPU's kernels, against the one in PyTorch."""

from contextlib import contextmanager

import pytest
import torch
from catalogue import random
from places import GRIDS, tracks_on
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.linalg import local

pytestmark = [
    pytest.mark.skipif(not local.available(random(1)), reason="no C++ compiler"),
    pytest.mark.filterwarnings("ignore:.*count as missing"),
]


@contextmanager
def without(name):
    with pytest.MonkeyPatch.context() as patch:
        if name == "kernels":
            patch.setattr(local, "available", lambda _: False)
        else:
            patch.delattr("torchrrkf.steps.analysis.local.plain.update")
        yield


def both_ways(run):
    with without("PyTorch"):
        found = run()
    with without("kernels"):
        return found, run()


def numbers(estimate):
    return estimate.mean, estimate.variance, estimate.state.factor, estimate.log_likelihood


def ring(size, members, width, noise=0.5, dtype=torch.float64, placeless=0, **keywords):
    def bend(x):
        return 0.9 * x + x.roll(1, -1).sin()

    prior = rk.Gaussian(random(size + placeless).to(dtype), 1.0)
    system = rk.System(bend, rk.Select(range(size * 3 // 4)), None, noise, prior)
    keywords["coordinates"] = rk.Coordinates(range(size), size).with_placeless(placeless)
    taper = width if isinstance(width, rk.steps.Taper) else rk.GaspariCohn(width)
    return rk.filters.LETKF(system, members=members, localization=taper, **keywords)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-11), (torch.float32, 3e-4)])
@pytest.mark.parametrize(
    ("size", "members", "width"), [(3, 2, 1), (23, 7, 0.4), (37, 9, 3), (30, 35, 2), (201, 5, 45)]
)
def test_both_ways_agree_with_gaps_and_any_number_of_sensors(size, members, width, dtype, error):
    y = random(size * 3 // 4, 3, 2).permute(2, 1, 0)
    y[0, 1], y[1, :, ::3] = torch.nan, torch.nan
    filt = ring(size, members, width, dtype=dtype, inflation=1.1)
    assert_close(*both_ways(lambda: numbers(filt(y))), rtol=error, atol=error)


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("noise", [0.5, 1e-8])  # the second drowns some Gram matrices
@pytest.mark.parametrize("width", [1.5, 5])
def test_both_ways_agree_in_a_smoothed_sweep_with_parameters(noise, width, stride, monkeypatch):
    monkeypatch.setattr("torchrrkf.steps.analysis.local.fused._CHUNK", 1)
    # Just short of drowning a Gram matrix keeps half the digits, and each cycle costs two more.
    widths, y = torch.tensor([[1.0], [1.2]]) * width, random(2, 3 if noise > 0.1 else 2, 52)
    filt = ring(70, 6, widths, noise, placeless=2, stride=stride)
    assert_close(*both_ways(lambda: numbers(filt.smooth(y, lag=2))), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("sensors", [4, 12])
@pytest.mark.parametrize("largest", [1e-3, 1, 1e2, 1e4, 1e6, 1e9, 1e14])
def test_the_inverse_root_has_all_the_digits_that_the_gram_matrix_leaves(largest, sensors):
    members, rank = 9, min(9, sensors)
    left, right = (torch.linalg.qr(random(count, rank)).Q for count in (members, sensors))
    singular = (largest / 1e-4) ** torch.linspace(0, 0.5, rank, dtype=torch.float64) * 1e-2
    innovation, unit = random(sensors), torch.eye(members).double()
    lines = torch.cat([innovation[None], left * singular @ right.T]).T[None]
    moved, shift = torch.empty_like(unit), unit.new_empty(1, members)
    table = (torch.arange(sensors)[None], unit.new_ones(1, 1, sensors), 0)
    results = (moved[None], shift, torch.zeros(1, members, dtype=torch.bool))
    states = torch.arange(members)[None]
    local.update_places(lines, None, *table, states, None, unit[None], *results, None, None)
    error = 1e-14 + 1e-15 * (largest if largest < 1e8 else 10 * largest**0.5)
    root = unit + left * ((1 + singular**2).rsqrt() - 1) @ left.T
    assert_close(moved, root, rtol=0, atol=error)
    weights = left * (singular / (1 + singular**2)) @ right.T @ innovation
    assert_close(shift[0], weights, rtol=0, atol=error)


@pytest.mark.parametrize(
    ("name", "taper"),
    [
        ("coast", lambda: rk.GaspariCohn(0.2)),
        ("coast", lambda: rk.steps.FreeTaper(rk.Learned([1, 0.7, 0.1]), 0.4)),
        ("pole", lambda: rk.GaspariCohn(rk.Learned(700))),
        ("depth", lambda: rk.GaspariCohn(300, 15)),
        ("box", lambda: rk.GaspariCohn(0.3, 0.15)),
    ],
)
@torch.no_grad()
def test_both_ways_agree_on_moving_sensors(name, taper):
    grid = GRIDS[name]()
    sensors = grid.sensors(tracks_on(grid), grid.names[0])
    system = rk.System(grid.model(torch.sin), sensors, 0.1, 0.5, rk.Gaussian(random(grid.size), 1))
    filt, y = rk.filters.LETKF(system, members=5, localization=taper()), random(2, 3, 20)
    assert_close(*both_ways(lambda: numbers(filt(y))), rtol=1e-10, atol=1e-10)


def test_kept_weights_follow_a_taper_that_is_edited_or_hooked():
    width, members, y = torch.tensor(3.0).double(), random(5, 20), random(15)
    filt = ring(20, 5, width)
    filt.analyse(members, y)
    width.numpy()[...] = 2.5  # unknown to the tensor
    assert_close(filt.analyse(members, y), ring(20, 5, 2.5).analyse(members, y))
    filt.analysis.taper.register_forward_hook(lambda _, __, weights: weights / 2)
    assert_close(filt.analyse(members, y), ring(20, 5, 2.5, noise=1.0).analyse(members, y))


def test_an_analysis_alone_predicts_no_sensor(monkeypatch):
    monkeypatch.delattr(local, "predict_sensors")
    assert ring(20, 5, 3).analyse(random(5, 20), random(15)).isfinite().all()
