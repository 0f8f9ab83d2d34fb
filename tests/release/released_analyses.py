"""`assimilate` with a user's model, and from a history with small scales."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from released_files import command, projected
from released_program import waves

from torchrrkf.assimilation import Settings, assimilate, assimilate_model
from torchrrkf.io import read_grid, read_points, read_table
from torchrrkf.io.restart import load_restart

MODEL = """\
def advance(fields, drift=0.3):
    return 0.97 * fields + drift * (fields.roll(1, -1) - fields) + 0.02 * fields.flip(-3)
"""
CONFIG = """\
version: 1
grid:
  axes:
    lat: {start: 50, stop: 53, step: 1}
    lon: {start: -3, count: 6, step: 1}
  variables: [dye, heat]
units: {dye: mg m-3, heat: K}
clock: {start: 2024-05-01 06:00, step: 1h}
system:
  dynamics: {function: released_model.advance, init_args: {drift: 0.4}}
  process_noise: {std: {dye: 0.1}, length: 90}
  prior: {mean: [2.0, 1.0], std: [1.5, 0.5], length: 120}
  observation_noise: {std: 0.3}
filter:
  class_path: LETKF
  init_args:
    members: 6
    localization: {class_path: GaspariCohn, args: [150.0]}
    inflation: {class_path: AdaptiveStateInflation}
bounds: {dye: [0, null]}
"""
HEADING = "time,lat,lon,variable,value,error\n"
# The last five are a duplicate, off the grid, without a value, too early, and of no field.
FIRST = """\
2024-05-01 06:10,50.4,-2.2,dye,3.9,0.3
2024-05-01 06:25,52.1,358.9,heat,1.2,0.2
2024-05-01 07:50,51.5,0.4,dye,2.4,
2024-05-01 08:05,52.7,1.4,dye,0.6,0.2
2024-05-01 09:00,50.9,-0.6,heat,0.7,0.2
2024-05-01 09:00,50.9,-0.6,heat,0.7,0.2
2024-05-01 08:00,60.0,0.0,dye,1.0,0.2
2024-05-01 08:00,51.0,0.0,dye,,0.2
2024-04-30 08:00,51.0,0.0,dye,1.0,0.2
2024-05-01 08:00,51.0,0.0,salt,1.0,0.2
"""
LATER = """\
2024-05-01 10:40,51.1,-1.8,dye,2.7,0.3
2024-05-01 11:20,52.4,0.5,heat,1.4,0.2
2024-05-01 12:00,50.2,1.1,dye,30.0,0.3
"""
WITH_MODEL = "--config model.yaml --no-plot"
FROM_HISTORY = "--history patchy.nc --noise-std 0.1 --no-plot --out patchy_analysis.nc"


def _numbers_of(dataset):
    numbers = {k: v for k, v in dataset.attrs.items() if not isinstance(v, str)}
    arrays = {
        name: projected(values) | {"axes": values.dims, "units": values.attrs.get("units")}
        for name, values in dataset.items()
    }
    return arrays | {"attributes": numbers, "time": dataset["time"].to_numpy().astype(str)}


def _resume(line):
    """A run that started over would give the same numbers, so this asks that it did not."""
    assert "resumed after step" in command(f"assimilate {line} --resume")


def write_model_analysis():
    Path("released_model.py").write_text(MODEL)
    Path("model.yaml").write_text(CONFIG)
    Path("model_first.csv").write_text(HEADING + FIRST)
    Path("model_later.csv").write_text(HEADING + LATER)
    command(f"assimilate model_first.csv {WITH_MODEL} --out model_analysis.nc")


def model_restart():
    stored = _numbers_of(xr.load_dataset("model_analysis.nc"))
    _resume(f"model_later.csv {WITH_MODEL} --out model_analysis.nc")
    return {"stored": stored, "resumed": _numbers_of(xr.load_dataset("model_analysis.nc"))}


def model_flags():
    flags = "--smooth --forecast 2 --reject 4 --withhold 0.3 --seed 1 --noise-std 0.25"
    flags += " --start '2024-05-01 07:00' --end '2024-05-01 12:00' --bounds 0.5 none"
    flags += " --filter.members 5 --system.prior.length 100"
    command(f"assimilate model_first.csv model_later.csv {WITH_MODEL} {flags} --out flags.nc")
    command(f"assimilate model_first.csv {WITH_MODEL} --clock.end '2024-05-01 08:00' --out a.csv")
    table = pd.read_csv("a.csv").select_dtypes("number")
    return _numbers_of(xr.load_dataset("flags.nc")) | {
        "table": {name: projected(column) for name, column in table.items()}
    }


def model_in_python():
    river = {
        "states": ["store", "flow"],
        "clock": {"start": "2024-01-01", "step": "1d"},
        "system": {
            "dynamics": {"class_path": "Linear", "args": [[[0.9, 0.0], [0.1, 0.5]]]},
            "process_noise": {"std": {"store": 1.0}},
            "prior": {"mean": [10.0, 2.0], "std": [3.0, 1.0]},
        },
        "filter": "KF",
    }
    dates = ["2024-01-01", "2024-01-04"]
    gauge = pd.DataFrame({"time": dates, "variable": "flow", "value": [2.1, 2.6]})
    analyses = {
        "states": assimilate_model(gauge, river, Settings(noise_std=0.1, smooth=True)),
        "grid": assimilate_model("model_first.csv", "model.yaml", overrides={"filter": "EKF"}),
    }
    return {name: _outcome(analysis) for name, analysis in analyses.items()}


def _outcome(analysis):
    return _numbers_of(analysis.dataset) | {
        "counts": analysis.counts,
        "normalized_innovations": projected(analysis.normalized_innovations),
        "observed": np.flatnonzero(analysis.observed),
        "topics": dict.fromkeys(analysis.summary, True),
    }


def write_small_scales():
    time = pd.date_range("1990-01-01", periods=66, freq="MS")
    axes = {"time": time, "lat": np.arange(0.0, 10, 2), "lon": np.arange(150.0, 166, 2)}
    noise = waves(66, 7, 10).numpy()
    local = sum(noise[:, i : i + 5, j : j + 8] for i in range(3) for j in range(3))
    field = xr.DataArray((20 + local / 3).round(2), axes, name="sst", attrs={"units": "K"})
    field[:60].to_netcdf("patchy.nc", encoding={"sst": {"dtype": "float32"}})
    seen = field[60:, ::2, ::2].to_dataframe("value").reset_index()
    seen[:36].to_csv("patchy_first.csv", index=False)
    seen[36:].to_csv("patchy_later.csv", index=False)
    points = seen[36:].rename(columns={"value": "sst"}).rename_axis("obs").to_xarray()
    points.drop_vars("obs").set_coords(["time", "lat", "lon"]).to_netcdf("patchy_later.nc")
    command(f"assimilate patchy_first.csv {FROM_HISTORY}")
    assert load_restart(Path("patchy_analysis.nc.restart"), "assimilate", 2)["choice"]["scales"]


def small_scales_restart():
    _resume(f"patchy_later.nc {FROM_HISTORY}")
    points = read_points("patchy_later.nc")
    return _numbers_of(xr.load_dataset("patchy_analysis.nc")) | {
        "points": {name: projected(points[name]) for name in ("lat", "lon", "value")}
    }


def history_options():
    table = read_table("patchy_first.csv")
    table.loc[3, "value"], table.loc[4, "lat"], table.loc[5, "value"] = 400, 70, np.nan
    found = {}
    for far in ("keep_far", "drop_far"):
        settings = Settings(rank=4, noise_std=0.1, bounds=(19, None), **{far: True})
        with warnings.catch_warnings(action="ignore"):
            found[far] = _outcome(assimilate(table, read_grid("patchy.nc"), settings))
    return found


WRITERS = [write_model_analysis, write_small_scales]
USES = [model_restart, model_flags, model_in_python, small_scales_restart, history_options]
