"""The readings of an analysis: read, checked, given their steps, and put in one order."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchrrkf.assimilation.clock import Clock
from torchrrkf.assimilation.places import match_names
from torchrrkf.assimilation.reports import Period, count_out
from torchrrkf.assimilation.with_model.description import ModelConfig
from torchrrkf.assimilation.with_model.space import Space
from torchrrkf.io.calendars import DAY, split_dates
from torchrrkf.io.formats import is_netcdf
from torchrrkf.io.names import find_name, is_usual_name, listed
from torchrrkf.io.netcdf.grids import read_points
from torchrrkf.io.netcdf.opening import opened
from torchrrkf.io.tables import TableFormat
from torchrrkf.io.tables.dates import parse_dates
from torchrrkf.io.tables.quantities import read_quantities
from torchrrkf.observations.gridded import Observations
from torchrrkf.runtime.memory import require_memory
from torchrrkf.warnings import DataWarning, QualityControlWarning, warn

_Path: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = pd.DataFrame | _Path | Sequence[_Path]
_MEMORY_PER_SLOT = 300


def read_readings(source: Source, form: TableFormat, space: Space, clock: Clock) -> pd.DataFrame:
    """One table of all the files."""
    if isinstance(source, pd.DataFrame):
        return source
    paths = [source] if isinstance(source, str | os.PathLike) else list(source)
    axes = [name for name in space.axes.values() if space.placed]
    axes = [name for name in axes if not space.grid.geometry.sphere or name not in ("lat", "lon")]
    tables = []
    for path in paths:
        if is_netcdf(path):
            tables += _read_netcdf(path, form, space.names)
        else:
            tables.append(read_quantities(path, form, space.names, axes, clock.calendar))
    for attrs in (table.attrs for table in tables if table.attrs["sentinels"]):
        marks = (f"{mark:g} ({count:,} times)" for mark, count in attrs["sentinels"].items())
        warn(f"{attrs['source']}: read as missing: {', '.join(marks)}", DataWarning)
    joined = pd.concat(tables, ignore_index=True)
    joined.attrs = {"source": " or ".join(map(str, paths))}
    return joined


def _read_netcdf(path: _Path, form: TableFormat, names: list[str]) -> list[pd.DataFrame]:
    with opened(path) as dataset:
        held = [str(name) for name in dataset.data_vars]
    chosen = form.columns.get("value")
    found: list[str | None] = [
        name for name in names if not chosen and find_name(name, held) is not None
    ]
    return [
        read_points(path, name or chosen, missing=form.missing, where=form.where).assign(
            variable=name
        )
        for name in found or [None]
    ]


def admit(
    table: pd.DataFrame,
    description: ModelConfig,
    space: Space,
    period: Period,
    *,
    variable: str | None,
    stations: pd.DataFrame | None,
    noise_stds: np.ndarray,
) -> tuple[pd.DataFrame, Counter[str]]:
    """The usable readings in order, and how many were read and left out.

    The columns are `step`, `stamp` (the reading's own time as a number), `variable`, `station`,
    the grid's axes, `value` and `error`.
    """
    source, clock = table.attrs.get("source", "the observations"), description.clock
    table = table.reset_index(drop=True)
    for name in ("time", "value"):
        if name not in table:
            raise ValueError(f"{source}: no column is named {name}, only {listed(list(table))}")
    moment, times = _times(table["time"], clock, source)
    month, into = split_dates(times)
    given = table.reindex(columns=["station", "variable", "error", "line"])
    names = given["station"].astype(object).fillna("").astype(str)
    kinds = _variables(given["variable"], names, space, variable, source)
    found = pd.DataFrame(
        {
            "step": clock.steps(times)[moment],
            "stamp": (month * 31 * DAY + into)[moment],
            "variable": np.array([*space.names, ""], object)[kinds],
            "station": names,
            **_places(table, names, stations, space, source),
            "value": table["value"].astype(float),
            "error": given["error"].astype(float).fillna(pd.Series(noise_stds[kinds])),
        }
    )
    steps, places = found["step"].to_numpy(), found[list(space.axes)].to_numpy()
    places = np.where(np.isfinite(places) & (kinds >= 0)[:, None], places, np.nan)
    footprints = space.grid.footprints(places, found["variable"] if space.grid.variables else None)
    faults = {
        "missing": ~np.isfinite(found["value"].to_numpy()),
        "of a variable that the model lacks": kinds < 0,
        "outside --start and --end": ~period.holds(steps, clock),
        "before clock.start": steps < 0,
        "after clock.end": steps > (np.inf if description.end is None else description.end),
        "on a date that the clock's calendar lacks": ~clock.has(times)[moment],
        "without a place": np.isnan(places).any(1),
        "off the grid": footprints.outside,
        "on land": footprints.on_land,
        "with an error that is not positive": (found["error"] <= 0).to_numpy(),
        "exact duplicates": found.duplicated().to_numpy(),
    }
    fates, usable = count_out(faults, source)
    if description.end is None:
        dated = found.assign(time=table["time"], line=given["line"])[usable]
        period.refuse_stray_date(dated, clock, source)
    found = found[usable]
    if (unsure := ~np.isfinite(found["error"])).any():
        raise ValueError(
            f"{source}: {unsure.sum():,} readings of {listed(found['variable'][unsure].unique())} "
            "have no error. Add a column `error`, or give --noise-std X, or in the config "
            "`observation_noise: {std: X}` under system."
        )
    return in_order(found), fates


def in_order(readings: pd.DataFrame) -> pd.DataFrame:
    """By step first; and so that the order of a file's rows changes nothing, not even round-off."""
    return readings.sort_values(list(readings), ignore_index=True)


def observations_of(readings: pd.DataFrame, space: Space, steps: int) -> Observations:
    """The values, the operator and the noise of `steps` steps."""
    width = int(readings["step"].value_counts().max())
    require_memory(
        _MEMORY_PER_SLOT * steps * width,
        f"a run of {steps:,} steps with up to {width:,} readings in one",
        "check the dates, or shorten it",
    )
    table = readings.rename(columns={"step": "time"})
    table = table if space.grid.variables else table.drop(columns="variable")
    return Observations.from_table(table, space.grid, np.arange(steps))


def _times(column: pd.Series, clock: Clock, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct dates, and those."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    moment, distinct = pd.factorize(column)
    if (moment < 0).any() or not len(distinct):
        raise ValueError(f"{source}: there are no observations, or some have no time")
    times = np.asarray(distinct)
    if times.dtype.kind != "M" and not hasattr(times[0], "calendar"):
        times = parse_dates(list(map(str, times)), None, clock.calendar, lambda _: source)
    return moment, times


def _variables(
    stated: pd.Series, stations: pd.Series, space: Space, default: str | None, source: str
) -> np.ndarray:
    """The number of each row's variable, or -1."""
    stated, only = stated.astype(object), space.names[0] if len(space.names) == 1 else None
    if default is not None and find_name(default, space.names) is None:
        raise ValueError(f"--variable is {default!r}, but the model has {listed(space.names)}")
    if only and stated.nunique() == 1 and space.names == ["state"]:
        return np.zeros(len(stated), int)
    if default or only:
        stated = stated.fillna(default or only)
    elif not space.placed:
        stated = stated.fillna(stations[match_names(stations.to_numpy(), space.names) >= 0])
    if stated.isna().all():
        raise ValueError(
            f"{source}: nothing says which of {listed(space.names)} the readings measure. Name it "
            "in a column `variable`, or as the values' column, or with --variable."
        )
    codes, distinct = pd.factorize(stated)
    numbers = [find_name(str(name), space.names) for name in distinct]
    if others := [name for name, n in zip(distinct, numbers, strict=True) if n is None]:
        warn(
            f"{source}: {listed(others)} left out, as the model has only {listed(space.names)}",
            QualityControlWarning,
        )
    return np.array([-1 if number is None else number for number in (*numbers, None)])[codes]


def _places(
    table: pd.DataFrame, names: pd.Series, stations: pd.DataFrame | None, space: Space, source: str
) -> dict[str, np.ndarray]:
    if not space.placed:
        return dict.fromkeys(space.axes, np.zeros(len(table)))
    places, columns = {}, [str(name) for name in table.columns]
    for axis, usual in space.axes.items():
        own = [c for c in columns if usual in ("lat", "lon") and is_usual_name(c, usual)]
        own = [c for c in columns if c.lower() == axis.lower()] + own
        values = table[own[0]].to_numpy(float, copy=True) if own else np.full(len(table), np.nan)
        if stations is not None and usual in stations:
            codes, distinct = pd.factorize(names)
            rows = match_names(np.asarray(distinct), [str(name) for name in stations.index])[codes]
            values = np.where(
                np.isnan(values) & (rows >= 0), stations[usual].to_numpy()[rows], values
            )
        if np.isnan(values).all():
            listing = ", or list the stations with --stations" * (usual in ("lat", "lon"))
            raise ValueError(
                f"{source}: the readings need a column {usual!r} to be placed{listing}"
            )
        places[axis] = values
    return places
