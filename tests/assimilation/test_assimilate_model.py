"""`assimilate --config`: the user's own model, against a dense Kalman filter and a run by hand."""

import importlib
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import launches
import numpy as np
import pandas as pd
import pytest
import teams  # noqa: F401 (slow imports, once before the forks)
import torch
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import torchrrkf as rk
from torchrrkf.assimilation import Settings, assimilate_model
from torchrrkf.cli.assimilate import main
from torchrrkf.config import load_config
from torchrrkf.io import TableFormat

Y, X, STEPS = np.array([0.0, 1, 3]), np.arange(4.0), 12
START, STEP = pd.Timestamp("2024-05-01"), pd.Timedelta("6h")
MODEL = """
import torch

def advance(fields):
    h, u = fields.unbind(-3)
    return torch.stack([0.9 * h.roll(1, -1) + 0.2 * u, 0.8 * u - 0.1 * h], -3)

def explode(fields):
    return 1e60 * fields**3
"""
CONFIG = """
version: 1
clock: {start: 2024-05-01, step: 6h}
system:
  dynamics: {function: basin.advance}
  process_noise: {std: {h: 0.3, u: 0.1}, length: 0}
  prior: {file: start.nc, std: [1.0, 0.5], length: 0}
filter: {class_path: EKF}
"""
GENERATOR = np.random.default_rng(0)
FIRST = xr.Dataset(
    {name: (("y", "x"), GENERATOR.normal(size=(3, 4)), {"units": "m"}) for name in "hu"},
    {"y": Y, "x": X},
)
HOURS = np.sort(GENERATOR.uniform(0, 6 * STEPS - 4, 60))
READINGS = pd.DataFrame(
    {
        "time": (START + pd.to_timedelta(HOURS, "h")).round("s"),
        "x": GENERATOR.uniform(0, 3, 60),
        "y": GENERATOR.uniform(0, 3, 60),
        "variable": GENERATOR.choice(["h", "u"], 60),
        "value": 0.5 * GENERATOR.normal(size=60),
        "error": GENERATOR.uniform(0.3, 0.6, 60),
    }
)[(HOURS < 20) | (HOURS > 34)].reset_index(drop=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The model lies in one folder, and the user works in another."""
    (tmp_path / "model").mkdir()
    (tmp_path / "model/basin.py").write_text(MODEL)
    (tmp_path / "model/basin.yaml").write_text(CONFIG)
    FIRST.to_netcdf(tmp_path / "model/start.nc")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "basin", raising=False)


def run(table=READINGS, options="", out="out.nc"):
    table.to_csv("readings.csv", index=False)
    main(f"readings.csv --config model/basin.yaml --no-plot --out {out} {options}".split())
    return xr.load_dataset(out) if out.endswith(".nc") else pd.read_csv(out)


def states(dataset, suffix=""):
    fields = np.stack([dataset[name + suffix] for name in "hu"], 1)
    return fields.reshape(len(fields), -1)


def sensor(row):
    unit = np.eye(24).reshape(2, 3, 4, 24)["hu".index(row.variable)]
    return RegularGridInterpolator((Y, X), unit)([row.y, row.x])[0]


def kalman(table, steps=STEPS, smooth=False):
    """Means and variances (steps, 24), and each reading's innovation."""
    shift, eye = np.kron(np.eye(3), np.roll(np.eye(4), 1, 0)), np.eye(12)
    model = np.block([[0.9 * shift, 0.2 * eye], [-0.1 * eye, 0.8 * eye]])
    noise = np.diag(np.repeat([0.09, 0.01], 12))
    mean, cov = FIRST.to_dataarray().to_numpy().ravel(), np.diag(np.repeat([1, 0.25], 12))
    means, covs, innovations = [], [], {}
    for step in range(steps):
        if step:
            mean, cov = model @ mean, model @ cov @ model.T + noise
        rows = list(table[((table["time"] - START) / STEP).round() == step].itertuples())
        innovations |= {row.Index: row.value - sensor(row) @ mean for row in rows}
        for row in rows:
            gain = cov @ sensor(row) / (sensor(row) @ cov @ sensor(row) + row.error**2)
            mean = mean + gain * (row.value - sensor(row) @ mean)
            cov = cov - np.outer(gain, sensor(row) @ cov)
        means.append(mean)
        covs.append(cov)
    for step in reversed(range(steps - 1)) if smooth else ():
        ahead = model @ covs[step] @ model.T + noise
        gain = covs[step] @ model.T @ np.linalg.inv(ahead)
        means[step] = means[step] + gain @ (means[step + 1] - model @ means[step])
        covs[step] = covs[step] + gain @ (covs[step + 1] - ahead) @ gain.T
    return np.array(means), np.array([np.diag(cov) for cov in covs]), pd.Series(innovations)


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
        "1 of a variable that the model lacks, 1 before clock.start, 1 off the grid"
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


@pytest.mark.parametrize("again", [0, 40], ids=["with the old readings", "without"])
def test_new_readings_extend_an_analysis(again, capsys):
    ensemble = "--filter ETKF --filter.members 6 --reject 3"
    run(READINGS[:40], f"{ensemble} --forecast 3")
    found = run(READINGS[again:], f"{ensemble} --resume")
    printed = capsys.readouterr()
    assert "resumed after step" in printed.out
    assert not printed.err
    xr.testing.assert_allclose(found, run(READINGS, ensemble, "whole.nc"), atol=1e-9)


@pytest.mark.parametrize(
    "chosen",
    [
        "IEnKS --filter.members 6 --filter.lag 3 --filter.iterations 2",
        "Var4D --filter.background 0.3 --filter.lag 2 --filter.iterations 1 --process_noise null",
        "ParticleFilter --filter.members 300 --filter.jitter 1",
    ],
    ids=["IEnKS", "Var4D", "ParticleFilter"],
)
def test_a_window_or_weights_go_on_after_a_resume(chosen):
    early = READINGS[:14]
    run(early[:7], f"--filter {chosen}")
    found = run(early, f"--filter {chosen} --resume")
    xr.testing.assert_allclose(found, run(early, f"--filter {chosen}", "whole.nc"), atol=1e-9)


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


def test_no_change_resumes_silently(capsys):
    run()
    changed = READINGS.assign(value=READINGS["value"].mask(READINGS.index == 2, 1.0))
    np.testing.assert_allclose(states(run(changed, "--resume")), kalman(changed)[0], atol=1e-9)
    assert "have changed" in capsys.readouterr().err
    run(changed.drop(5), "--resume")
    assert "are kept" in capsys.readouterr().err
    Path("out.nc.restart.records").write_bytes(Path("out.nc.restart.records").read_bytes()[:999])
    np.testing.assert_allclose(states(run(changed, "--resume")), kalman(changed)[0], atol=1e-9)
    assert "damaged" in capsys.readouterr().err
    for options, named in (("--process_noise.std 1", "process_noise"), ("--reject 4", "--reject")):
        with pytest.raises(ValueError, match=f"another .*{named}"):
            run(options=f"--resume {options}")
    Path("model/basin.py").write_text(MODEL.replace("0.9", "0.7"))
    with pytest.raises(ValueError, match=r"another file basin\.py"):
        run(options="--resume")
    (FIRST + 1).to_netcdf("model/start.nc")
    with pytest.raises(ValueError, match=r"another file start\.nc"):
        run(options="--resume")
    Path("out.nc.restart").unlink()
    with pytest.raises(ValueError, match="cannot be extended"):
        run(options="--resume")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_goes_on(capsys):
    Path("model/basin.py").write_text(
        f"""{MODEL}
import os

def mortal(fields, *, step):
    if step == 8 and os.path.exists("doomed"):
        os.kill(os.getpid(), 9)
    return advance(fields)
"""
    )
    options = "--dynamics basin.mortal --filter EnKF --filter.members 6"
    whole = run(options=options, out="whole.nc")
    Path("doomed").touch()
    command = (
        f"-m torchrrkf assimilate readings.csv --config model/basin.yaml --out out.nc {options}"
    )
    assert subprocess.run([sys.executable, *command.split()]).returncode == -signal.SIGKILL
    assert not Path("out.nc").exists()
    Path("doomed").unlink()
    xr.testing.assert_allclose(run(options=f"{options} --resume"), whole, atol=1e-12)
    assert "resumed after step" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_two_processes_share_the_members_and_three_go_on(tmp_path):
    for number, offset in enumerate(np.random.default_rng(1).normal(size=(7, 3, 4))):
        (FIRST + xr.DataArray(offset, dims=("y", "x"))).to_netcdf(f"model/member{number}.nc")
    Path("model/basin.yaml").write_text(
        CONFIG.replace("file: start.nc, std: [1.0, 0.5], length: 0", "members: member*.nc").replace(
            "EKF", "LETKF, init_args: {localization: {class_path: GaspariCohn, args: [2.0]}}"
        )
    )
    options = "--reject 2.5 --withhold 0.3"
    whole = run(options=options)
    READINGS[:30].to_csv("early.csv", index=False)
    command = f"--config model/basin.yaml --no-plot --out shared.nc {options}"
    for count, given in ((2, "early.csv"), (3, "readings.csv --resume")):
        codes, said = launches.launch(
            launches.torchrun(count), f"assimilate {given} {command}", tmp_path
        )
        assert codes == [0] * count and not any(said[1:]), said
    assert "resumed after step" in said[0]
    (saved,) = Path("shared.nc.restart.members").iterdir()
    assert len(list(saved.glob("*/*.distcp"))) == 3
    for shared in (
        xr.load_dataset("shared.nc"),
        run(options=f"{options} --resume", out="shared.nc"),
    ):
        xr.testing.assert_allclose(shared, whole, atol=1e-8)
        assert shared.h_withheld_coverage == whole.h_withheld_coverage
        assert shared.h_withheld_rmse == pytest.approx(whole.h_withheld_rmse)

    other = f"assimilate readings.csv {command} --filter UKF"
    codes, said = launches.launch(launches.torchrun(2), other, tmp_path)
    assert codes == [1, 1] and "UKF cannot be distributed" in said[0], said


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
        ("--system.observation 1", "table of readings"),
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
