"""Put each row's time together from its columns."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from torchrrkf.io.calendars import (
    DAY,
    REAL_CALENDAR,
    format_dates,
    from_seconds,
    month_starts,
    split_dates,
)
from torchrrkf.io.numbers import MISSING_WORDS
from torchrrkf.io.tables.cells import Cells, tidy
from torchrrkf.io.tables.dates import parse_dates
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.warnings import DataWarning, warn

HOURS = re.compile(r"([01]?\d|2[0-4])([.,](0+|50*|[27]50*))?", re.ASCII)
_NO_DATE = MISSING_WORDS | {"nat"}
_TIMED = re.compile(r":|\dT\d|^\d{10}|^\d{5}[.,]\d*[1-9]", re.I)
_MIDNIGHT = re.compile(r"[T ]+00?:00(:00(\.0+)?)?Z?$")
_UTC = re.compile(r"utc|gmt", re.I)
_LOCAL = re.compile(r"local|(?<![a-z])(l[sd]t|[ecmp][sd]t|ces?t|bst|mez)(?![a-z])", re.I)
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7}
_ZONES |= {"MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "CET": 1, "CEST": 2}


def is_timed(dates: list[str]) -> bool:
    """Whether some date has a time of day other than midnight."""
    return any(_TIMED.search(_MIDNIGHT.sub("", date)) for date in dates)


def read_times(
    cells: Cells, columns: dict[str, int], form: TableFormat, calendar: str | None
) -> np.ndarray:
    """Each row's time, from the `columns` of `find_time`."""
    column = columns.get("time", columns.get("year", 0))
    parts = pd.DataFrame({role: cells.column(c) for role, c in columns.items()}, dtype=object)
    codes = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    parts = parts.iloc[first]

    def where(index: int) -> str:
        return cells.where(first[index], column)

    dates = list(parts["time"]) if "time" in parts else _dates(parts, calendar, where)
    dates = [re.sub(r"(?<=^\d{8})\.0+$", "", date) for date in dates]
    if "hour" in parts and not is_timed(dates):
        if all(re.fullmatch(r"\d{5}(\.0+)?", date) for date in dates):  # spreadsheet days
            dates = format_dates(parse_dates(dates, None, None, where))
        pairs = zip(dates, _clocks(parts), strict=True)
        dates = [f"{_MIDNIGHT.sub('', date)} {clock}".strip() for date, clock in pairs]
    names = " ".join(cells.header[columns[role]] for role in ("time", "hour") if role in columns)
    if is_timed(dates) and not _UTC.search(names):
        dates = _with_zones(dates, parts, names, cells.path)
    return parse_dates(dates, form.date_order if "time" in parts else "ymd", calendar, where)[codes]


def read_known_times(
    cells: Cells, columns: dict[str, int], form: TableFormat, calendar: str | None
) -> np.ndarray:
    """As `read_times`, with a gap where a row's date is missing."""
    codes, dates = pd.factorize(cells.body[:, columns.get("time", columns.get("year", 0))])
    dated = np.array([tidy(date).lower() not in _NO_DATE for date in dates])[codes]
    if dated.all() or not dated.any():
        return read_times(cells, columns, form, calendar)
    known = read_times(cells.only(dated), columns, form, calendar)
    times = np.full(len(dated), None, known.dtype)
    times[dated] = known
    return times


def _dates(parts: pd.DataFrame, calendar: str | None, where: Callable[[int], str]) -> list[str]:
    days = parts.get("dayofyear", parts.get("day"))
    if days is None or ("month" in parts and ("day" in parts or "dayofyear" not in parts)):
        whole = parts.reindex(columns=["year", "month", "day"], fill_value="1")
        return ["-".join(part.removesuffix(".0") for part in row) for row in whole.to_numpy()]
    calendar = calendar or REAL_CALENDAR
    years = parse_dates([f"{year}-1-1" for year in parts["year"]], "ymd", None, where)
    januaries = split_dates(years)[0]
    seconds = (
        month_starts(januaries, calendar)
        + (pd.to_numeric(days, errors="coerce").to_numpy(float) - 1) * DAY
    )
    inside = (seconds >= month_starts(januaries, calendar)) & (
        seconds < month_starts(januaries + 12, calendar)
    )
    for index in np.flatnonzero(~inside).tolist():
        raise ValueError(f"{where(index)}: that year has no day {days.iloc[index][:40]!r}")
    return format_dates(from_seconds(np.rint(seconds).astype(np.int64), calendar))


def _clocks(parts: pd.DataFrame) -> list[str]:
    """Times of day, from hours written as 6, 6.5, 0630 or 6:30, and any minutes and seconds."""
    clocks = parts.reindex(columns=["hour", "minute", "second"], fill_value="0").to_numpy()
    packed = any(hour.isdecimal() and len(hour) > 2 for hour in clocks[:, 0])
    texts = []
    for hour, minute, second in clocks:
        if packed and hour.isdecimal():
            hour, minute = hour.zfill(4)[:-2], hour.zfill(4)[-2:]
        elif HOURS.fullmatch(hour) and not hour.isdecimal():
            whole, share = divmod(float(hour.replace(",", ".")), 1)
            hour, minute = f"{whole:.0f}", f"{60 * share:.0f}" if share else minute
        rest = (part.removesuffix(".0").zfill(2) for part in (minute, second))
        texts.append(hour if ":" in hour else ":".join([hour, *rest]))
    return texts


def _with_zones(dates: list[str], parts: pd.DataFrame, names: str, path: str) -> list[str]:
    if any(re.search(r":\d\d.*(z|utc|gmt|[-+]\d\d:?(\d\d)?)$", date, re.I) for date in dates):
        return dates
    if "zone" in parts:
        offsets = [_offset(zone) for zone in parts["zone"]]
        if None not in offsets:
            return [f"{d} {o}" if ":" in d else d for d, o in zip(dates, offsets, strict=True)]
        names = parts["zone"].iloc[offsets.index(None)]
    elif not _LOCAL.search(names):
        return dates
    warn(
        f"{path}: local times ({names[:40]!r}) are taken as they stand. If the history is in UTC, "
        "add a column of offsets such as -05:00, and name it with --columns zone=NAME.",
        DataWarning,
    )
    return dates


def _offset(zone: str) -> str | None:
    if zone.upper() in _ZONES:
        return f"{_ZONES[zone.upper()]:+03}:00"
    match = re.fullmatch(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?", zone, re.I)
    return match and f"{match[1]}{match[2]:0>2}:{match[3] or '00'}"
