"""`assimilate --config`: the user's own model, against a dense Kalman filter and a run by hand."""

import importlib
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from own_model import (
    FIRST,
    READINGS,
    START,
    STEP,
    STEPS,
    X,
    Y,
    enter,
    kalman,
    run,
    sensor,
    states,
)

import torchrrkf as rk
from torchrrkf.assimilation import Settings, assimilate_model
from torchrrkf.cli.assimilate import main
from torchrrkf.config import load_config
from torchrrkf.io import TableFormat


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)


@pytest.mark.parametrize("smooth", [False, True])
def test_equals_a_dense_kalman_filter(smooth):
    found = run(options="--clock.end 2024-05-04T12:00" + " --smooth" * smooth)
    mean, variance, innovations = kalman(READINGS, 15, smooth)
    np.testing.assert_allclose(states(found), mean, atol=1e-9)
    np.testing.assert_allclose(states(found, "_std") ** 2, variance, atol=1e-9)
    np.testing.assert_array_equal(found["time"], pd.date_range(START, periods=15, freq=STEP))
    own = READINGS[READINGS["variable"] == "u"]
    expected = innovations[own.index].groupby(((own["time"] - START) / STEP).round()).mean()
    np.testing.assert_allclose(found["u_innovation_mean"].dropna("time"), expected, atol=1e-9)
    assert found["is_forecast"].sum() == 3
    assert (found["h"].units, found.torchrrkf_format) == ("m", 1)


def test_members_on_disk_give_what_a_run_by_hand_gives():
    members = FIRST + xr.DataArray(
        np.random.default_rng(1).normal(size=(8, 3, 4)), dims=("member", "y", "x")
    )
    members.to_netcdf("all.nc")
    for number in range(8):
        members.isel(member=number).to_netcdf(f"model/member{number}.nc")
    taper = {"class_path": "GaspariCohn", "args": [2.0]}
    changes = {
        "filter": {"class_path": "LETKF", "init_args": {"localization": taper, "inflation": 1.05}},
        "process_noise": {"std": 0.2, "length": 1.5},
    }
    found = [
        assimilate_model(
            READINGS, "model/basin.yaml", overrides=changes | {"prior": {"members": name}}
        )
        for name in ("member*.nc", "all.nc")
    ]
    grid = rk.Grid({"y": Y, "x": X}, ["h", "u"])
    observed = rk.Observations.from_table(
        READINGS, grid, pd.date_range(START, periods=STEPS, freq=STEP)
    )
    system = rk.System(
        grid.model(importlib.import_module("basin").advance),
        observed.operator,
        grid.covariance(0.2, 1.5),
        observed.noise,
        rk.Ensemble(grid.flatten(members.transpose("member", ...))),
    )
    by_hand = rk.filters.LETKF(system, localization=rk.GaspariCohn(2.0), inflation=1.05)
    for analysis in found:
        np.testing.assert_allclose(
            states(analysis.dataset), by_hand(observed.values).mean, atol=1e-9
        )


def test_tables_in_other_layouts_and_chosen_rows(capsys):
    wide = READINGS.pivot(index=["time", "x", "y"], columns="variable")
    wide.columns = [name + "_error" * (kind == "error") for kind, name in wide.columns]
    strays = READINGS[:4].assign(x=[9, 1, 1, 1], variable=["h", "salt", "h", "h"], qc=[1, 1, 4, 1])
    strays.loc[3, "time"] -= pd.Timedelta("2D")
    mixed = pd.concat([strays, READINGS.assign(qc=1)[::-1]]).rename(
        columns={"x": "X (km)", "y": "up"}
    )
    for table, options in ((wide.reset_index(), ""), (mixed, "--where qc=1 --columns y=up")):
        np.testing.assert_allclose(states(run(table, options)), kalman(READINGS)[0], atol=1e-9)
    assert (
        "1 of an unknown variable, 1 before clock.start, 1 outside the grid"
        in capsys.readouterr().out
    )


def test_outliers_are_rejected_and_bounds_are_kept():
    spoilt = READINGS.assign(value=READINGS["value"].mask(READINGS.index.isin([9, 30, 31]), 50))
    found = run(spoilt, "--reject 6 --bounds -0.2 none", "out.csv")
    expected = kalman(READINGS.drop([9, 30, 31]))[0].clip(-0.2)
    np.testing.assert_allclose(found["u"], expected[:, 12:].ravel(), atol=1e-8)
    with pytest.warns(UserWarning, match="'B'|times as large") as caught:
        assimilate_model(
            spoilt.assign(station=np.where(spoilt["value"] > 9, "B", "A")), "model/basin.yaml"
        )
    assert "'B'" in str(caught[0].message)


@pytest.mark.parametrize("reject", [None, 9])
def test_withheld_sites_are_scored_by_a_run_without_them(reject):
    table = READINGS.assign(variable="h", station=np.where(READINGS.index % 2, "A", "B"))
    settings = Settings(withhold=0.5, smooth=True, reject=reject)
    found = assimilate_model(table, "model/basin.yaml", settings).dataset
    expected = []
    for name, rows in table.groupby("station"):
        mean = kalman(table[table["station"] != name], smooth=True)[0]
        errors = [
            r.value - sensor(r) @ mean[round((r.time - START) / STEP)] for r in rows.itertuples()
        ]
        expected.append(np.mean(np.square(errors)) ** 0.5)
    assert np.isclose(found.h_withheld_rmse, expected, atol=1e-9).any()


@pytest.mark.parametrize("direct", [True, False])
def test_a_background_in_the_short_form_is_the_grids(direct):
    """Its first analysis is the Kalman filter's from such a prior, and rejects no more."""
    spread, table = {"std": {"h": 3.0, "u": 2.0}, "length": 1.5}, READINGS[:2].assign(time=START)
    table = table.assign(value=table["value"] + 4)
    chosen = {"class_path": "Var3D", "init_args": {"background": spread, "direct": direct}}
    found, expected = (
        assimilate_model(table, "model/basin.yaml", Settings(reject=4), overrides=change).dataset
        for change in ({"filter": chosen}, {"prior": {"file": "start.nc", **spread}})
    )
    np.testing.assert_allclose(states(found), states(expected), atol=1e-7)
    assert abs(states(found) - FIRST.to_dataarray().to_numpy().ravel()).max() > 2


def test_named_states_with_inputs():
    Path("river.csv").write_text("date,flow\n2024-01-01,1.5\n2024-01-03,-9999\n2024-01-04,2.5\n")
    model = {"class_path": "Linear", "args": [[[0.9, 0], [0.1, 0.5]], [[1.0], [0.0]]]}
    config = {
        "states": ["store", "flow"],
        "time": {"start": "2024-01-01", "dt": "daily"},
        "model": model,
        "prior": {"mean": {"store": 9, "flow": 1}, "std": [2, 1]},
        "observation_noise": {"std": 0.5},
        "inputs": [0, 3, 0, 0, 7],
        "filter": "KF",
    }
    with pytest.warns(UserWarning, match="-9999"):
        found = assimilate_model("river.csv", config)
    prior = rk.Gaussian([9.0, 1.0], rk.Diagonal([4.0, 1.0]))
    system = rk.System(rk.Linear(*model["args"]), rk.Select([1]), None, 0.25, prior)
    y = torch.tensor([[1.5], [np.nan], [np.nan], [2.5]])
    expected = rk.filters.KF(system)(y, inputs=torch.tensor([[0.0], [3], [0], [0]]))
    np.testing.assert_allclose(found.dataset["store"], expected.mean[:, 0], rtol=1e-5)
    found.plot("river.png")


def test_a_sphere_with_land_and_depth_and_named_stations():
    axes = {"depth": [0.0, 10], "latitude": [52.0, 51, 50], "longitude": [358.0, 359, 0, 1]}
    field = xr.DataArray(
        np.ones((2, 3, 4)), axes, name="salt", attrs={"standard_name": "sea_water_salinity"}
    )
    field = field.where(field["latitude"] + field["longitude"] != 411)
    xr.concat([field * 5, field], pd.Index([START - STEP, START], name="time")).to_netcdf("sea.nc")
    Path("casts.csv").write_text(
        "time,station,Depth (m),psal\n2024-05-01,P1,10,-7\n2024-05-01,P1,0,3\n"
    )
    changes = {"dynamics": "torch.clone", "process_noise": None, "filter": "EKF"}
    changes |= {"prior": {"file": "sea.nc", "std": 1, "length": 0}}
    stations = pd.DataFrame({"lat": [51.0], "lon": [-1.0]}, ["P1"])
    with pytest.warns(UserWarning, match="times as large"):
        found = assimilate_model(
            "casts.csv",
            "model/basin.yaml",
            Settings(noise_std=1),
            overrides=changes,
            stations=stations,
            table_format=TableFormat(columns={"value": "psal"}),
        )
    field[:, 1, 1] = [2, 0]
    np.testing.assert_allclose(found.dataset["salt"][0], field)
    found.plot("sea.png")


def test_memory_does_not_grow_with_time():
    axis = {"start": 0, "step": 1, "count": 100}
    config = load_config("model/basin.yaml") | {
        "grid": {"y": axis, "x": axis, "variables": ["h", "u"]}
    }
    changes = {"prior": {"mean": 1, "std": 1, "length": 0}, "process_noise": None}
    changes |= {"filter": "ETKF", "filter.members": 3}
    tracemalloc.start()
    found = assimilate_model(
        READINGS.assign(error=2), config, Settings(forecast=500), overrides=changes
    )
    found.save("long.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < found.dataset.nbytes / 3
    with xr.open_dataset("long.nc") as saved:
        some = {"time": [0, 7, 300, 511]}
        xr.testing.assert_equal(saved.isel(some), found.dataset.isel(some))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dynamics basin.explode --filter ETKF --filter.members 4", r"blew up on 2024-05-01"),
        ("--clock.start null --filter null", r"lacks clock\.start.*and filter"),
        ("--clock.step 6", r"clock\.step is a length"),
        ("--clock.start 2025-01-01", "no observation can be used.*before clock.start"),
        ("--prior start.nc", "lacks std"),
        ("--prior.file gone.nc", r"no file gone\.nc"),
        ("--grid.variable h", "process_noise.std: unknown variable 'u'"),
        ("--system.observation 1", "table says what is observed"),
        ("--columns error=none", "have no error.*--noise-std"),
        ("--dynamics torch.linalg.inv", "stopped on or after 2024-05-01"),
        ("--rank 3", "goes with --history"),
        ("--history model/start.nc", "either"),
    ],
)
def test_a_fault_is_named_and_no_analysis_is_written(options, message):
    with pytest.raises(ValueError, match=message):
        run(options=options)
    assert not Path("out.nc").exists()


def test_the_example_in_the_manual(capsys):
    page = (Path(__file__).parents[2] / "docs" / "model-config.md").read_text(encoding="utf-8")
    for kind, name in (("python", "plume.py"), ("yaml", "plume.yaml"), ("text", "readings.csv")):
        Path("model", name).write_text(page.split(f"```{kind}\n")[1].split("```")[0])
    main(["model/readings.csv", "--config", "model/plume.yaml"])
    assert not capsys.readouterr().err
    dye = xr.load_dataset("analysis.nc")["dye"]
    assert float(dye.sel(time="2024-05-01 18:00").interp(x=11, y=4.4)) == pytest.approx(
        3.5, abs=0.4
    )
    assert Path("analysis.png").exists()
