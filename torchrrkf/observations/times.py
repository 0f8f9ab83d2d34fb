"""Which step an observation belongs to."""

from functools import partial
from typing import Any

import numpy as np

_ROUND_OFF = 1e-14


def nearest_steps(moments: Any, times: Any, tolerance: Any) -> np.ndarray:
    """For each of `moments`, the nearest of `times`; NaN if it has no time, -1 if none is near.

    Without a `tolerance`, the first and last steps reach as far outward as they do inward. A moment
    halfway between two steps goes to the earlier, also where that one is not among `times`.
    """
    import pandas as pd

    steps = np.atleast_1d(np.asarray(times))
    if steps.ndim != 1 or not len(steps):
        raise ValueError(f"times must be a list with one for each step, not of shape {steps.shape}")
    given, counted = np.asarray(moments), steps.dtype.kind in "fiu"
    if counted != (given.dtype.kind in "fiu"):
        raise TypeError("times and the table's time must both be dates, or both be numbers")
    if not counted:
        steps, given = _seconds(steps, steps[0]), _seconds(given, steps[0])
        if isinstance(tolerance, int | float) and tolerance:
            raise TypeError("for dates, tolerance is a span of time, such as '3h'")
        tolerance = None if tolerance is None else pd.Timedelta(tolerance).total_seconds()
    steps, given = steps.astype(float), given.astype(float)
    gaps = np.diff(steps)
    if not (np.isfinite(steps).all() and (gaps > 0).all()):
        raise ValueError("times must rise, with none missing or repeated")
    if not len(gaps):
        nearest, near = np.zeros(len(given), int), np.abs(given - steps[0]) <= (tolerance or 0)
    else:
        slack = _ROUND_OFF * np.abs(steps).max()
        edges = np.r_[steps[0] - gaps[0] / 2, steps[:-1] + gaps / 2, steps[-1] + gaps[-1] / 2]
        window = np.searchsorted(edges + slack, given) - 1
        nearest = window.clip(0, len(gaps))
        near = window == nearest
        if tolerance is not None:
            near |= (window >= 0) | (tolerance > gaps[0] / 2 + slack)
            near &= np.abs(given - steps[nearest]) <= tolerance + slack
    return np.where(np.isnan(given), np.nan, np.where(near, nearest, -1))


def _seconds(dates: np.ndarray, origin: Any) -> np.ndarray:
    """From `origin`, in its calendar. A date without a zone is in UTC."""
    import pandas as pd

    def real(values: Any) -> Any:
        try:
            return pd.to_datetime(values, utc=True, format="ISO8601")
        except (ValueError, TypeError) as error:
            raise ValueError(
                "times must be dates of one calendar, or text such as 2024-05-31 12:00: "
                + str(error).splitlines()[0]
            ) from None

    if not hasattr(origin, "calendar"):
        return np.asarray((real(dates) - real(np.array([origin]))[0]).total_seconds())
    import cftime

    def in_utc(date: Any) -> Any:
        return real(date) if isinstance(date, str) or getattr(date, "tzinfo", None) else date

    codes, distinct = pd.factorize(dates if dates.dtype.kind == "O" else real(dates))
    distinct = [in_utc(date) for date in distinct]
    in_calendar = partial(cftime.datetime, calendar=origin.calendar)
    seconds = [(in_calendar(*date.timetuple()[:6]) - origin).total_seconds() for date in distinct]
    return np.array([*seconds, np.nan])[codes]
