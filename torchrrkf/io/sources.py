"""Read a history or observations from files of either kind."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import union_categoricals

from torchrrkf.io.calendars import calendar_of
from torchrrkf.io.formats import is_netcdf
from torchrrkf.io.netcdf.grids import holds_points, read_grid, read_points
from torchrrkf.io.netcdf.opening import UnknownVariable
from torchrrkf.io.selection import UnknownColumn
from torchrrkf.io.tables import TableFormat, read_table
from torchrrkf.warnings import DataWarning, warn

_Data = TypeVar("_Data")


def read_source(
    paths: list[Path],
    form: TableFormat,
    variable: str | None,
    history: pd.DataFrame | xr.DataArray | None = None,
    stations: Collection[str] = (),
) -> pd.DataFrame | xr.DataArray:
    """Join NetCDF files, or tables. For observations, give their `history`.

    The options serve all files of a run, so a name in `form.where` that these files lack is no
    error yet: `origin_of` has it under "unknown". `stations` are the names that have a position.
    """
    kinds = {is_netcdf(path) for path in paths}
    if len(kinds) > 1:
        raise ValueError(f"{', '.join(map(str, paths[:4]))}: give NetCDF files or tables, not both")
    if isinstance(history, xr.DataArray):
        variable = str(history.name)
    if kinds == {True}:
        data, unknown = _leniently(
            lambda form: _read_netcdf(paths, form, variable, history is None), form
        )
    else:
        data, unknown = _read_tables(paths, form, variable, history, stations)
    origin_of(data)["unknown"] = unknown
    return data


def _leniently(
    read: Callable[[TableFormat], _Data], form: TableFormat
) -> tuple[_Data, dict[str, str]]:
    """What `read` gives without the names in `where` that it lacks, and their errors."""
    unknown: dict[str, str] = {}
    while True:
        where = {name: wanted for name, wanted in form.where.items() if name not in unknown}
        try:
            return read(replace(form, where=where)), unknown
        except UnknownColumn as error:
            unknown[error.name] = str(error)
        except ValueError as error:
            if not unknown or "--where" not in str(error):
                raise
            # A mistyped name is the likely cause.
            raise ValueError(f"{error}\n{next(iter(unknown.values()))}") from None


def _read_netcdf(
    paths: list[Path], form: TableFormat, variable: str | None, is_history: bool
) -> pd.DataFrame | xr.DataArray:
    read = read_points if not is_history and any(map(holds_points, paths)) else read_grid
    try:
        return read(
            paths, form.columns.get("value", variable), missing=form.missing, where=form.where
        )
    except UnknownVariable:  # observations may go under a name of their own
        return read(paths, variable if is_history else None, missing=form.missing, where=form.where)


def _read_tables(
    paths: list[Path],
    form: TableFormat,
    variable: str | None,
    history: pd.DataFrame | xr.DataArray | None,
    stations: Collection[str],
) -> tuple[pd.DataFrame, dict[str, str]]:
    calendar = None if history is None else calendar_of(times_of(history))
    tables, lacking = [], []
    for path in paths:
        table, unknown = _leniently(
            partial(read_table, path, variable=variable, calendar=calendar), form
        )
        tables.append(table)
        lacking.append(unknown)
    if len({table["time"].dtype.kind for table in tables}) > 1:
        raise ValueError(
            f"only some of the tables have dates of the {calendar} calendar: join them"
        )
    everywhere = {
        name: text for name, text in lacking[0].items() if all(name in u for u in lacking)
    }
    for text in (
        text for unknown in lacking for name, text in unknown.items() if name not in everywhere
    ):
        warn(f"{text}; all its rows are kept", DataWarning)
    known = {*stations, *(history["station"].unique() if isinstance(history, pd.DataFrame) else ())}
    overlap = pd.concat([t["time"].drop_duplicates() for t in tables]).duplicated().any()
    for path, table in zip(paths, tables, strict=True):
        # A file of one site names its quantity, not the site. The NDBC adds the year: 46042h2021.
        if (
            table.attrs.get("nameless")
            and table["station"].iloc[0] not in known
            and (history is not None or overlap)
        ):
            name = re.sub(r"(?<=^\w{5})h\d{4}$", "", path.stem)
            table["station"] = table["station"].cat.rename_categories([name])
    joined = pd.concat(tables, ignore_index=True)
    joined["station"] = union_categoricals([table["station"] for table in tables])
    sentinels = sum((Counter(table.attrs["sentinels"]) for table in tables), Counter())
    joined.attrs = {"source": " or ".join(map(str, paths)), "sentinels": dict(sentinels)}
    return joined, everywhere


def times_of(data: pd.DataFrame | xr.DataArray) -> np.ndarray:
    """The dates of a table's rows or of a grid's records."""
    return data["time" if isinstance(data, pd.DataFrame) else data.dims[0]].to_numpy()


def origin_of(data: pd.DataFrame | xr.DataArray) -> dict[Any, Any]:
    """What a reader noted: the `source`, and the `sentinels` that it found."""
    return data.attrs if isinstance(data, pd.DataFrame) else data.encoding
