"""The commands that both sides run: their inputs, and the numbers in the files that they write."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from benchmarks.update import write_members, write_observations

Arrays = Mapping[Any, Any]

_EARLY_STEPS = 20  # Later, chaos has magnified any change of rounding to the size of the error.
_MODEL = """\
def advance(temp):
    return 0.6 * temp + 0.38 * temp.roll(1, -1)
"""
_CONFIG = """\
version: 1
grid:
  axes: {lat: {start: -30, stop: 30, step: 1}, lon: {start: 120, stop: 240, step: 1}}
  variable: temp
clock: {start: 2024-01-01, step: 6h}
system:
  dynamics: {function: current.advance}
  process_noise: {std: 0.2, length: 400}
  prior: {mean: 0.0, std: 1.0, length: 600}
filter:
  class_path: LETKF
  init_args: {members: 40, localization: {class_path: GaspariCohn, args: [400.0]}}
"""


class Command(NamedTuple):
    """The arguments of `torchrrkf`. `read` takes the folder in which it ran, and gives one or more
    sets of arrays to compare, by a label."""

    arguments: list[object]
    read: Callable[[Path], dict[str, Arrays]]


class NoData(Exception):
    """A case needs files that this machine lacks."""


def demo(inputs: Path, data: Path) -> Command:
    """scripts/demo, the default twin experiment."""

    def read(folder: Path) -> dict[str, Arrays]:
        result = xr.load_dataset(folder / "twin/result.nc").drop_vars("seconds")
        early = result[["rmse", "spread"]].isel(time=slice(_EARLY_STEPS))
        means = result[["mean_rmse", "mean_spread"]].mean("experiment")
        return {"": result, f"its first {_EARLY_STEPS} steps": early, "its table": means}

    return Command(["twin", "--out", "twin"], read)


def pacific(inputs: Path, data: Path) -> Command:
    """assimilate --history, on the files in --data."""
    observations, history = (data.resolve() / name for name in ("observations.csv", "history.nc"))
    if not (observations.is_file() and history.is_file()):
        raise NoData(f"{data} does not hold observations.csv and history.nc; see --data")
    return Command(["assimilate", observations, "--history", history], _analysis)


def config(inputs: Path, data: Path) -> Command:
    """assimilate --config: an LETKF of 40 members on 61 × 121 cells, 50,000 observations."""
    random, count = np.random.default_rng(0), 50_000
    hours, lat, lon = random.uniform([0, -30, 120], [600, 30, 240], (count, 3)).T
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours.round(), "h")
    values = np.sin(lon / 10 - hours / 150) * np.cos(lat / 10) + random.normal(0, 0.3, count)
    table = pd.DataFrame({"time": times, "lat": lat, "lon": lon, "value": values, "error": 0.3})
    table.to_csv(inputs / "ships.csv", index=False, float_format="%.3f")
    (inputs / "current.py").write_text(_MODEL)
    (inputs / "model.yaml").write_text(_CONFIG)
    given = [inputs / "ships.csv", "--config", inputs / "model.yaml"]
    return Command(["assimilate", *given], _analysis)


def update(inputs: Path, data: Path) -> Command:
    """update of 40 members of 10 × 200 × 200 cells, with 10,000 observations."""
    members = write_members(inputs, (10, 200, 200), count=40)
    write_observations(inputs / "observations.nc", 10_000, layered=True)
    given = [*members, "--observations", inputs / "observations.nc", "--half-width", 300]
    return Command(["update", *given, "--out", "new", "--quiet"], partial(_members, members))


def update_levels(inputs: Path, data: Path) -> Command:
    """The same with a vertical half-width, so with a transform for each level."""
    arguments, read = update(inputs, data)
    return Command([*arguments, "--vertical-half-width", 400], read)


def fit(inputs: Path, data: Path) -> Command:
    """fit of learn_taper, for one short epoch."""

    def read(folder: Path) -> dict[str, Arrays]:
        checkpoint = folder / "lightning_logs/version_0/checkpoints/last.ckpt"
        return {"": torch.load(checkpoint, weights_only=True)["state_dict"]}

    # Short, and in float64: chaos soon magnifies another order of summation.
    keys = "--dtype float64 --trainer.max_epochs 1 --data.steps 60 --data.burn_in 0"
    keys += " --data.experiments 64"
    return Command(["fit", "--config", "learn_taper", *keys.split()], read)


def _analysis(folder: Path) -> dict[str, Arrays]:
    return {"": xr.load_dataset(folder / "analysis.nc")}


def _members(given: list[Path], folder: Path) -> dict[str, Arrays]:
    return {"": {path.name: xr.load_dataarray(folder / "new" / path.name) for path in given}}


CASES = {case.__name__: case for case in (demo, pacific, config, update, update_levels, fit)}
