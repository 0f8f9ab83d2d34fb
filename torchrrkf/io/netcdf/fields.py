"""One variable of one file, on a fixed grid or list of stations."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from torchrrkf.grids.cf import in_degrees
from torchrrkf.grids.labelled import grid_mapping, variables_of
from torchrrkf.grids.masks import constant_land, is_mask
from torchrrkf.grids.placeholders import without_marks
from torchrrkf.io.netcdf.axes import (
    CHOICES,
    STANDARD_NAMES,
    chosen_as,
    find_axis,
    find_names,
    is_vertical,
)
from torchrrkf.io.netcdf.companions import (
    chosen_among,
    error_variable,
    own_time_variable,
    read_errors,
)
from torchrrkf.io.netcdf.opening import MEMORY_PER_VALUE
from torchrrkf.io.netcdf.packing import as_text, labels, unpack_observed
from torchrrkf.io.netcdf.request import VariableRequest
from torchrrkf.io.netcdf.samples import check_degrees, describing, extra_axis, is_ragged, no_axis
from torchrrkf.io.netcdf.times import DATE_ORDER, decode_time
from torchrrkf.io.netcdf.variables import flags_of
from torchrrkf.io.selection import offer
from torchrrkf.runtime.memory import require_memory
from torchrrkf.warnings import DataWarning, warn

DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}
_MOST_RELEASES = 4
_DROPPED = ("bounds", "_FillValue", CHOICES, DATE_ORDER)


def read_field(
    dataset: xr.Dataset,
    name: str,
    kept: Mapping[str, xr.Variable],
    file_count: int,
    request: VariableRequest,
) -> xr.DataArray | None:
    """The variable with time first, or None if its samples do not share their times and places.

    If the request is for the `whole`, its `error`, and all else that describes it, are coordinates.
    """
    if is_ragged(dataset):
        return None
    dataset, masks = _one_level(dataset, name, kept)
    # Some files list their latitudes and longitudes as data.
    raw = dataset.set_coords(list(dataset.data_vars))[name].drop_vars([name])
    time_name = find_axis(raw, "time")
    if time_name is None or (not raw[time_name].ndim and "featureType" in dataset.attrs):
        return None
    if request.whole and own_time_variable(dataset, name, time_name):
        return None
    for role in (*DEGREES, "station"):
        chosen_among(dataset, name, list(map(str, raw.coords)), role)
    time = raw[time_name]
    position = _fixed_position(raw, time)
    if position is None:
        return None
    space = list(dict.fromkeys(axis for item in position.values() for axis in item.dims))
    stations = [c for c in find_names(raw) if raw[c].ndim == 1 and raw[c].dims != time.dims]
    if not position and stations:
        space = list(raw[stations[0]].dims)
    if not space:
        if position or find_names(raw):
            return None  # a single station
        raise no_axis(raw, "lon" if find_axis(raw, "lat") else "lat")
    extra = [str(axis) for axis in raw.dims if axis not in (*time.dims, *space)]
    for axis in extra:
        if raw.sizes[axis] != 1 and (raw.sizes[axis] > _MOST_RELEASES or is_vertical(raw[axis])):
            raise extra_axis(dataset, name, axis)
    require_memory(
        MEMORY_PER_VALUE * float(raw.size) * file_count,
        f"reading {name!r}, of shape {raw.shape},",
        "cut the region or the period, or coarsen the grid",
    )
    bounds = dataset.variables.get(str(time.attrs.get("bounds")))
    if "scale_factor" in time.attrs or "add_offset" in time.attrs:
        time = time.copy(data=labels(time.variable))
    dates = decode_time(time, None if bounds is None else bounds.to_numpy())
    axes = [*extra, *time.dims, *space]
    stored = _values(dataset, name, masks, axes)
    stored = stored if time.ndim else np.expand_dims(stored, len(extra))

    def merged(values: np.ndarray) -> np.ndarray:
        for axis in extra:
            values = _merged(values, len(space), dataset, name, axis)
        return values

    coords = {time_name: xr.Variable(time_name, dates, {"standard_name": "time"}), **position}
    for axis in map(str, set(space) & set(raw.coords) - set(coords)):
        attrs = {k: v for k, v in raw[axis].attrs.items() if k not in _DROPPED}
        coords[axis] = xr.Variable(axis, raw[axis].to_numpy(), attrs)
    for label in (c for c in stations if list(raw[c].dims) == space):
        attrs = {
            k: v
            for k, v in raw[label].attrs.items()
            if k in ("cf_role", "standard_name", "long_name")
        }
        attrs |= {"cf_role": "timeseries_id"} if chosen_as(raw[label], "station") else {}
        texts = labels(raw[label].variable)
        coords[label] = xr.Variable(
            space, texts if texts.dtype.kind != "f" else as_text(texts), attrs
        )
    if request.whole:
        free = [str(own) for own in raw.coords if own not in (*coords, *extra)]
        for key, item in _companions(dataset, name, free, request).items():
            if key != "error" and set(item.dims) <= set(space):
                coords[key] = item
            elif item.dtype.kind in "iuf":
                spread = item.set_dims({axis: raw.sizes[axis] for axis in axes}).to_numpy()
                numbers = np.where(np.isnan(stored), np.nan, spread.reshape(stored.shape))
                coords[key] = xr.Variable([time_name, *space], merged(numbers))
    held = variables_of(dataset)
    stated, mappings = grid_mapping(raw, held)
    field = xr.DataArray(
        merged(stored), coords | mappings, [time_name, *space], name, describe(raw) | stated
    )
    if proposing := [item for item in held.values() if is_mask(item)]:
        unpacked = [
            m if m.dtype == bool else m._replace(variable=m.variable.copy(data=labels(m.variable)))
            for m in proposing
        ]
        field.encoding["land"] = constant_land(field, space, None, unpacked)
    return field


def _companions(
    dataset: xr.Dataset, name: str, free: list[str], request: VariableRequest
) -> dict[str, xr.Variable]:
    """Of the `free` variables, the `error` and those that describe the values, unpacked."""
    error, found = error_variable(dataset, name, free), {}
    for own in describing(dataset, name, [own for own in free if own != error]):
        with suppress(ValueError, TypeError):
            item = dataset[own].variable
            found["given_" * (own == "error") + own] = xr.Variable(item.dims, labels(item))
    if error is not None:
        item = dataset[error].variable
        errors = read_errors(labels(item), dataset[error], dataset[name], request.missing)
        found["error"] = xr.Variable(item.dims, errors)
    return found


def describe(raw: xr.DataArray) -> dict[str, str]:
    """The attributes that say what a variable is."""
    return {k: raw.attrs[k] for k in ("standard_name", "long_name", "units") if k in raw.attrs}


def _one_level(
    dataset: xr.Dataset, name: str, kept: Mapping[str, xr.Variable]
) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """Cut the axes that `kept` chooses from. What it says of single values is left as masks."""
    masks = {}
    for other, rows in kept.items():
        if not set(rows.dims) <= set(dataset[name].dims):
            if rows.size == 1:
                continue
            raise ValueError(f"--where names {other!r}, which does not describe {name!r}")
        masks[other] = rows
    for other, rows in list(masks.items()):
        if rows.ndim == 1:
            index = np.flatnonzero(masks[other].to_numpy())
            # A forecast's valid time is a plain time axis once its step is chosen.
            lone = len(index) == 1 and other in ("step", "leadtime")
            cut = {masks[other].dims[0]: index[0] if lone else index}
            dataset = dataset.isel(cut)
            masks = {k: mask.isel(cut, missing_dims="ignore") for k, mask in masks.items()}
    return dataset, masks


def _fixed_position(raw: xr.DataArray, time: xr.DataArray) -> dict[str, xr.Variable] | None:
    """Latitude and longitude by name: none if the file lacks one, and None if they move."""
    names = {role: find_axis(raw, role) for role in DEGREES}
    position = {}
    for role, name in names.items() if all(names.values()) else ():
        stored = raw[name].variable
        degrees = xr.Variable(stored.dims, labels(stored))
        if time.ndim and time.dims[0] in degrees.dims:  # WRF repeats them in every record
            first = degrees.isel({time.dims[0]: 0})
            if not first.broadcast_equals(degrees):
                return None
            degrees = first
        if degrees.dtype.kind not in "iuf":
            raise ValueError("the variable and its coordinates must hold numbers")
        attrs = {"standard_name": STANDARD_NAMES[role], "units": DEGREES[role]}
        position[str(name)] = xr.Variable(degrees.dims, in_degrees(raw[name], degrees.data), attrs)
    if position and len({own.dims for own in position.values()}) == 1:
        lat, lon = position.values()
        lat.data, lon.data = without_marks(lat.data, lon.data)
    for role, (name, degrees) in zip(DEGREES, position.items(), strict=False):
        check_degrees(degrees.to_numpy(), role, name)
    return position


def _values(
    dataset: xr.Dataset, name: str, masks: Mapping[str, xr.Variable], axes: list
) -> np.ndarray:
    raw = dataset[name].variable.transpose(*axes)
    values = unpack_observed(raw, name)
    for mask in masks.values():
        values[~mask.set_dims(raw.sizes).to_numpy()] = np.nan
    for flag in flags_of(dataset, name):
        item = dataset[flag].variable
        if flag not in masks and set(item.dims) <= set(axes):
            found = xr.Variable(item.dims, labels(item)).set_dims(raw.sizes).to_numpy()
            found = found[~np.isnan(values)]
            if (found != found[:1]).any():
                warn(
                    f"{name!r}: observations are used whatever their flag {flag!r}: "
                    + offer(flag, found),
                    DataWarning,
                )
    return values


def _merged(
    values: np.ndarray, space: int, dataset: xr.Dataset, name: str, axis: str
) -> np.ndarray:
    """Remove the first axis, along which each record must be filled only once.

    ERA5 keeps its final and its preliminary release so. Where it has both, the final one counts.
    """
    if len(values) == 1:
        return values[0]
    filled = ~np.isnan(values).all(tuple(range(-space, 0)))
    if axis.lower() == "expver":
        values = values[np.argsort(labels(dataset[axis].variable))]
    elif (filled.sum(0) > 1).any():
        raise extra_axis(dataset, name, axis)
    merged = values[0]
    for later in values[1:]:
        merged = np.where(np.isnan(merged), later, merged)
    return merged
