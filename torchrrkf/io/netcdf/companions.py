"""The variables that go with a variable's values: their errors, own times and further places."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.grids import cf
from torchrrkf.io.names import find_name, is_usual_name, role_of_axis
from torchrrkf.io.netcdf.axes import chosen_as, is_vertical
from torchrrkf.io.netcdf.epochs import has_epoch, seconds_in
from torchrrkf.io.netcdf.times import decode_time
from torchrrkf.io.netcdf.variables import is_flag, is_time_offset
from torchrrkf.io.sentinels import stated_errors
from torchrrkf.io.variances import Quantity, as_deviations
from torchrrkf.warnings import DataWarning, warn

_OWN_TIME = r"(obs|observation|pixel|scan|scanline|acquisition|measurement|sample)"
_LONGEST_OFFSET = 1e9  # seconds


def chosen_among(
    dataset: xr.Dataset, name: str, others: Sequence[str], role: str
) -> list[str] | None:
    """The variable that the user gave this role, or none; None if the user has not spoken."""
    if chosen_as(dataset[name], role) is None:
        return None
    chosen = [str(own) for own, item in dataset.variables.items() if chosen_as(item, role)]
    for own in set(chosen) - set(others):
        raise ValueError(f"--columns {role}={own}: it does not describe the values of {name!r}")
    return chosen


def error_variable(dataset: xr.Dataset, name: str, others: Sequence[str]) -> str | None:
    """Of the `others`, which describe the values of `name`, that of their errors."""
    if (chosen := chosen_among(dataset, name, others, "error")) is not None:
        if chosen and dataset[chosen[0]].dtype.kind not in "fiu":
            raise ValueError(f"--columns error={chosen[0]}: it must hold numbers")
        return next(iter(chosen), None)
    if (found := find_name("error", others)) is None:
        return None
    item = dataset[others[found]]
    # Under the usual name, whole numbers may be codes.
    real = item.dtype.kind == "f" or (item.dtype.kind in "iu" and "scale_factor" in item.attrs)
    return others[found] if real and not is_flag(item) else None


def read_errors(
    numbers: np.ndarray,
    error: xr.DataArray,
    value: xr.DataArray,
    missing: Sequence[str | float] | None,
) -> np.ndarray:
    """Standard deviations, from the unpacked `numbers` of the variable `error`."""
    own, quantity = (Quantity.described(item.name, item.attrs) for item in (error, value))
    errors = stated_errors(numbers.astype(float).ravel(), missing).reshape(numbers.shape)
    positive, negative = (errors > 0).sum(), (errors < 0).sum()
    unfit = 3 * negative > positive or (not positive and (errors == 0).any())
    if unfit and not chosen_as(error, "error"):  # A few such values are left to quality control.
        warn(
            f"{error.name!r} is never positive or often negative, so it is not read as the "
            f"observation error. To use it, give --columns error={error.name}",
            DataWarning,
        )
        return np.full(errors.shape, np.nan)
    return as_deviations(errors, own, quantity, repr(value.name))


def place_variable(
    dataset: xr.Dataset, name: str, others: Sequence[str], axis: str, aliases: Collection[str]
) -> str | None:
    """Of the `others`, the one that places the values on a model's `axis`."""
    role = role_of_axis(axis)
    if (found := chosen_among(dataset, name, others, role)) is None:
        named = (find_name(alias, others) for alias in (*aliases, axis))
        found = [others[index] for index in named if index is not None]
        if role == "depth":
            levels = [own for own in others if is_vertical(dataset[own])]
            found += sorted(levels, key=lambda own: not cf.signs(dataset[own], "vertical").axis)
        elif role in ("x", "y"):
            found += [own for own in others if cf.evidence(dataset[own], role)]
    return next(iter(found), None)


def own_time_variable(dataset: xr.Dataset, name: str, time: str) -> str | None:
    """The one that gives each pixel of a record its own time, or its offset from `time`."""
    if chosen_as(dataset[name], "time") is not None:
        return None
    found = []
    for own, item in dataset.variables.items():
        dims, simple = set(item.dims), cf.simplify(str(own))
        finer = item.size > dataset[time].size and not dims <= set(dataset[time].dims)
        if own == name or not (finer and dims <= set(dataset[name].dims)):
            continue
        named = bool(re.fullmatch(rf"{_OWN_TIME}time(utc)?|time(of)?{_OWN_TIME}", simple))
        named |= simple == cf.simplify(f"{name}time") or is_usual_name(simple, "time")
        dated = has_epoch(item.attrs.get("units", ""))
        dated &= named or item.attrs.get("standard_name") == "time"
        if item.dtype.kind in "iuf" and (dated or is_time_offset(dataset[own])):
            found.append(str(own))
    return max(found, key=lambda own: own.startswith(name), default=None)


def with_own_times(
    times: np.ndarray, numbers: np.ndarray, own: xr.DataArray, time: xr.DataArray
) -> np.ndarray:
    """The `times` of the records, moved by the `numbers` of `own`, where it has one."""
    times, known = times.copy(), np.isfinite(numbers)
    if size := seconds_in(own.attrs.get("units")):
        seconds = np.rint(np.where(known, numbers, 0).astype(float) * size)
        seconds = np.where(np.abs(seconds) < _LONGEST_OFFSET, seconds, 0)
        if times.dtype.kind == "M":
            return np.asarray(times + seconds.astype("timedelta64[s]"))
        return np.asarray(times + seconds.astype("timedelta64[s]").astype(object))
    if known.any():
        codes, distinct = pd.factorize(numbers[known])
        attrs = {"calendar": time.attrs.get("calendar", "standard")} | own.attrs
        times[known] = decode_time(xr.DataArray(distinct, name=own.name, attrs=attrs), None)[codes]
    return times
