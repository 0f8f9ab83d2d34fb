"""The door for observations: each is checked, given its step and its place, or counted out.

What passes is a `Reports`, which nothing downstream checks or reshapes.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.assimilation.clock import Clock, lone_gap
from torchrrkf.assimilation.domain import Domain
from torchrrkf.assimilation.places import Location, Places, match_names
from torchrrkf.io.calendars import DAY, format_dates, split_dates
from torchrrkf.io.names import listed
from torchrrkf.io.sources import origin_of
from torchrrkf.io.tables.dates import parse_dates
from torchrrkf.runtime.memory import require_memory
from torchrrkf.warnings import QualityControlWarning, warn

_MEMORY_PER_REPORT = 500


@dataclass(frozen=True)
class Sites:
    """Each distinct name and position: its `name`, and its `location` among the live places.

    `key` is a hash of the name, the same in every run.
    """

    name: np.ndarray
    key: np.ndarray
    location: Location


@dataclass(frozen=True)
class Reports:
    """The usable observations. Each array has one entry for each.

    step: of the domain's clock.
    stamp: the reading's own time as a whole number, the same in every run.
    site: indexes `sites`.
    value: finite.
    error: a standard deviation, or NaN where the observation has none of its own.
    fates: how many were read, and how many were left out for which reason.
    """

    step: np.ndarray
    stamp: np.ndarray
    site: np.ndarray
    value: np.ndarray
    error: np.ndarray
    sites: Sites
    fates: Counter[str]


@dataclass(frozen=True)
class Period:
    """The dates to keep, and the `longest_gap`, in steps, that is not taken for a mistyped year."""

    start: str | None
    end: str | None
    longest_gap: int

    def holds(self, steps: np.ndarray, clock: Clock) -> np.ndarray:
        """Whether each step lies from that of `start` to that of `end`."""

        def step(option: str, text: str) -> float:
            return clock.steps(parse_dates([text], None, clock.calendar, lambda _: option))[0]

        first = step("--start", self.start) if self.start else -np.inf
        last = step("--end", self.end) if self.end else np.inf
        return (first <= steps) & (steps <= last)

    def refuse_stray_date(self, table: pd.DataFrame, clock: Clock, source: str) -> None:
        """A mistyped year would cost an analysis of all the steps up to it.

        `table` has the column `step`, and for the message perhaps `time` and `line`.
        """
        stray = lone_gap(table["step"].to_numpy(), self.longest_gap)
        if stray is None or (self.start and self.end):
            return
        row = table[table["step"] == stray[0]][:1]
        if "line" in row and row["line"].notna().all():
            source += f", line {int(row['line'].iloc[0])}"
        date = row["time"].to_numpy() if "time" in row else clock.stamps(row["step"].to_numpy())
        raise ValueError(
            f"{source}: {format_dates(date)[0]} is {stray[1]:,} steps of {clock} "
            f"({stray[1] / clock.steps_per_year:,.0f} years) from the other observations. If "
            "it is mistyped, correct it; otherwise set the period with --start and --end."
        )


def admit(
    data: xr.DataArray | pd.DataFrame, stations: pd.DataFrame | None, domain: Domain, period: Period
) -> Reports:
    """The reports in what `read_table` or `read_grid` returned. `stations` gives positions."""
    source = origin_of(data).get("source", "the observations")
    units = [item.attrs.get("units") for item in (data, domain.places.layout)]
    if None not in units and str(units[0]) != str(units[1]):
        warn(
            f"the observations are in {units[0]!r} and the history in {units[1]!r}; nothing is "
            "converted",
            QualityControlWarning,
        )
    table = (
        _from_grid(data)
        if isinstance(data, xr.DataArray)
        else data.assign(name=data.get("station"))
    )
    table = table.reindex(
        columns=["time", "station", "name", "lat", "lon", "value", "error", "line"]
    )
    table = table.reset_index(drop=True).astype({"value": float, "error": float})
    moment, times = pd.factorize(table["time"])
    if (moment < 0).any() or not len(times):
        raise ValueError(f"{source}: there are no observations, or some have no time")
    times = np.asarray(times)
    month, into = split_dates(times)
    site = table.groupby(["station", "lat", "lon"], dropna=False, observed=True, sort=False)
    table = table.assign(
        site=site.ngroup(),
        step=domain.clock.steps(times)[moment],
        stamp=(month * 31 * DAY + into)[moment],
    )
    points = table.drop_duplicates("site").sort_values("site")
    location = _locate_points(points, stations, domain.places, source)
    sites = _sites(points, location, domain)

    gridded = domain.places.names is None
    outside = "off the grid" if gridded else "at a station that the history lacks"
    dead = "on land or in a cell with no history" if gridded else "at a dead station"
    faults = {  # an observation is counted under the first that it has
        "missing": ~np.isfinite(table["value"].to_numpy()),
        "outside --start and --end": ~period.holds(table["step"].to_numpy(), domain.clock),
        "on a date that the history's calendar lacks": ~domain.clock.has(times)[moment],
        outside: location.place[table["site"]] < 0,
        dead: sites.location.place[table["site"]] < 0,
        "exact duplicates": table.duplicated(["stamp", "site", "value", "error"]).to_numpy(),
    }
    strangers = not gridded and faults[outside].any()
    fates, usable = count_out(
        faults, source, f". Its sites are {listed(sites.name.tolist())}" * bool(strangers)
    )
    table = table[usable]
    period.refuse_stray_date(table, domain.clock, source)
    columns = {name: table[name].to_numpy() for name in ("step", "stamp", "site", "value", "error")}
    return Reports(**columns, sites=sites, fates=+fates)


def count_out(
    faults: dict[str, np.ndarray], source: str, hint: str = ""
) -> tuple[Counter[str], np.ndarray]:
    """How many observations have each fault as their first, and which have none."""
    usable = np.ones(len(faults["missing"]), bool)
    fates = Counter({"read": len(usable)})
    for fate, faulty in faults.items():
        fates[fate] = int((usable & faulty).sum())
        usable &= ~faulty
    if not usable.any():
        lost = ", ".join(f"{count:,} {fate}" for fate, count in fates.items() if count)
        raise ValueError(f"{source}: no observation can be used ({lost}){hint}")
    return fates, usable


def draw_sites(sites: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """A `fraction` of the distinct `sites`, to be withheld."""
    places = np.unique(sites)
    if len(places) < 2:
        raise ValueError("--withhold needs observations at two places or more")
    count = min(max(1, round(fraction * len(places))), len(places) - 1)
    return np.random.default_rng(seed).choice(places, count, replace=False)


def _sites(points: pd.DataFrame, location: Location, domain: Domain) -> Sites:
    names = np.array(["" if pd.isna(name) else str(name) for name in points["name"]], object)
    keys = pd.util.hash_array(np.array([str(key).casefold() for key in points["station"]], object))
    live = np.full(domain.places.layout.size + 1, -1)
    live[domain.live] = np.arange(len(domain.live))
    among_live = Location(live[location.place], live[location.corners], location.weights)
    return Sites(names, keys.view(np.int64), among_live)


def _from_grid(grid: xr.DataArray) -> pd.DataFrame:
    values = np.asarray(grid, float).reshape(len(grid), -1)
    count = int(np.isfinite(values).sum())
    require_memory(_MEMORY_PER_REPORT * count, f"{count:,} observations", "thin or split them")
    record, cell = np.nonzero(np.isfinite(values))
    places = Places(grid[0])
    cells = np.arange(values.shape[1])
    names = np.full(len(cells), "") if places.names is None else places.names
    # Restart files know the sites of any other axis by their numbers.
    keys = grid["station"].to_numpy() if grid.dims[1:] == ("station",) else cells
    return pd.DataFrame(
        {
            "time": grid[grid.dims[0]].to_numpy()[record],
            "station": pd.Categorical(keys)[cell],
            "name": pd.Categorical(names)[cell],
            "lat": places.lat[cell],
            "lon": places.lon[cell],
            "value": values[record, cell],
        }
    )


def _locate_points(
    points: pd.DataFrame, stations: pd.DataFrame | None, places: Places, source: str
) -> Location:
    names = np.array([str(name) for name in points["name"]], object)
    position = np.array(points[["lat", "lon"]], float)
    if stations is not None:
        row = match_names(names, [str(name) for name in stations.index])
        wanted = (row >= 0) & np.isnan(position).any(1)
        position[wanted] = stations[["lat", "lon"]].to_numpy()[row[wanted]]
    if places.names is None and np.isnan(position).any(1).all():
        raise ValueError(
            f"{source}: the history is a grid, so observations need positions. Add columns lat "
            "and lon, name them with --columns lat=NAME lon=NAME, or list the stations "
            f"({listed(names.tolist())}) in a file given with --stations."
        )
    return places.locate(names, *position.T)
