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
from torchrrkf.io.tables.dates import ZONE, Dating, parse_dates, without_colons, zone_offset
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.warnings import DataWarning, warn

HOURS = re.compile(r"([01]?\d|2[0-4])([.,](0+|50*|[27]50*))?", re.ASCII)
_NO_DATE = MISSING_WORDS | {"nat"}
_TIMED = re.compile(r":|\dT\d|^\d{10}|^\d{5}[.,]\d*[1-9]", re.I)
_MIDNIGHT = re.compile(r"[T ]+00?:00(:00(\.0+)?)?Z?$")
_UTC = re.compile(r"utc|gmt", re.I)
_LOCAL = re.compile(r"local|(?<![a-z])(l[sd]t|[ecmp][sd]t|ces?t|bst|mez)(?![a-z])", re.I)
_ZONED = re.compile(rf":\d\d.*({ZONE})$", re.I)
# As in Date (dd:mm:yyyy) and date_MMDDYYYY.
_STATED_FORM = re.compile(
    r"(?<![a-z])(?:dd\W?mm\W?(?:yy)?yy|mm\W?dd\W?(?:yy)?yy|(?:yy)?yy\W?mm\W?dd)"
)


def is_timed(dates: list[str]) -> bool:
    """Whether some date has a time of day other than midnight."""
    return any(_TIMED.search(_MIDNIGHT.sub("", without_colons(date))) for date in dates)


def read_times(
    cells: Cells, columns: dict[str, int], form: TableFormat, dating: Dating
) -> np.ndarray:
    """Each row's time, from the `columns` of `find_time`."""
    column = columns.get("time", columns.get("year", 0))
    parts = pd.DataFrame({role: cells.column(c) for role, c in columns.items()}, dtype=object)
    codes = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    parts = parts.iloc[first]

    def where(index: int) -> str:
        return cells.where(first[index], column)

    dates = list(parts["time"]) if "time" in parts else _dates(parts, dating.calendar, where)
    dates = [re.sub(r"(?<=^\d{8})\.0+$", "", date) for date in dates]
    dates, stated = _as_stated(dates, cells, column)
    if "hour" in parts and not is_timed(dates):
        if all(re.fullmatch(r"\d{5}(\.0+)?", date) for date in dates):  # spreadsheet days
            dates = format_dates(parse_dates(dates, None, Dating(), where))
        pairs = zip(dates, _clocks(parts), strict=True)
        dates = [f"{_MIDNIGHT.sub('', date)} {clock}".strip() for date, clock in pairs]
    names = " ".join(cells.header[columns[role]] for role in ("time", "hour") if role in columns)
    if (is_timed(dates) or not dating.local_days) and not _UTC.search(names):
        dates = _with_zones(dates, parts, names, cells.path)
    order = form.date_order if "time" in parts else "ymd"
    return parse_dates(dates, order, dating, where, stated)[codes]


def _as_stated(dates: list[str], cells: Cells, column: int) -> tuple[list[str], str | None]:
    """The dates, with dashes where their heading or unit says ddmmyyyy; and the order it gives."""
    heading = " ".join(row[column] for row in (cells.header, cells.units) if row)
    if (stated := _STATED_FORM.search(heading.lower())) is None:
        return dates, None
    if stated[0] in ("ddmmyyyy", "mmddyyyy"):  # A spreadsheet drops the first zero.
        dates = [re.sub(r"^(\d\d?)(\d\d)((?:1[6-9]|2\d)\d\d)\b", r"\1-\2-\3", d) for d in dates]
    return dates, "".join(dict.fromkeys(filter(str.isalpha, stated[0])))


def read_known_times(
    cells: Cells, columns: dict[str, int], form: TableFormat, dating: Dating
) -> np.ndarray:
    """As `read_times`, with a gap where a row's date is missing."""
    codes, dates = pd.factorize(cells.body[:, columns.get("time", columns.get("year", 0))])
    marks = _NO_DATE | {str(mark).lower() for mark in form.missing or ()}
    dated = np.array([tidy(date).lower() not in marks for date in dates])[codes]
    if dated.all() or not dated.any():
        return read_times(cells, columns, form, dating)
    known = read_times(cells.only(dated), columns, form, dating)
    times = np.full(len(dated), None, known.dtype)
    times[dated] = known
    return times


def _dates(parts: pd.DataFrame, calendar: str | None, where: Callable[[int], str]) -> list[str]:
    days = parts.get("dayofyear", parts.get("day"))
    if days is None or ("month" in parts and ("day" in parts or "dayofyear" not in parts)):
        whole = parts.reindex(columns=["year", "month", "day"], fill_value="1")
        return ["-".join(part.removesuffix(".0") for part in row) for row in whole.to_numpy()]
    calendar = calendar or REAL_CALENDAR
    years = parse_dates([f"{year}-1-1" for year in parts["year"]], "ymd", Dating(), where)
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
    if "zone" not in parts and not _LOCAL.search(names):
        return dates
    if not any(":" in date for date in dates) or any(
        _ZONED.search(without_colons(date)) for date in dates
    ):
        return dates
    if "zone" in parts:
        offsets = [_offset(zone) for zone in parts["zone"]]
        if None not in offsets:
            return [f"{d} {o}" if ":" in d else d for d, o in zip(dates, offsets, strict=True)]
        names = parts["zone"].iloc[offsets.index(None)]
    warn(
        f"{path}: local times ({names[:40]!r}) are taken as they stand. If the history is in UTC, "
        "add a column of offsets such as -05:00, and name it with --columns zone=NAME.",
        DataWarning,
    )
    return dates


def _offset(zone: str) -> str | None:
    if (east := zone_offset(zone)) is None:
        return None
    return f"{'-' if east < 0 else '+'}{abs(east) // 3600:02}:{abs(east) // 60 % 60:02}"
