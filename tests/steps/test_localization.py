"""Γ and tapers."""

from functools import partial

import numpy as np
import pytest
from catalogue import (
    build,
    chaotic_data,
    chaotic_system,
    random,
)
from oracles import Problem
from torch.testing import assert_close

import torchrrkf as rk

close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


def test_data_reaches_only_the_chosen_states():
    problem = Problem.constant()
    filt = rk.filters.SLKF(problem.system(), injection=rk.StateSubset([1, 4], 6))
    estimate = filt(problem.y, record=["mean", "forecast_mean"])
    assert (estimate.mean != estimate.forecast_mean).any(0).nonzero().flatten().tolist() == [1, 4]


def test_gaussian_bumps_by_axis_and_variable():
    grid = rk.Coordinates([[0, 0], [1, 0], [0, 3], [9, 0]], period=(10, None))
    gamma = rk.GaussianBumps(grid, [[0, 0], [1, 0]], [1, 3], variables=2, size=8)(random(1))
    first = np.exp([0, -0.5, -0.5, -0.5])
    close(gamma[[0, 2]], [[*first, 0, 0, 0, 0], [0, 0, 0, 0, *first]])
    close(gamma[1, :4], np.exp([-0.5, 0, -1, -2]))


def test_without_a_taper_the_local_filter_is_the_global_one_also_in_chunks(monkeypatch):
    monkeypatch.setattr("torchrrkf.steps.analysis.local.plain._CHUNK", 150)
    system, y = chaotic_system(""), chaotic_data()
    local = build("LETKF", system, half_width=1e9).smooth(y, lag=2)
    whole = build("ETKF", system, rotate=False).smooth(y, lag=2)
    assert_close((local.mean, local.log_likelihood), (whole.mean, whole.log_likelihood))


@pytest.mark.parametrize("selects", [[[0, 10], [1, 11]], [[10, 0], [10, 0]]])
def test_places_that_disagree_with_the_selected_states_are_named(selects):
    sensors = rk.TimeVarying(map(rk.Select, selects))
    system = rk.System(rk.models.Lorenz96(20), sensors, None, 1.0, rk.Gaussian(random(20), 1.0))
    with pytest.warns(UserWarning, match="observation_coordinates and .* Select .* disagree"):
        build("LETKF", system, observation_coordinates=rk.Coordinates([0, 10]))
