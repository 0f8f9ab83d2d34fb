"""The accuracy of analyses from a history: python scripts/score_history.py FOLDER...

Each folder holds `history`, `observations` and `truth`, as .nc or .csv.
"""

import sys
import time
from pathlib import Path

import pandas as pd
import xarray as xr

from torchrrkf.assimilation import Analysis, Settings, assimilate
from torchrrkf.io import read_grid, read_table

Data = pd.DataFrame | xr.DataArray


def read(folder: Path, name: str) -> Data:
    grid = folder / f"{name}.nc"
    return read_grid(grid) if grid.exists() else read_table(folder / f"{name}.csv")


def as_field(data: Data) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    named = data.astype({"station": str})
    return xr.DataArray(named.pivot(index="time", columns="station", values="value"))


def score(analysis: Analysis, truth: xr.DataArray, places: xr.DataArray) -> str:
    """The RMSE and the 90% interval's coverage, at those `places` that are never observed."""
    mean, std = list(analysis.dataset.values())[:2]
    error = (mean.where(~analysis.observed.reshape(mean.shape[1:])) - truth).where(places)
    inside = (abs(error) <= 1.645 * std).sum() / error.count()
    return f"{float((error**2).mean()) ** 0.5:.4g}, {float(inside):.1%}"


def row(folder: Path) -> str:
    observations, history = read(folder, "observations"), read(folder, "history")
    start = time.process_time()
    default = assimilate(observations, history)
    seconds = time.process_time() - start
    rank = int(default.summary["model"].split()[1])
    smooth, plain = (
        assimilate(observations, history, settings)
        for settings in (Settings(smooth=True), Settings(rank=rank))
    )
    truth = as_field(read(folder, "truth"))
    known = truth.notnull().all("time")
    complete = known & as_field(history).notnull().all("time")
    scores = " | ".join(score(each, truth, complete) for each in (default, smooth, plain))
    gaps = score(default, truth, known)
    return f"| {folder.name} | {scores} (`--rank {rank}`) | {gaps} | {seconds:.0f} s |"


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    titles = ["data", "by default", "with `--smooth`", "components alone"]
    titles += ["by default, with places whose history has gaps", "CPU time by default"]
    print(f"| {' | '.join(titles)} |\n{'| --- ' * len(titles)}|")
    for name in sys.argv[1:]:
        print(row(Path(name)), flush=True)
