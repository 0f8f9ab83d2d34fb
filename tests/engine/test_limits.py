"""Input past a limit is refused before any work, with the limit."""

import numpy as np
import pytest
import torch

import torchrrkf as rk
from torchrrkf import filters

HUGE = 10**9


def ring(size=8, dynamics=None):
    prior = rk.Gaussian(np.ones(size), 1.0)
    return rk.System(dynamics or rk.models.Lorenz96(size), rk.Select([0]), 0.1, 1.0, prior)


def data(*shape):
    return torch.ones(()).double().expand(*shape, 1)


def linear():
    return filters.KF(ring(100, rk.Linear(0.9 * np.eye(100))))


TOO_LARGE = {
    "direct=True": lambda: filters.Var3D(ring(10**5), background=1.0, direct=True),
    "probes=": lambda: filters.Var3D(ring(), background=1.0, direct=False, probes=HUGE),
    "lag=1,000,000,000": lambda: filters.Var4D(ring(), background=1.0, lag=HUGE),
    "shorten the lag": lambda: filters.IEnKS(ring(1000), members=100, lag=10**4),
    "fewer members": lambda: filters.ETKF(ring(), members=HUGE),
    "recording 100,000": lambda: filters.ETKF(ring(1000), members=4)(data(10**5)),
    "recording 10,000": lambda: filters.ETKF(ring(1000), members=50)(data(10**4), record="members"),
    "recording 20,000": lambda: linear()(data(20_000), record="factor"),
    "of 1,000 experiment": lambda: linear()(data(1000, 1000)),
    "smoothing 10,000": lambda: filters.EKF(ring(200)).smooth(data(10**4)),
    "simulating 1,000,000,000": lambda: rk.simulate(ring(), HUGE),
    "1,000,000,000 experiment": lambda: rk.simulate(ring(), 1, HUGE),
    "1,000,000,000,000 cells": lambda: rk.Grid(dict.fromkeys("xyz", np.arange(1e4))),
    "a range of": lambda: rk.Select(range(10**12)),
    "range of 1,000,000,000": lambda: rk.Grid({"x": range(HUGE)}),
    "a ring of": lambda: rk.models.Lorenz96(10**12),
}


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setattr("torchrrkf.runtime.memory.memory_limit", lambda *_: 1e9)


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_what_cannot_fit_is_refused_with_the_limit(cause):
    with pytest.raises(ValueError, match="has 1 GB") as refusal:
        TOO_LARGE[cause]()
    assert cause in str(refusal.value)


def test_a_run_that_keeps_little_is_not_refused(monkeypatch):
    monkeypatch.setattr("torchrrkf.runtime.memory.memory_limit", lambda *_: 2e6)
    assert linear()(data(100, 20), record="log_likelihood").log_likelihood.isfinite().all()
