"""Histories and readings that say too little, and what an analysis then says of itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ocean import make_ocean
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from torchrrkf.assimilation import Settings, assimilate
from torchrrkf.assimilation.from_history.drift import error_growth
from torchrrkf.assimilation.from_history.extremes import _running_median
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import fit_model
from torchrrkf.assimilation.from_history.small_scales import cross_validation
from torchrrkf.assimilation.from_history.small_scales.network import ObservingNetwork


def red_noise(records, persistence, side, width=0):
    values = np.random.default_rng(0).normal(size=(100 + records, side, side))
    values = lfilter([1], [1, -persistence], gaussian_filter(values, (0, width, width)), axis=0)
    coords = {"time": pd.date_range("2000-01-01", periods=records)}
    coords |= {"lat": np.arange(side) + 0.0, "lon": np.arange(side) + 0.0}
    return xr.DataArray(values[100:] / values.std(), coords, name="h")


def at_sites(truth, noise):
    sites = (truth["lat"] % 4 == 1) & (truth["lon"] % 4 == 1)
    return (truth + noise * np.random.default_rng(1).normal(size=truth.shape)).where(sites)


@pytest.mark.parametrize("persistence", [0, 0.8, 0.95])
def test_the_growth_of_errors_is_foreseen_from_the_history_alone(persistence):
    field = red_noise(60, persistence, side=22)
    past, later = field[:30].to_numpy(), field[30:].to_numpy()
    held = [past[out] - np.delete(past, out, 0).mean(0) for out in np.split(np.arange(30), 5)]
    found = np.mean((later - past.mean(0)) ** 2) / np.mean(np.square(held))
    foreseen = error_growth(History.of(field[:30], None, None), np.zeros(0))
    assert foreseen == pytest.approx(found, rel=0.12)


def test_a_short_history_of_a_slow_field_widens_the_intervals_and_warns():
    field = red_noise(50, 0.9, side=16, width=1)
    history, truth = field[:25], field[25:]
    seen = at_sites(truth, 0.1)
    with pytest.warns(UserWarning, match="25 steps .* is short beside .* were widened"):
        result = assimilate(seen, history, Settings(noise_std=0.1)).dataset
    inside = (abs(result["h"] - truth) < 1.645 * result["h_std"]).where(seen.isnull())
    assert float(inside.mean()) == pytest.approx(0.9, abs=0.07)
    with pytest.warns(UserWarning, match="is short beside .* are probably too small"):
        assimilate(seen[:2], history, Settings(rank=3, noise_std=0.1))


def test_noise_where_the_history_is_constant_is_not_far_from_it():
    field = red_noise(80, 0, side=8, width=1)
    field = field.where(field["lat"] < 4, -1.8)
    seen = at_sites(field[60:], 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "the observations' noise")
        assert assimilate(seen, field[:60], Settings(rank=5)).counts["used"] == 80
    seen[:, 5, 5] += 30
    with pytest.raises(ValueError, match="as a whole: '5N 5E'"):
        assimilate(seen, field[:60], Settings(rank=5))


def test_noise_that_the_readings_do_not_settle_is_said_to_be_so():
    ocean = make_ocean()
    with pytest.warns(UserWarning, match="3 times that fits them as well"):
        assimilate(ocean.observations[:1], ocean.history, Settings(rank=3))
    with warnings.catch_warnings(action="error"):
        assimilate(ocean.observations, ocean.history, Settings(rank=3))
        assimilate(ocean.observations[:1].assign(error=0.3), ocean.history, Settings(rank=3))


def test_the_cross_validation_measures_distance_as_the_analysis_does(monkeypatch):
    """One station without a position puts them all by likeness, though it be left out."""
    table = red_noise(30, 0, side=4).to_dataframe("value").reset_index()
    table["station"] = "S" + table.groupby(["lat", "lon"]).ngroup().astype(str)
    table.loc[table["station"] == "S9", ["lat", "lon"]] = np.nan
    history, sites = History.of(table, None, None), np.arange(8)
    monkeypatch.setattr(cross_validation, "_MOST_OTHERS", 0)
    network = ObservingNetwork(sites, np.ones(8), 0.01, 20)
    folds = cross_validation.CrossValidation(history, fit_model(history, 2), network, sites).folds
    assert {fold.records.points.shape for fold in folds} == {(8, 2)}


def test_the_running_median_keeps_sites_apart():
    rng = np.random.default_rng(0)
    values, site = rng.normal(size=300), rng.integers(0, 50, 300)
    expected = pd.Series(values).groupby(site).rolling(7, 4, center=True).median()
    np.testing.assert_array_equal(_running_median(values, site), expected.droplevel(0).sort_index())
