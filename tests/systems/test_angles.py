"""A problem that crosses ±π is the same problem about 0, turned by half a circle."""

import math

import numpy as np
import pytest
import torch
from catalogue import ALL, BASELINES, NO_SMOOTHER, build, random
from torch.testing import assert_close

import torchrrkf as rk


def wrap(angles, period=math.tau):
    return (angles + period / 2) % period - period / 2


def results(name, filt, y):
    record = ["mean", "variance", "innovation", "forecast_mean"]
    return (filt if name in NO_SMOOTHER + BASELINES else filt.smooth)(y, record=record)


@pytest.mark.parametrize("period", [math.tau, 360.0])
@pytest.mark.parametrize("name", ALL)
def test_a_heading_that_crosses_the_cut(name, period):
    unit = period / math.tau

    def run(turn, angles):
        def steer(x):
            heading, rate = x.unbind(-1)
            pull = 0.1 * ((heading - turn) / unit).sin()
            return torch.stack([wrap(heading + unit * rate, period), 0.9 * rate - pull], -1)

        noise = None if name == "SSQRTKF" else rk.Diagonal([1e-3 * unit**2, 1e-3])
        prior = rk.Gaussian([turn - 0.2 * unit, 0.1], rk.Diagonal([0.05 * unit**2, 0.01]))
        system = rk.System(steer, rk.Select([0]), noise, 0.02 * unit**2, prior, angles=angles)
        y = wrap(
            turn + unit * (torch.linspace(-0.2, 0.3, 6)[:, None] + 0.1 * random(2, 6, 1)), period
        )
        return results(name, build(name, system), y)

    plain, turned = run(0.0, None), run(period / 2, rk.Angles([0], [0], period))
    for key in ("mean", "forecast_mean"):
        headings = turned.records[key][..., 0]
        assert headings.min() < 0 < headings.max() and headings.abs().max() <= period / 2
        assert_close(wrap(headings - period / 2, period), plain.records[key][..., 0])
    assert_close((turned.variance, turned.innovation), (plain.variance, plain.innovation))
    assert_close(turned.log_likelihood, plain.log_likelihood)


@pytest.mark.parametrize("name", [name for name in ALL if name not in BASELINES])
def test_a_bearing_of_a_target_that_passes_behind_the_sensor(name):
    def run(side):
        system = rk.System(
            rk.Linear([[1, 0, 0], [0, 1, 1], [0, 0, 1]]),
            lambda x: torch.atan2(x[..., 1:2], side * x[..., :1]),
            None if name == "SSQRTKF" else 1e-3,
            1e-3,
            rk.Gaussian([10, -1.5, 0.5], rk.Diagonal([0.1, 1, 0.01])),
            angles=rk.Angles(observations=[0]),
        )
        places = {"observation_coordinates": rk.Coordinates([1])} if name == "LETKF" else {}
        y = torch.linspace(-0.15, 0.15, 7).double()[:, None] + 0.03 * random(7, 1)
        filt = build(name, system, members=5 if "ETKF" in name else 400, **places)
        return results(name, filt, y if side > 0 else wrap(math.pi - y))

    ahead, behind = run(1), run(-1)
    # The mirror turns the sign of the bearing, but not that of its random perturbations.
    tolerance = 0.05 if name in ("EnKF", "EnSLKF") else 1e-8
    assert_close(
        (behind.mean, behind.variance), (ahead.mean, ahead.variance), rtol=0, atol=tolerance
    )


def test_a_simulation_stays_on_the_circle():
    def run(angles):
        drift = rk.Linear([[1, 1], [0, 1]])
        prior = rk.Gaussian([0, 50], 1.0)
        return rk.simulate(rk.System(drift, rk.Select([0]), 1.0, 9.0, prior, angles=angles), 20, 2)

    line, circle = run(None), run(rk.Angles(np.array([0]), torch.tensor([0]), 360))
    assert_close(circle.observations, wrap(line.observations, 360))
    assert_close(circle.states[..., 0], wrap(line.states[..., 0], 360))
    assert_close(circle.states[..., 1], line.states[..., 1])


def _turned(x):
    return torch.remainder(x + 0.5 + math.pi, math.tau) - math.pi


@pytest.mark.filterwarnings("ignore:.*(perfect|collapsed)")
@pytest.mark.parametrize("variance", [13.0, 1e4])
@pytest.mark.parametrize("name", [each for each in ALL if each not in (*BASELINES, "BalancedKF")])
def test_an_unknown_heading_stays_unknown(name, variance):
    prior, sensor = rk.Gaussian(np.ones(1), variance), lambda x: _turned(-x)
    system = rk.System(
        _turned,
        sensor,
        None if name == "SSQRTKF" else 1e-6,
        1e-3,
        prior,
        angles=rk.Angles([0], [0]),
    )
    extra = {"background": variance} if name.startswith("Var") else {}
    extra |= {"observation_coordinates": rk.Coordinates([0])} if name == "LETKF" else {}
    filt = build(name, system, members=2000 if name == "ParticleFilter" else 50, **extra)
    for gaps in (0, 2):
        found = filt([[np.nan]] * gaps + [[-1.5]])
        assert (found.variance[:-1] > 1).all() and abs(found.mean[-1] - 2) < 0.02
