"""Assemble `result.nc` from a run's pieces, one piece in memory at a time, and read it back."""

import os
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torchrrkf.config.syntax import dump
from torchrrkf.io.atomic import atomic_write
from torchrrkf.twin.folder import TRUTH, Folder
from torchrrkf.twin.maps import Chart
from torchrrkf.twin.plan import Plan
from torchrrkf.twin.setup import Setup

VERSION = 1
_RUN = ("filter", "experiment")
_VARIABLES = {
    "rmse": ((*_RUN, "time"), "root-mean-square error over the states"),
    "spread": ((*_RUN, "time"), "root of the filter's mean variance over the states"),
    "crps": ((*_RUN, "time"), "continuous ranked probability score, mean over the states"),
    "retained_variance": ((*_RUN, "time"), "fraction of the variance that truncation kept"),
    "region_rmse": ((*_RUN, "time", "region"), "root-mean-square error over a region"),
    "mean": ((*_RUN, "time", "state"), "the filter's mean"),
    "std": ((*_RUN, "time", "state"), "the filter's standard deviation"),
    "truth": (("experiment", "time", "state"), "the true state"),
    "mse": (_RUN, "mean of rmse squared after the burn-in"),
    "mean_rmse": (_RUN, "mean of rmse after the burn-in"),
    "mean_spread": (_RUN, "mean of spread after the burn-in"),
    "mean_crps": (_RUN, "mean of crps after the burn-in"),
    "mean_retained_variance": (_RUN, "mean of retained_variance after the burn-in"),
    "mean_region_rmse": ((*_RUN, "region"), "mean of region_rmse after the burn-in"),
    "failed_at": (_RUN, "step at which the filter failed, or -1"),
    "state_rmse": (("filter", "state"), "unscaled error of each state after the burn-in"),
    "residual": (("filter", "state"), "mean minus truth at the last step of experiment 0"),
    "last_std": (("filter", "state"), "standard deviation at the last step of experiment 0"),
    "last_truth": (("state",), "the true state at the last step of experiment 0"),
    "rank_histogram": (("filter", "rank"), "share of truths that are above this many members"),
    "listed": (("filter",), "the published RMSE that the config gives for the filter"),
    "seconds": (("filter",), "time in the filter, summed over processes"),
}


def write_result(setup: Setup, plan: Plan, folder: Folder) -> None:
    with atomic_write(folder.result) as temporary, netCDF4.Dataset(temporary, "w") as file:
        writer = _Writer(file, setup, plan, folder)
        writer.describe()
        ranks = {}
        for owner, candidate in enumerate(setup.candidates):
            writer.series(owner)
            ranks[candidate.rows.start] = writer.totals(owner)
        writer.rank_histograms({row: counts for row, counts in ranks.items() if counts is not None})
        if setup.config["save_states"]:
            writer.truth()


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the result of a twin run. Its arrays are read when they are used.

    Args:
        path: The run's `result.nc`.

    Returns:
        A dataset, to be closed or used in `with`. `rmse`, `spread` and `crps` are (filter,
        experiment, time), and NaN after a failure. `mean_rmse` and its like are their averages
        after the burn-in, and `failed_at` is the step of a failure or −1, all (filter,
        experiment). The filter "free" is the run without data. Each variable has a `long_name`.

    Raises:
        ValueError: The file is not such a result, or comes from a newer torchrrkf.
    """
    result = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
    version = result.attrs.get("torchrrkf_format") if "experiment" in result.dims else None
    if version is None or version > VERSION:
        result.close()
        if version is None:
            raise ValueError(f"{path} is not the result of a twin run")
        raise ValueError(
            f"{path} has version {version}, and this torchrrkf reads up to {VERSION}. "
            "Upgrade torchrrkf."
        )
    return result


class _Writer:
    def __init__(self, file: netCDF4.Dataset, setup: Setup, plan: Plan, folder: Folder) -> None:
        self.file, self.setup, self.plan, self.folder = file, setup, plan, folder

    def describe(self) -> None:
        setup, file = self.setup, self.file
        file.torchrrkf_format = VERSION
        file.title = str(setup.config["description"]) or "Twin experiment"
        file.burn_in = setup.burn_in
        file.config = dump(setup.config)
        if setup.grid:
            file.grid = setup.grid
        if setup.fields:
            self._names("field", setup.fields)
        if setup.chart:
            self._chart(setup.chart)
        self._names("filter", setup.labels)
        if setup.regions:
            self._names("region", list(setup.regions))
        file.createDimension("state", setup.size)
        for name, count in (("experiment", setup.experiments), ("time", setup.steps)):
            file.createDimension(name, count)
            axis = file.createVariable(name, "i4", (name,))
            for start in range(0, count, 2**16):
                axis[start : start + 2**16] = np.arange(start, min(start + 2**16, count))
        file["time"].long_name = "step"

    def _chart(self, chart: Chart) -> None:
        axes = ("map_row", "map_column")
        for axis, length in zip(axes, chart.x.shape, strict=True):
            self.file.createDimension(axis, length)
        states = self.file.createVariable("map_state", "i4", ("field", *axes))
        states[:], states.long_name = chart.states, "the state in each cell of a map, or -1"
        for name, values, meaning in zip("xy", (chart.x, chart.y), chart.names, strict=True):
            places = self.file.createVariable(f"map_{name}", "f8", axes)
            places[:], places.long_name = values, meaning

    def series(self, owner: int) -> None:
        candidate, seconds = self.setup.candidates[owner], 0.0
        for experiments in self.plan.chunks():
            place = (candidate.rows, _slice(experiments))
            sums: dict[str, Any] = {}
            for steps in self.plan.windows():
                scores = self.folder.scores(owner, experiments, steps)
                seconds += scores["seconds"]
                first = max(self.setup.burn_in - steps.start, 0)
                for name, values in scores["series"].items():
                    self._variable(name)[(*place, _slice(steps))] = values.numpy()
                    scored = values[:, :, first:].double()
                    if f"mean_{name}" in _VARIABLES:
                        sums[f"mean_{name}"] = sums.get(f"mean_{name}", 0) + scored.sum(2)
                    if name == "rmse":
                        sums["mse"] = sums.get("mse", 0) + scored.square().sum(2)
            for name, total in sums.items():
                self._variable(name)[place] = total.numpy() / self._scored_steps
        self._variable("seconds")[candidate.rows] = seconds / len(candidate.labels)
        if (listed := candidate.variant.entry.get("listed")) is not None:
            self._variable("listed")[candidate.rows] = listed

    def totals(self, owner: int) -> np.ndarray | None:
        """Write the sums over time and surviving experiments. Returns the rank counts."""
        rows = self.setup.candidates[owner].rows
        sums: dict[str, Any] = {}
        survivors: Any = 0
        for experiments in self.plan.chunks():
            carried = self.folder.carried(owner, experiments, self.setup.steps)
            failed_at = carried["last"]["failed_at"]
            self._variable("failed_at")[rows, _slice(experiments)] = failed_at.numpy()
            if experiments.start == 0:
                self._variable("residual")[rows] = carried["last"]["residual"][:, 0].numpy()
                if "truth" in carried["last"]:
                    self._variable("last_std")[rows] = carried["last"]["std"][:, 0].numpy()
                    self._variable("last_truth")[:] = carried["last"]["truth"][0, 0].numpy()
            alive = (failed_at < 0).unsqueeze(-1)
            survivors += alive.sum(1)
            for name, values in carried["sums"].items():
                sums[name] = sums.get(name, 0) + values.where(alive, 0).sum(1)
        mean_square = sums["squared_error"] / (survivors * self._scored_steps)
        self._variable("state_rmse")[rows] = mean_square.sqrt().numpy()
        if "ranks" not in sums:
            return None
        return (sums["ranks"] / sums["ranks"].sum(-1, keepdim=True)).numpy()

    def rank_histograms(self, by_first_row: dict[int, np.ndarray]) -> None:
        if by_first_row:
            self.file.createDimension("rank", max(each.shape[1] for each in by_first_row.values()))
        for row, shares in by_first_row.items():
            self._variable("rank_histogram")[row : row + len(shares), : shares.shape[1]] = shares

    def truth(self) -> None:
        for experiments in self.plan.chunks():
            for steps in self.plan.windows():
                states = self.folder.scores(TRUTH, experiments, steps)["states"]
                self._variable("truth")[_slice(experiments), _slice(steps)] = states.numpy()

    @property
    def _scored_steps(self) -> int:
        return self.setup.steps - self.setup.burn_in

    def _names(self, axis: str, names: list[str]) -> None:
        self.file.createDimension(axis, len(names))
        self.file.createVariable(axis, str, (axis,))[:] = np.array(names, dtype=object)

    def _variable(self, name: str) -> Any:
        if name not in self.file.variables:
            axes, meaning = _VARIABLES[name]
            options: dict[str, Any] = {"datatype": "f8", "fill_value": np.nan}
            if name == "failed_at":
                options = {"datatype": "i4"}
            if "time" in axes:
                # Blocks shaped like the pieces, and a small cache, keep memory flat.
                piece = {"filter": 1, "time": min(self.plan.window, 1024)}
                piece["experiment"] = min(len(next(self.plan.chunks())), 256)
                if "state" in axes:
                    piece |= {"experiment": 1, "state": min(self.setup.size, 2**14)}
                sizes = [piece.get(axis, len(self.file.dimensions[axis])) for axis in axes]
                options |= {"chunksizes": sizes, "chunk_cache": 2**20}
            self.file.createVariable(name, dimensions=axes, **options).long_name = meaning
        return self.file[name]


def _slice(span: range) -> slice:
    return slice(span.start, span.stop)
