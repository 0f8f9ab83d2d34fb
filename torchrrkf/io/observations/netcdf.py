"""NetCDF and Zarr: a plain list, any of CF's discrete sampling geometries, or a grid."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.grids.cf import in_degrees
from torchrrkf.io.formats import holds_arrays
from torchrrkf.io.names import find_name
from torchrrkf.io.netcdf.epochs import has_epoch
from torchrrkf.io.netcdf.grids import holds_points, points_table, read_grid
from torchrrkf.io.netcdf.opening import UnknownVariable, opened
from torchrrkf.io.netcdf.packing import labels
from torchrrkf.io.netcdf.samples import is_ragged, read_samples
from torchrrkf.io.netcdf.times import decode_time
from torchrrkf.io.observations.format import ObservationFormat, ObservationQuery
from torchrrkf.io.observations.frames import conformed
from torchrrkf.io.observations.gridded import grid_table
from torchrrkf.io.selection import as_choices
from torchrrkf.io.tables import TableFormat
from torchrrkf.io.tables.layouts import COLUMNS
from torchrrkf.io.tables.snapshots import SNAPSHOT_ROLES
from torchrrkf.io.units import stated_unit
from torchrrkf.observations.table import set_aside, stacked, with_others


def _read(path: Path, query: ObservationQuery) -> pd.DataFrame:
    chosen = query.form.columns.get("value")
    with opened(path) as dataset:
        value = dataset.variables.get(chosen or "value")
        is_list = value is not None and value.ndim == 1 and not is_ragged(dataset)
        if is_list and not query.timed:
            return _listed(dataset, dataset[chosen or "value"].dims, query)
        held = [str(name) for name in dataset.data_vars]
    names = [name for name in query.variables if not chosen and find_name(name, held) is not None]
    if names and query.timed:
        tables = (set_aside(_points([path], name, query.form), ["variable"]) for name in names)
        return stacked([own.assign(variable=name) for name, own in zip(names, tables, strict=True)])
    table = _points([path], chosen or ("value" if is_list else None), query.form)
    if query.timed:
        return table
    roles = table[COLUMNS].dropna(axis="columns", how="all")
    roles = conformed(roles, replace(query, form=TableFormat()))
    return with_others(roles, table.drop(columns=COLUMNS), SNAPSHOT_ROLES)


def _listed(dataset: xr.Dataset, dims: Sequence[object], query: ObservationQuery) -> pd.DataFrame:
    """Each variable on the values' axis is a column, as in a text file."""
    listing = {name: labels(item) for name, item in dataset.variables.items() if item.dims == dims}
    table = conformed(pd.DataFrame(listing), query)
    headings = table.attrs["headings"]
    for role in headings.keys() & {"lat", "lon"}:
        table[role] = in_degrees(dataset[headings[role]], table[role].to_numpy())
    for role in headings.keys() & {"x", "y", "depth"}:
        unit = dataset.variables[headings[role]].attrs.get("units")
        headings[role] += f" ({unit})" * bool(stated_unit(f"({unit})"))
    attrs = dataset.variables[headings["time"]].attrs if "time" in headings else {}
    if has_epoch(attrs.get("units")):  # `time` keeps the numbers by which `where` chooses.
        codes, numbers = pd.factorize(table["time"])
        with suppress(ValueError):
            dates = pd.Series(decode_time(xr.DataArray(np.asarray(numbers), attrs=attrs), None))
            table = with_others(table, dates.reindex(codes).to_frame("date"))
    return table


def _points(paths: list[Path], name: str | None, form: TableFormat) -> pd.DataFrame:
    read = partial(read_samples, whole=True, error=form.columns.get("error", "error"))
    return points_table(list(map(str, paths)), name, form.missing, as_choices(form.where), read)


def _read_series(paths: list[Path], query: ObservationQuery) -> pd.DataFrame:
    """Files on one grid are joined as a history's are, so that a cell is one site in all."""
    form, as_points = query.form, any(map(holds_points, paths))

    def read(name: str | None) -> pd.DataFrame:
        if as_points:
            return _points(paths, name, form)
        return grid_table(read_grid(paths, name, missing=form.missing, where=form.where))

    for name in filter(None, (form.columns.get("value", query.variable), "value" * as_points)):
        with suppress(UnknownVariable):  # Observations may go under a name of their own.
            return read(name)
    return read(None)


FORMAT = ObservationFormat(
    recognises=holds_arrays, read=_read, read_series=_read_series, applies_form=True, generality=1
)
