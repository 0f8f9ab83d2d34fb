"""Join the files of a series in time."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from torchrrkf.io.calendars import calendar_of, format_dates
from torchrrkf.io.netcdf.axes import find_axis, find_names


class DifferentGrids(ValueError):
    """The files of a series do not share their places."""


def join(parts: list[xr.DataArray], files: list[str]) -> xr.DataArray:
    """The `parts`, read from `files`, as one array in order of time."""
    companions = dict.fromkeys(own for part in parts for own in _companions(part))
    for number, part in enumerate(parts):
        for lacking in companions.keys() - part.coords.keys():
            parts[number].coords[lacking] = (part.dims, np.full(part.shape, np.nan))
    parts = parts[:1] + [
        _like(part, parts[0], f"{path} and {files[0]}")
        for part, path in zip(parts[1:], files[1:], strict=True)
    ]
    time = parts[0].dims[0]
    grid = xr.concat(parts, time, coords="minimal", compat="override", join="override")
    if not grid.indexes[time].is_monotonic_increasing:
        grid = grid.sortby(time)
    repeated = grid.indexes[time].duplicated()
    for index in np.flatnonzero(repeated):
        if not np.array_equal(grid[index], grid[index - 1], equal_nan=True):
            date = format_dates(grid[time].to_numpy()[[index]])[0]
            raise ValueError(f"{', '.join(files[:4])}: two different records for {date}")
    return grid[~repeated] if repeated.any() else grid


def _companions(part: xr.DataArray) -> list[str]:
    """The coordinates that have a number for each value, such as its error."""
    return [str(name) for name, item in part.coords.items() if item.dims == part.dims]


def differ_in_stations(parts: list[xr.DataArray]) -> bool:
    """Whether the parts hold named stations, and not the same ones in the same order."""
    if not all(part.ndim == 2 and find_names(part) for part in parts):
        return False
    return len({tuple(part[find_names(part)[0]].to_numpy()) for part in parts}) > 1


def require_alike(part: xr.DataArray, first: xr.DataArray, files: str) -> None:
    """Refuse parts of a series that differ in calendar, variable or units."""
    times = [item[item.dims[0]].to_numpy() for item in (part, first)]
    if calendar_of(times[0]) != calendar_of(times[1]):
        raise ValueError(f"{files} have different calendars")
    for what, one, other in (
        ("variables", str(part.name).casefold(), str(first.name).casefold()),
        ("units", str(part.attrs.get("units")), str(first.attrs.get("units"))),
    ):
        if one != other and "None" not in (one, other):
            raise ValueError(f"{files} have different {what}: {one!r} and {other!r}")


def _like(part: xr.DataArray, first: xr.DataArray, files: str) -> xr.DataArray:
    """`part` under the names of `first`, whose grid, calendar and units it must have."""
    require_alike(part, first, files)
    named = ((find_axis(part, role), find_axis(first, role)) for role in ("lat", "lon"))
    axes = {own: _degrees(first, other) for own, other in named if own and other}
    for name, wanted in axes.items():
        part = _in_order_of(part, name, wanted)
    same_grid = part.shape[1:] == first.shape[1:] and all(
        np.allclose(_degrees(part, name), wanted, 0, 1e-4, True) for name, wanted in axes.items()
    )
    if not same_grid:
        raise DifferentGrids(f"{files} are on different grids; put them on one first")
    time = first.dims[0]
    coords: dict[Hashable, Any] = {
        **first.coords,
        **{own: (first.dims, part[own].data) for own in _companions(part)},
        time: xr.Variable(time, part[part.dims[0]].to_numpy(), first[time].attrs),
    }
    return xr.DataArray(part.data, coords, first.dims, first.name, first.attrs)


def _degrees(grid: xr.DataArray, name: str) -> np.ndarray:
    """From about 0 to 360, whatever the file's convention. Round-off stays clear of the seam."""
    return (grid[name].to_numpy().astype(float) + 1e-3) % 360


def _in_order_of(part: xr.DataArray, name: str, wanted: np.ndarray) -> xr.DataArray:
    """One file of a series may run its latitudes the other way, or begin at another meridian."""
    axis, own = part[name].dims, _degrees(part, name)
    if part.ndim != 3 or len(axis) != 1 or own.shape != wanted.shape or (own == wanted).all():
        return part
    return part.isel({axis[0]: own.argsort(stable=True)[wanted.argsort(stable=True).argsort()]})
