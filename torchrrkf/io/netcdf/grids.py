"""NetCDF files, as archives serve them: as an array, or as a table of points."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.io.names import name_sites
from torchrrkf.io.netcdf.axes import STANDARD_NAMES, is_axis
from torchrrkf.io.netcdf.fields import DEGREES, describe, read_field
from torchrrkf.io.netcdf.opening import MEMORY_PER_VALUE, opened
from torchrrkf.io.netcdf.packing import valid_range
from torchrrkf.io.netcdf.request import VariableRequest
from torchrrkf.io.netcdf.samples import is_ragged, read_samples
from torchrrkf.io.netcdf.series import DifferentGrids, differ_in_stations, join, require_alike
from torchrrkf.io.netcdf.variables import choose, pick
from torchrrkf.io.selection import as_choices
from torchrrkf.io.sentinels import blank_sentinels
from torchrrkf.observations.table import stacked
from torchrrkf.runtime.memory import require_memory
from torchrrkf.warnings import DataWarning, warn

_Path = str | os.PathLike[str]


class _Part(NamedTuple):
    """What one file holds."""

    data: xr.DataArray | pd.DataFrame
    name: str
    attrs: dict[str, str]
    limits: tuple[float, float]


def read_grid(
    paths: _Path | Sequence[_Path],
    variable: str | None = None,
    *,
    missing: Sequence[str | float] | None = None,
    where: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Read one variable from one or several NetCDF files or Zarr stores, joined and sorted in time.

    Args:
        paths: Files on one grid, or of stations in any of CF's layouts, in any order.
        variable: Its name, in any case. It may be left out where a file holds only one.
        missing: Numbers that also mark a gap; "none" turns the usual sentinels off.
        where: Picks a level of a further axis, as {"depth": 5} does, or keeps the values with
            certain flags, as {"qc": [1, 2]} does.

    Returns:
        float64 with NaN in gaps, on axes (time, latitude, longitude), or time and the axes of a
        curvilinear grid or list of stations. A grid's coordinates keep the file's names and values,
        and get their CF `standard_name`. `encoding["sentinels"]` counts the numbers that were read
        as gaps though the file does not declare them; `encoding["limits"]` is its valid range.
        `encoding["land"]` is true where the values are one number under a mask such as `mask_rho`.
    """
    request = VariableRequest(variable=variable, missing=missing, where=as_choices(where))
    return grid_of(_listed(paths), request)


def grid_of(files: list[str], request: VariableRequest) -> xr.DataArray:
    """As `read_grid`."""
    parts = _read_parts(files, request, as_points=False)
    if (grid := _joined(parts, files)) is None:
        if any(isinstance(part.data, xr.DataArray) for part in parts):
            parts = _read_parts(files, request, as_points=True)
        grid = _by_station(_table(parts, files)).rename(parts[0].name)
        grid.attrs = parts[0].attrs
    return _with_notes(grid, parts, files, request)


def grid_or_points(files: list[str], request: VariableRequest) -> xr.DataArray | pd.DataFrame:
    """An array if the files share their places, and each record has one time; else a table."""
    parts = _read_parts(files, request, as_points=False)
    with suppress(DifferentGrids):
        if (grid := _joined(parts, files)) is not None:
            return _with_notes(grid, parts, files, request)
    if any(isinstance(part.data, xr.DataArray) for part in parts):
        return points_table(files, request)
    return _points(parts, files, request)


def _joined(parts: list[_Part], files: list[str]) -> xr.DataArray | None:
    fields = [part.data for part in parts if isinstance(part.data, xr.DataArray)]
    alike = len(fields) == len(parts) and not differ_in_stations(fields)
    return join(fields, files) if alike else None


def _with_notes(
    grid: xr.DataArray, parts: list[_Part], files: list[str], request: VariableRequest
) -> xr.DataArray:
    land = parts[0].data.encoding.get("land") if isinstance(parts[0].data, xr.DataArray) else None
    grid.encoding = {"source": files[0], "sentinels": blank_sentinels(grid.data, request.missing)}
    if land is not None:
        grid.encoding["land"] = land
    limits = np.array([part.limits for part in parts])
    if np.isfinite(limits).any():
        # As an attribute it would outlive a change of units, and blank the values once saved.
        grid.encoding["limits"] = (float(limits[:, 0].min()), float(limits[:, 1].max()))
    return grid


def read_points(
    paths: _Path | Sequence[_Path],
    variable: str | None = None,
    *,
    missing: Sequence[str | float] | None = None,
    where: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read one variable of NetCDF files or Zarr stores as a table, which suits sensors that move.

    Args:
        paths: Files in any of CF's discrete sampling geometries, or on a grid.
        variable: Its name, in any case. It may be left out where a file holds only one.
        missing: Numbers that also mark a gap; "none" turns the usual sentinels off.
        where: Keeps the values at which each of these variables or axes holds one of its values.

    Returns:
        One row for each value that is present, with the columns of `read_table`.
    """
    request = VariableRequest(variable=variable, missing=missing, where=as_choices(where))
    return points_table(_listed(paths), request)


def points_table(files: list[str], request: VariableRequest) -> pd.DataFrame:
    """As `read_points`, with the columns that `read_samples` gives for each file."""
    return _points(_read_parts(files, request, as_points=True), files, request)


def _points(parts: list[_Part], files: list[str], request: VariableRequest) -> pd.DataFrame:
    table = _table(parts, files)
    values, headings = np.array(table["value"]), table.attrs.get("headings")
    sentinels = blank_sentinels(values, request.missing)
    names = name_sites(table["station"].to_numpy(object), table["lat"], table["lon"])
    table = table.assign(value=values, station=names, error=table.get("error", np.nan), line=np.nan)
    table.attrs = {"source": files[0], "sentinels": sentinels, "units": parts[0].attrs.get("units")}
    table.attrs |= {"places": headings} if headings else {}
    return table


def holds_points(path: _Path, request: VariableRequest) -> bool:
    """Whether a file's samples may each have a time or a place of their own."""
    with opened(path) as raw:
        dataset = request.prepared(raw)
        kind = str(dataset.attrs.get("featureType", "")).lower()
        items = [dataset[name] for name in dataset.variables if dataset[name].ndim]
        times, places = ({i.dims for i in items if is_axis(i, [role])} for role in ("time", "lat"))
        return is_ragged(dataset) or bool(times & places) or "trajectory" in kind


def _listed(paths: _Path | Sequence[_Path]) -> list[str]:
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise ValueError("no NetCDF file was given")
    return [str(path) for path in files]


def _read_parts(files: list[str], request: VariableRequest, as_points: bool) -> list[_Part]:
    parts = []
    for path in files:
        with opened(path) as raw:
            dataset = request.prepared(raw)
            name, kept = pick(dataset, request.variable), choose(dataset, request.where)
            field = None if as_points else read_field(dataset, name, kept, len(files), request)
            data = read_samples(dataset, name, kept, request) if field is None else field
            parts.append(
                _Part(data, name, describe(dataset[name]), valid_range(dataset[name].variable))
            )
    return parts


def _table(parts: list[_Part], files: list[str]) -> pd.DataFrame:
    def header(part: _Part) -> xr.DataArray:
        return xr.DataArray(
            0, {"time": part.data["time"].to_numpy()[0]}, name=part.name, attrs=part.attrs
        ).expand_dims("time")

    for part, path in zip(parts[1:], files[1:], strict=True):
        require_alike(header(part), header(parts[0]), f"{path} and {files[0]}")
    return stacked([part.data for part in parts])


def _by_station(table: pd.DataFrame) -> xr.DataArray:
    """(time, station), with a column for each distinct name and position."""
    table = table.drop_duplicates()
    site = table.groupby(["station", "lat", "lon"], dropna=False, sort=False).ngroup().to_numpy()
    record, times = pd.factorize(table["time"], sort=True)
    sites = table.iloc[np.unique(site, return_index=True)[1]]
    require_memory(
        MEMORY_PER_VALUE * float(len(times)) * len(sites),
        f"an array of {len(times):,} times by {len(sites):,} positions",
        "read sensors that move with read_points",
    )
    means = table["value"].groupby(record * len(sites) + site).mean()
    if repeated := len(table) - len(means):
        warn(f"{repeated:,} observations repeat a time and station; averaged", DataWarning)
    values = np.full((len(times), len(sites)), np.nan)
    values.flat[means.index] = means
    axis = "station" if (sites["station"] != "").any() else "point"
    coords = {"time": xr.Variable("time", np.asarray(times), {"standard_name": "time"})}
    if axis == "station":
        coords[axis] = xr.Variable(axis, sites["station"].to_numpy(object))
    for role, units in DEGREES.items() if sites["lat"].notna().any() else ():
        attrs = {"standard_name": STANDARD_NAMES[role], "units": units}
        coords[role] = xr.Variable(axis, sites[role].to_numpy(), attrs)
    return xr.DataArray(values, coords, ("time", axis))
