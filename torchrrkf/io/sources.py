"""Read a history, and the observations that go with it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.io.formats import holds_arrays
from torchrrkf.io.netcdf.grids import grid_of
from torchrrkf.io.netcdf.opening import UnknownVariable
from torchrrkf.io.observations.format import ObservationQuery
from torchrrkf.io.observations.netcdf import request_for
from torchrrkf.io.observations.reading import leniently, notice_sentinels, observation_table
from torchrrkf.io.tables import TableFormat
from torchrrkf.io.tables.dates import Dating
from torchrrkf.observations.table import ObservationTable


def read_with_history(
    observed: list[Path],
    past: list[Path],
    form: TableFormat,
    variable: str | None,
    stations: Collection[str],
    dating_of: Callable[[np.ndarray], Dating],
) -> tuple[ObservationTable, pd.DataFrame | xr.DataArray]:
    """The options serve both, so a name in `form.where` is refused only if all files lack it.

    `dating_of` the history's distinct times says how the observations' dates are read.
    """
    query = ObservationQuery(form=form, variable=variable, from_history=True, shares_where=True)
    history, lacking = _read_history(past, replace(query, is_history=True))
    query = query_beside(history, dating_of(np.unique(times_of(history))), query, stations)
    observations = observation_table(observed, query)
    for name, message in _lacked_by_all(observations).items():
        if name in lacking:
            raise ValueError(message)
    return observations, history


def query_beside(
    history: pd.DataFrame | xr.DataArray,
    dating: Dating,
    query: ObservationQuery,
    stations: Collection[str],
) -> ObservationQuery:
    """With what the history says. `stations` are the names that have a position."""
    if isinstance(history, xr.DataArray):
        query = replace(query, variable=str(history.name))
    else:
        stations = {*stations, *history["station"].unique()}
    return replace(query, dating=dating, stations=stations, from_history=True)


def _read_history(
    paths: list[Path], query: ObservationQuery
) -> tuple[pd.DataFrame | xr.DataArray, dict[str, str]]:
    def read(query: ObservationQuery) -> xr.DataArray:
        files = list(map(str, paths))
        try:
            return grid_of(
                files, request_for(query, query.form.columns.get("value", query.variable))
            )
        except UnknownVariable:  # The option may be meant for the observations.
            return grid_of(files, request_for(query, query.variable))

    kinds = {holds_arrays(path) for path in paths}
    if len(kinds) > 1:
        raise ValueError(f"{', '.join(map(str, paths[:4]))}: give NetCDF files or tables, not both")
    if kinds == {True}:
        grid, lacking = leniently(read, query)
        notice_sentinels(grid.encoding)
        return grid, lacking
    table = observation_table(paths, query)
    table.rows.attrs = {"source": table.source}
    return table.rows, _lacked_by_all(table)


def _lacked_by_all(table: ObservationTable) -> dict[str, str]:
    first, *rest = (origin.notes["lacking"] for origin in table.origins)
    return {name: text for name, text in first.items() if all(name in own for own in rest)}


def times_of(data: pd.DataFrame | xr.DataArray) -> np.ndarray:
    """The dates of a table's rows or of a grid's records."""
    return data["time" if isinstance(data, pd.DataFrame) else data.dims[0]].to_numpy()


def origin_of(data: pd.DataFrame | xr.DataArray) -> dict[Any, Any]:
    """What a reader noted: the `source`, and the `sentinels` that it found."""
    return data.attrs if isinstance(data, pd.DataFrame) else data.encoding
