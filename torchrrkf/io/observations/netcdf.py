"""NetCDF and Zarr: a plain list, any of CF's discrete sampling geometries, or a grid."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.grids.cf import in_degrees
from torchrrkf.io.formats import holds_arrays
from torchrrkf.io.names import find_name, role_of_axis
from torchrrkf.io.netcdf.epochs import has_epoch
from torchrrkf.io.netcdf.grids import grid_or_points, holds_points, points_table
from torchrrkf.io.netcdf.opening import UnknownVariable, opened
from torchrrkf.io.netcdf.packing import labels
from torchrrkf.io.netcdf.request import VariableRequest
from torchrrkf.io.netcdf.samples import is_ragged
from torchrrkf.io.netcdf.times import decode_time
from torchrrkf.io.netcdf.variables import fields_of
from torchrrkf.io.observations.format import ObservationFormat, ObservationQuery
from torchrrkf.io.observations.frames import conformed
from torchrrkf.io.observations.gridded import grid_table
from torchrrkf.io.selection import as_choices
from torchrrkf.io.tables import TableFormat
from torchrrkf.io.tables.columns import notice_absent
from torchrrkf.io.tables.layouts import COLUMNS
from torchrrkf.io.tables.snapshots import SNAPSHOT_ROLES, without_sentinels
from torchrrkf.io.units import with_unit
from torchrrkf.io.variances import Quantity
from torchrrkf.observations.table import set_aside, stacked, with_others
from torchrrkf.warnings import DataWarning, warn


def request_for(query: ObservationQuery, variable: str | None) -> VariableRequest:
    """The options and the model's axes, as the NetCDF readers take them."""
    form = query.form
    places: dict[str, Collection[str]] = dict.fromkeys(query.axes, ())
    if not query.timed:
        places = {"x": (), "y": ()}
        places |= {"depth": query.levels} if query.levels or "depth" in form.columns else {}
    return VariableRequest(
        variable=variable,
        missing=form.missing,
        where=as_choices(form.where),
        columns=form.columns,
        date_order=form.date_order,
        encoding=form.encoding,
        places={} if query.is_history else places | {"variable": ()},
        whole=not query.is_history,
        timed=query.timed,
    )


def _read(path: Path, query: ObservationQuery) -> pd.DataFrame:
    chosen, request = query.form.columns.get("value"), request_for(query, None)
    with opened(path) as raw:
        dataset = request.prepared(raw)
        value = dataset.variables.get(chosen or "value")
        is_list = value is not None and value.ndim == 1 and not is_ragged(dataset)
        if is_list and not query.timed:
            return _listed(path, dataset, dataset[chosen or "value"].dims, query)
        _notice_unused(path, dataset, request)
        held = list(map(str, dataset.data_vars)) if query.timed else fields_of(dataset)
    wanted = [] if chosen else [query.variable] if query.variable else query.variables
    tables = [
        set_aside(_points([path], query, name), ["variable"]).assign(variable=name)
        for name in dict.fromkeys(wanted)
        if find_name(name, held) is not None
    ]
    table = stacked(tables or [_points([path], query, chosen or ("value" if is_list else None))])
    if query.timed:
        return table
    places = table.attrs.get("places", {})
    own = [*dict.fromkeys([*COLUMNS, *places, *["variable"] * bool(tables)])]
    roles = table[own].dropna(axis="columns", how="all")
    roles = conformed(roles, replace(query, form=TableFormat()))
    roles.attrs["headings"] |= {role: places[role] for role in places if role in roles}
    return with_others(roles, table.drop(columns=own), SNAPSHOT_ROLES)


def _notice_unused(path: Path, dataset: xr.Dataset, request: VariableRequest) -> None:
    names = list(map(str, dataset.variables))
    notice_absent(str(path), request.columns, names)
    used = {"time", "station", "lat", "lon", "value", "error", *map(role_of_axis, request.places)}
    for role, name in request.columns.items():
        if role not in used and find_name(name, names) is not None:
            warn(f"{path}: --columns {role}={name} is not used for this file", DataWarning)


def _listed(
    path: Path, dataset: xr.Dataset, dims: Sequence[object], query: ObservationQuery
) -> pd.DataFrame:
    """Each variable on the values' axis is a column, as in a text file."""
    items = {name: item for name, item in dataset.variables.items() if item.dims == dims}
    described = {str(name): Quantity.described(name, item.attrs) for name, item in items.items()}
    table = pd.DataFrame({name: labels(item) for name, item in items.items()})
    table.attrs["source"] = str(path)
    table = conformed(table, query, described)
    table["value"], table.attrs["sentinels"] = without_sentinels(table, query.form.missing)
    headings = table.attrs["headings"]
    for role in headings.keys() & {"lat", "lon"}:
        table[role] = in_degrees(dataset[headings[role]], table[role].to_numpy())
    for role in headings.keys() & {"x", "y", "depth"}:
        headings[role] = with_unit(headings[role], described[headings[role]].unit)
    attrs = dataset.variables[headings["time"]].attrs if "time" in headings else {}
    if has_epoch(attrs.get("units")):  # `time` keeps the numbers by which `where` chooses.
        codes, numbers = pd.factorize(table["time"])
        with suppress(ValueError):
            dates = pd.Series(decode_time(xr.DataArray(np.asarray(numbers), attrs=attrs), None))
            table = with_others(table, dates.reindex(codes).to_frame("date"))
    return table


def _points(paths: list[Path], query: ObservationQuery, name: str | None) -> pd.DataFrame:
    return points_table(list(map(str, paths)), request_for(query, name))


def _read_series(paths: list[Path], query: ObservationQuery) -> pd.DataFrame:
    """Files on one grid are joined as a history's are, so that a cell is one site in all."""
    form, request = query.form, request_for(query, None)
    as_points = any(holds_points(path, request) for path in paths)
    if form.columns:
        with opened(paths[0]) as dataset:
            _notice_unused(paths[0], dataset, request)

    def read(name: str | None) -> pd.DataFrame:
        if as_points:
            return _points(paths, query, name)
        found = grid_or_points(list(map(str, paths)), replace(request, variable=name))
        return grid_table(found) if isinstance(found, xr.DataArray) else found

    for name in filter(None, (form.columns.get("value"), query.variable, "value" * as_points)):
        with suppress(UnknownVariable):  # Observations may go under a name of their own.
            return read(name)
    return read(None)


FORMAT = ObservationFormat(
    recognises=holds_arrays, read=_read, read_series=_read_series, applies_form=True, generality=1
)
