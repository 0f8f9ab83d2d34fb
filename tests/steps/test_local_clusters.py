"""A cluster of observations costs only where it reaches, and changes no result."""

import numpy as np
import pytest
import torch
from catalogue import random
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.steps.localization.tracks import Tracks
from torchrrkf.steps.localization.vicinity import in_stretches

CASES = {
    "LETKF": {},
    "LETKF stride": {"stride": 2, "inflation": rk.steps.AdaptiveStateInflation()},
    "EnKF": {},
    "EAKF": {},
    "DEnKF hybrid": {"background": 1.0},
}


def clustered(case, size, steps=()):
    grid = rk.Grid({"y": np.arange(40.0), "x": np.arange(60.0)}, ["h", "u"], {"x": 60})
    places = np.random.default_rng(0).uniform(0, [39, 59], (*steps, size + 30, 2))
    places[..., 10 : 10 + size, :] /= 100
    prior = rk.Gaussian(np.zeros(grid.size), 1.0)
    system = rk.System(grid.model(lambda f: f), grid.sensors(places, "h"), None, 1.0, prior)
    kind = getattr(rk.filters, case.split()[0])
    return kind(system, members=4, localization=rk.GaspariCohn(2.0), **CASES[case])


@pytest.mark.parametrize(("size", "steps"), [(30, ()), (200, ()), (200, (2,))])
def test_the_entries_that_are_read_grow_with_the_neighbours(size, steps):
    filt = clustered("LETKF", size, steps)
    prepared = filt.analysis.prepare(filt.system, 0)
    parts = in_stretches(prepared.places, prepared.stretches.places, range(2400))
    assert isinstance(prepared.places, Tracks) == (size > 30)
    assert sum(len(span) * table.shape[1] for span, table in parts) < 0.3 * 2400 * size


@pytest.mark.parametrize(("size", "steps"), [(30, ()), (60, ()), (60, (2,))])
@pytest.mark.parametrize("case", CASES)
def test_results_are_those_of_one_padded_table(case, size, steps, monkeypatch):
    def run():
        y = random(2, size + 30).where(random(2, size + 30, seed=1) < 1, torch.nan)
        found = clustered(case, size, steps)(y)
        return found.mean, found.variance, found.log_likelihood

    found = run()
    monkeypatch.setattr("torchrrkf.steps.localization.search._CLUSTER", np.inf)
    monkeypatch.setattr("torchrrkf.steps.localization.stretches._OVERHEAD", np.inf)
    assert_close(found, run())
