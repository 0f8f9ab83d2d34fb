"""Decode a time axis.

cftime knows the calendars. xarray's decoder refuses "months since", "years since" and calendars
named "360" or "365", and leaves CDO's absolute time as numbers.
"""

import cftime
import numpy as np
import xarray as xr

from torchrrkf.io.calendars import DAY, REAL_CALENDAR, from_seconds, month_starts, split_dates
from torchrrkf.io.netcdf.epochs import has_epoch, parse_epoch, seconds_in
from torchrrkf.io.netcdf.packing import as_text
from torchrrkf.io.tables.dates import Dating, parse_dates

DATE_ORDER = "--date-order"  # the attribute in which a reader notes that option
_CALENDARS = {"gregorian": "standard", "360": "360_day", "365": "noleap", "366": "all_leap"}
_CALENDARS |= {"365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
_FURTHEST = 9e12  # seconds, which cftime can still count in microseconds


def calendar_named(name: object) -> str:
    """The name by which cftime knows a calendar."""
    text = str(name).strip().lower()
    return _CALENDARS.get(text, text)


def decode_time(time: xr.DataArray, bounds: np.ndarray | None) -> np.ndarray:
    """Dates to the second: datetime64 in the real calendar, cftime in a model's."""
    units = str(time.attrs.get("units", "")).strip()
    calendar = calendar_named(time.attrs.get("calendar", "standard"))
    values = np.atleast_1d(time.to_numpy())
    digits = (
        values.dtype.kind in "iu"
        and not (has_epoch(units) or " as " in units)
        and values.size
        and values.min() > 10**7
    )
    if values.size and (values.dtype.kind in "OSU" or digits):  # 2020-01-31_18:00:00, or 20200131
        texts = as_text(values).tolist()
        model = None if calendar == "standard" else calendar
        dates = parse_dates(
            texts,
            time.attrs.get(DATE_ORDER),
            Dating(model),
            lambda _: f"the time axis {time.name!r}",
        )
        month, into = split_dates(dates)
        return from_seconds(month_starts(month, model) + into, model) if model else dates
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or not values.size:
        raise ValueError(f"the time axis {time.name!r} is empty, has gaps or is not numeric")
    if bounds is not None and bounds.size == 2 * values.size:
        bounds = bounds.reshape(-1, 2)
        if (values == bounds[:, 1]).all():  # some models stamp January's mean 1 February
            values = bounds.mean(1)
    try:
        seconds = _seconds(values, units, calendar)
        if calendar == "standard" and seconds.min() > -387 * 365 * DAY:  # since 1583
            calendar = REAL_CALENDAR
        return from_seconds(seconds, calendar)
    except (ValueError, OverflowError, TypeError, KeyError) as error:
        raise ValueError(
            f"cannot read the time axis {time.name!r} with units {units!r} and calendar "
            f"{calendar!r} ({error}). Expected units such as 'days since 1970-01-01'."
        ) from None


def _seconds(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Whole seconds since 1970."""
    if units.startswith("day as %Y%m%d"):  # CDO's absolute time
        day = values.astype(np.int64)
        starts = month_starts(12 * (day // 10000) + day // 100 % 100 - 1, calendar)
        return starts + np.rint((day % 100 - 1 + values % 1) * DAY).astype(np.int64)
    unit, date, of_day, offset = parse_epoch(units)
    start = cftime.num2date([0], "days since {:04}-{}-{}".format(*date), calendar)
    if unit.rstrip("s") in ("month", "year", "yr"):
        # Archives mean calendar months, not the twelfths of a mean year that UDUNITS defines.
        first, into = split_dates(start)
        elapsed = np.round(values.astype(float) * (12 if unit[0] == "y" else 1), 3)
        months = first + np.floor(elapsed).astype(np.int64)
        starts = month_starts(months, calendar)
        length = month_starts(months + 1, calendar) - starts
        origin, seconds = starts + np.minimum(into, length - DAY), elapsed % 1 * length
    elif size := seconds_in(unit):
        origin = cftime.date2num(start, "seconds since 1970-01-01", calendar)
        seconds = values.astype(float) * size
    else:
        raise ValueError(f"{unit!r} is not a unit of time")
    if np.abs(seconds).max() > _FURTHEST:
        raise ValueError("its values are too large")
    return np.asarray(origin, np.int64) + np.rint(seconds + of_day - offset).astype(np.int64)
