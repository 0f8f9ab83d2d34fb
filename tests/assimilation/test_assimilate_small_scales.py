import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ocean import NOISE, make_ocean
from scipy.ndimage import gaussian_filter

from torchrrkf.assimilation import Settings, assimilate
from torchrrkf.assimilation.from_history import run
from torchrrkf.assimilation.from_history.evidence import Merged
from torchrrkf.assimilation.from_history.fields import Residual
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import fit_model
from torchrrkf.assimilation.from_history.small_scales.building import HistoryAnomalies, Scales
from torchrrkf.assimilation.from_history.small_scales.choice import Choice
from torchrrkf.assimilation.from_history.small_scales.network import ObservingNetwork
from torchrrkf.cli.assimilate import main

KEPT = Path(__file__).parent / "version_1"
RELEASED = Path(__file__).parents[1] / "release" / "0f96efc" / "files"
GIVEN = Settings(noise_std=0.1)


def eddies(past=60, steps=16, side=14):
    """The history and what follows, of a field with more eddies than the history has records."""
    rng = np.random.default_rng(0)
    values = gaussian_filter(
        rng.normal(size=(past + steps, side, side)), (0, 1.5, 1.5), mode="wrap"
    )
    for step in range(1, len(values)):
        values[step] = 0.6 * values[step - 1] + 0.8 * values[step]
    coords = {"time": pd.date_range("2000-01-01", periods=len(values))}
    coords |= {"lat": np.arange(side) - side / 2, "lon": np.arange(side) + 10.0}
    field = xr.DataArray(values / values.std(), coords, name="h")
    return field[:past], field[past:]


def readings(truth, sites, moving=False):
    rng = np.random.default_rng(1)
    order = rng.random((len(truth) if moving else 1, truth[0].size)).argsort(1)
    seen = (order < sites).reshape(-1, *truth.shape[1:]) & np.ones(truth.shape, bool)
    return (truth + 0.1 * rng.normal(size=truth.shape)).where(seen)


def recorded(grid, rank):
    history = History.of(grid, None, None)
    model, places = fit_model(history, rank), history.places
    return HistoryAnomalies.of(
        model, history.steps, history.values, places.areas(), places.positions()
    )


def tapered(records, scales, lag=0):
    """The small scales' covariance with themselves `lag` steps before, from its definition."""
    leading = records.states @ records.model.basis
    series = records.anomalies.T - leading + np.sqrt(1 - scales.weight) * leading
    at = dict(zip(records.steps, series, strict=True))
    sample = sum(np.outer(at[step], at[step - lag]) for step in at if step - lag in at) / len(at)
    distance = np.linalg.norm(records.points[:, None] - records.points, axis=-1)
    return sample * np.exp(-((distance / np.sqrt(np.mean(distance**2)) / scales.width) ** 1.25))


@pytest.mark.parametrize(("memory", "smooth"), [(1, False), (2, False), (2, True)])
def test_the_analysis_conditions_on_the_tapered_covariance(monkeypatch, memory, smooth):
    """For as long as the state remembers, the model is the dense Gaussian of its definition."""
    history, truth = eddies(past=40, steps=memory, side=5)
    history = history.drop_isel(time=[7, 20, 21])
    seen = readings(truth, 6)
    sites = np.flatnonzero(seen[0].notnull())
    scales, records = Scales(0.7, 0.3, memory, 3), recorded(history, 3)
    base = records.model
    monkeypatch.setattr(run, "fit_model", lambda *_: base)
    monkeypatch.setattr(run, "choose", lambda *given: Choice(given[2], scales, sites, 1.0, 1, 1))
    result = assimilate(seen, history, replace(GIVEN, smooth=smooth)).dataset

    def between(now, then):
        if now < then:
            return between(then, now).T
        grown = base.transition @ base.transition.T + base.noise_factor.T @ base.noise_factor
        states = np.linalg.matrix_power(base.transition, now - then) @ (
            grown if then else np.eye(3)
        )
        own = np.diag(base.residual_variance / 4) * (now == then)
        return 0.3 * base.basis.T @ states @ base.basis + tapered(records, scales, now - then) + own

    joint = np.block([[between(now, then) for then in range(memory)] for now in range(memory)])
    usual = base.climatology(records.steps[-1] + 1 + np.arange(memory)).ravel()
    values = seen.to_numpy().ravel() - usual
    index = np.flatnonzero(np.isfinite(values))
    gain = np.linalg.solve(joint[np.ix_(index, index)] + 0.01 * np.eye(len(index)), joint[index]).T
    mean, variance = usual + gain @ values[index], np.diag(joint - gain @ joint[index])
    # A smoother knows the earlier step too, which is exact at the sites.
    exact = np.append(sites[: 6 * smooth], np.arange(len(usual))[-25:])
    np.testing.assert_allclose(result["h"].to_numpy().ravel()[exact], mean[exact], atol=1e-4)
    found = result["h_std"].to_numpy().ravel() ** 2
    np.testing.assert_allclose(found[exact], variance[exact], atol=1e-4)


@pytest.mark.parametrize(("sites", "tolerance"), [(40, 1e-9), (200, 0.03)], ids=["whole", "tiles"])
def test_other_sites_are_kriged_given_the_state(sites, tolerance):
    rng = np.random.default_rng(0)
    history, truth = eddies(past=40, steps=1, side=20)
    scales, records = Scales(0.3, 0.3, 1, 3), recorded(history, 3)
    place = np.sort(rng.permutation(400)[:sites])
    model = records.refine(scales, place[::5], other_sites=True)
    seen = Merged(place, truth.to_numpy().ravel()[place], rng.uniform(0.01, 0.05, sites))
    state, factor = rng.normal(size=model.rank), 0.2 * rng.normal(size=(model.rank, model.rank))
    found = state @ model.basis
    variance = Residual(model).add(found, factor, seen)

    left = tapered(records, scales) - model.basis[3:].T @ model.basis[3:]
    left += np.diag(records.model.residual_variance / 4)
    gain = np.linalg.solve(left[np.ix_(place, place)] + np.diag(seen.variance), left[place]).T
    basis = model.basis - model.basis[:, place] @ gain.T
    mean = state @ basis + gain @ seen.anomaly
    assert np.sqrt(np.mean((found - mean) ** 2)) < tolerance
    expected = np.square(factor @ basis).sum(0) + np.diag(left - gain @ left[place])
    np.testing.assert_allclose(variance, expected, rtol=tolerance)


def unplaced(grid):
    table = grid.to_dataframe("value").reset_index()
    table["station"] = "S" + table.groupby(["lat", "lon"]).ngroup().astype(str)
    return table[["time", "station", "value"]]


@pytest.mark.parametrize("kind", ["moving", "holed history", "no positions"])
def test_small_scales_help_where_they_exist_and_intervals_are_honest(kind):
    history, truth = eddies()
    seen = readings(truth, 30, moving=kind == "moving")
    unseen = seen.isnull().to_numpy().ravel()
    if kind == "holed history":
        history = history.where(np.random.default_rng(2).random(history.shape) > 0.2)
    if kind == "no positions":
        seen, history = unplaced(seen).dropna(), unplaced(history)
        truth = unplaced(truth).pivot(index="time", columns="station", values="value")
        unseen = np.tile(~truth.columns.isin(seen["station"]), len(truth))
    analysis = assimilate(seen, history, GIVEN)
    plain = assimilate(seen, history, replace(GIVEN, rank=analysis.dataset.attrs["rank"]))
    (mean, std), (other, _) = (
        [field.to_numpy().ravel()[unseen] for field in list(each.dataset.values())[:2]]
        for each in (analysis, plain)
    )
    true = truth.to_numpy().ravel()[unseen]
    assert np.linalg.norm(mean - true) < 0.95 * np.linalg.norm(other - true)
    assert np.mean(abs(mean - true) < 1.645 * std) == pytest.approx(0.9, abs=0.05)
    assert analysis.summary["small scales"].startswith("tapered over")
    assert ("taper_km" in analysis.dataset.attrs) == (kind != "no positions")
    assert "small scales" not in plain.summary


def test_without_small_scales_the_estimate_is_that_of_the_components():
    ocean = make_ocean()
    analysis = assimilate(ocean.observations, ocean.history, Settings(noise_std=NOISE))
    plain = assimilate(ocean.observations, ocean.history, Settings(noise_std=NOISE, rank=3)).dataset
    assert analysis.summary["small scales"].startswith("none: they did not lower")
    xr.testing.assert_equal(analysis.dataset["sst"], plain["sst"])
    np.testing.assert_allclose(analysis.dataset["sst_std"], plain["sst_std"], rtol=0.15)


def test_a_stopped_or_extended_analysis_equals_a_whole_one(tmp_path):
    history, truth = eddies(past=40, steps=6, side=8)
    seen = readings(truth, 12)
    settings = replace(GIVEN, smooth=True, forecast=2, reject=3, withhold=0.2, bounds=(-1, None))
    whole = assimilate(seen, history, settings)
    assert whole.summary["small scales"].startswith("tapered over")
    assert whole.dataset["h"].min() == -1

    def stop(done, steps):
        raise KeyboardInterrupt

    def resumed(name, said):
        analysis = assimilate(seen, history, settings, restart=tmp_path / name, resume=True)
        assert said in analysis.summary["analysis"]
        xr.testing.assert_identical(analysis.dataset, whole.dataset)

    with pytest.raises(KeyboardInterrupt):
        assimilate(seen, history, settings, restart=tmp_path / "stopped", progress=stop)
    assert (tmp_path / "stopped").read_bytes().startswith(b"torchrrkf-restart 2 ")
    resumed("stopped", "resumed after step 1")
    first = replace(GIVEN, reject=3)
    assimilate(seen[:4], history, first, restart=tmp_path / "a")
    resumed("a", "resumed after step 4")
    assimilate(seen[:4].where(seen["lat"] < 0), history, first, restart=tmp_path / "b")
    resumed("b", "chosen anew")


def test_an_analysis_that_began_before_small_scales_goes_on_as_it_did(tmp_path, capsys):
    """Release 0f96efc wrote both: the restart from first.csv, the result once given later.csv."""
    shutil.copy(KEPT / "estimated.nc.restart", tmp_path)
    inputs = [str(RELEASED / "later.csv"), "--history", str(RELEASED / "history.nc")]
    main([*inputs, "--out", str(tmp_path / "estimated.nc"), "--resume", "--no-plot"])
    printed = capsys.readouterr().out
    assert "resumed after step" in printed
    assert "as in the run that is resumed" in printed
    found, kept = (xr.load_dataset(folder / "estimated.nc") for folder in (tmp_path, KEPT))
    xr.testing.assert_allclose(found, kept, rtol=1e-9)


def test_anchors_spread_out_and_a_long_analysis_carries_fewer():
    points = np.append(np.linspace(0, 1, 50), [5, 10])[:, None]
    network = ObservingNetwork(np.arange(52), np.ones(52), 1.0, 260)
    assert network.anchors(points, 4).tolist() == [0, 49, 50, 51]
    assert network.anchors(np.zeros((52, 1)), 4).tolist() == [0, 1, 2, 3]
    assert network.small_states(100) == 160
    assert replace(network, states=100).small_states(100) == 75
