"""A history, gridded or from stations, as one matrix of records by places."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.assimilation.bounds import declared_limits
from torchrrkf.assimilation.clock import Clock, lone_gap
from torchrrkf.assimilation.domain import Domain
from torchrrkf.assimilation.places import Places
from torchrrkf.grids.masks import is_constant
from torchrrkf.io.calendars import format_dates
from torchrrkf.io.restart import digest
from torchrrkf.io.sources import origin_of
from torchrrkf.runtime.memory import require_memory
from torchrrkf.warnings import DataWarning, warn

FEWEST_RECORDS = 10
_MEMORY_PER_VALUE = 100  # the fit holds about a dozen copies


@dataclass(frozen=True)
class History(Domain):
    """`values` (records, live places), NaN in gaps, at the increasing `steps` of `clock`.

    `live` indexes the places with enough records; `sparse` counts those with some but too few.
    `limits` is the valid range that its file declares.
    """

    steps: np.ndarray
    values: np.ndarray
    sparse: int
    limits: tuple[float, float]

    @staticmethod
    def of(
        data: xr.DataArray | pd.DataFrame, stations: pd.DataFrame | None, step: str | None
    ) -> "History":
        """From what `read_grid` or `read_table` returns."""
        source = origin_of(data).get("source", "the history")
        grid = _from_table(data, stations) if isinstance(data, pd.DataFrame) else data
        if stations is not None and grid.ndim == 2 and not Places(grid[0]).axes:
            grid = _placed(grid, np.full((grid.shape[1], 2), np.nan), stations)
        time_name = str(grid.dims[0])
        if time_name not in grid.coords or grid[time_name].dtype.kind not in "MO":
            raise ValueError(f"{source}: the first axis must hold dates, and is {time_name!r}")
        _require_room(len(grid), grid[0].size)
        times = grid[time_name].to_numpy()
        clock = Clock.of(np.unique(times), step)
        steps = clock.steps(times)
        values = np.asarray(grid, float).reshape(len(grid), -1)
        values = np.where(np.isfinite(values), values, np.nan)
        if (np.diff(steps) <= 0).any():
            averaged = pd.DataFrame(values).groupby(steps).mean()
            steps, values = averaged.index.to_numpy(), averaged.to_numpy()
        if stray := lone_gap(steps, round(10 * clock.steps_per_year)):
            date = format_dates(clock.stamps(np.array(stray[:1])))[0]
            raise ValueError(
                f"{source}: the record of {date} is {stray[1]:,} steps of {clock} from the rest. "
                "If its year is mistyped, correct it; otherwise remove it."
            )
        counts = np.isfinite(values).sum(0)
        live = np.flatnonzero(counts >= FEWEST_RECORDS)
        if not live.size:
            raise ValueError(
                f"{source}: a place needs {FEWEST_RECORDS} records, and the best has {counts.max()}"
            )
        kept = np.isfinite(values[:, live]).any(1)
        sparse = int((counts > 0).sum() - len(live))
        places = Places(grid[0].drop_vars(time_name).copy(), _land(grid, values))
        return History(
            places,
            live,
            clock,
            time_name,
            steps[kept],
            values[np.ix_(kept, live)],
            sparse,
            declared_limits(grid),
        )

    def fingerprint(self) -> str:
        """Tells this history from any other, for a restart."""
        layout = f"{self.clock!r} {self.places.layout.shape}".encode()
        return digest(layout, self.steps, self.live, np.nan_to_num(self.values, nan=np.inf))


def _land(grid: xr.DataArray, values: np.ndarray) -> np.ndarray | None:
    """The cells under its file's own mask, unless the history has been rearranged since."""
    land = grid.encoding.get("land")
    if land is None or land.shape != grid.shape[1:] or not is_constant(values[:, land.ravel()]):
        return None
    return np.flatnonzero(land)


def _require_room(records: int, places: int) -> None:
    require_memory(
        _MEMORY_PER_VALUE * records * places,
        f"a history of {records:,} times and {places:,} places",
        "cut its region or its period, or coarsen it",
    )


def _from_table(table: pd.DataFrame, stations: pd.DataFrame | None) -> xr.DataArray:
    names = table["station"].astype("category").cat
    rows, times = pd.factorize(table["time"], sort=True)
    times = times.tz_convert(None) if getattr(times, "tz", None) else times
    shape = (len(times), len(names.categories))
    _require_room(*shape)
    present = table["value"].notna().to_numpy()
    cell = np.ravel_multi_index((rows, names.codes), shape)[present]
    count = np.bincount(cell, minlength=shape[0] * shape[1])
    total = np.bincount(cell, table["value"].to_numpy()[present], len(count))
    if repeated := int((count[count > 1] - 1).sum()):
        warn(f"the history repeats {repeated:,} observations; averaged", DataWarning)
    values = np.divide(total, count, out=np.full(len(count), np.nan), where=count > 0)
    coords = {"time": np.asarray(times), "station": np.array(names.categories.astype(str), object)}
    grid = xr.DataArray(values.reshape(shape), coords, ("time", "station"), "value")

    position = np.full((shape[1], 2), np.nan)
    if "lat" in table and table["lat"].notna().any():
        position = np.array(
            table[["lat", "lon"]].groupby(names.codes).last().reindex(range(shape[1]))
        )
    return _placed(grid, position, stations)


def _placed(
    grid: xr.DataArray, position: np.ndarray, stations: pd.DataFrame | None
) -> xr.DataArray:
    """`grid` with its stations' `position` (stations, 2), or the one that `stations` lists."""
    if stations is not None:
        place = Places(grid[0]).by_name(stations.index.astype(str).to_numpy())
        position[place[place >= 0]] = stations[["lat", "lon"]].to_numpy()[place >= 0]
    if np.isnan(position).all():
        return grid
    return grid.assign_coords(
        lat=(grid.dims[1], position[:, 0], {"standard_name": "latitude", "units": "degrees_north"}),
        lon=(grid.dims[1], position[:, 1], {"standard_name": "longitude", "units": "degrees_east"}),
    )
