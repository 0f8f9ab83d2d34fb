"""Find the columns that hold the time.

A name such as MM, HR or DD may also be a station or a quantity, so the cells must fit too.
"""

import re
from collections.abc import Mapping

import pandas as pd

from torchrrkf.io.names import find_name, listed, simplify
from torchrrkf.io.tables.cells import Cells
from torchrrkf.io.tables.columns import columns_named, find_columns
from torchrrkf.io.tables.dates import looks_like_date
from torchrrkf.io.tables.times import HOURS, is_timed
from torchrrkf.warnings import DataWarning, warn

_ROLES = ("time", "year", "month", "day", "dayofyear", "hour", "minute", "second", "zone")
_CLOCK = re.compile(r"\d\d?:\d\d(:[\d.,]+)? ?([ap]\.?m\.?)? ?(z|utc|gmt)? ?([-+][\d:]+)?", re.I)
_HHMM = re.compile(r"(([01]?\d|2[0-4])?[0-5])?\d", re.ASCII)
_SIXTY = re.compile(r"[0-5]?\d(\.0+)?", re.ASCII)
_ZONE = re.compile(r"[a-z][\w/+:-]*|[-+]\d\d:?\d\d", re.I)
_AMBIGUOUS_HOURS = ("hr", "he", "hours")  # relative humidity, helium, sunshine


def names_time(row: list[str], chosen: Mapping[str, str]) -> bool:
    """Whether a row has the name of a column of dates, or of a part of them."""
    # In a row of numbers, MM marks a gap.
    parts = () if row and row[0].isdecimal() else ("month", "day")
    return bool(find_columns(row, chosen, ("time", "year", *parts)))


def find_time(cells: Cells, chosen: Mapping[str, str], sites: list[int]) -> dict[str, int]:
    """The columns of the time by role: "time" or "year", and perhaps further parts.

    `chosen` maps roles to names, and comes first. `sites` are the columns that tell sites apart.
    """
    names = [simplify(name) for name in cells.header]
    given = {role: find_name(name, cells.header) for role, name in chosen.items()}
    found = {role: column for role, column in given.items() if column is not None}

    def is_open(role: str) -> bool:
        return role not in found and chosen.get(role, "").casefold() != "none"

    def free(role: str) -> list[int]:
        columns = columns_named(cells.header, role) if is_open(role) else []
        return [column for column in columns if column not in found.values()]

    def take(role: str, columns: list[int]) -> None:
        if columns:
            found.setdefault(role, columns[0])

    def follows(column: int, role: str) -> bool:
        """A last column named mm is rain, min beside max is a temperature, and MN a state."""
        before = found.get("hour" if role == "minute" else "minute")
        return (
            column - 1 == before
            and _all(_SIXTY, cells, column)
            and len({*found.values(), *sites}) + 1 < len(names)
            and "max" not in names
            and (names[column] not in ("mi", "mn") or names[column - 1] in ("hh", "hr"))
        )

    if "year" not in found:
        take("time", [column for column in free("time") if _holds_dates(cells, column)])
    if "time" not in found:
        take("year", free("year"))
    if "year" not in found:
        first = [0] if any(map(looks_like_date, cells.texts(0)[:20])) else []
        take("time", [*first, *free("time"), *free("day"), *free("month"), 0])
    for role in ("year", "month", "day", "dayofyear"):
        # Beside a full date these may be stations: MO, DD.
        take(role, [c for c in free(role) if "time" not in found or names[c] in (role, "doy")])
    if is_open("hour"):
        take("hour", _hour_columns(cells, found, sites))
    for role in ("minute", "second"):
        take(role, [c for c in free(role) if names[c] == role or follows(c, role)])
    take("zone", [column for column in free("zone") if _all(_ZONE, cells, column)])
    return {role: column for role, column in found.items() if role in _ROLES}


def _all(pattern: re.Pattern[str], cells: Cells, column: int) -> bool:
    texts = cells.texts(column)
    return bool(texts) and all(map(pattern.fullmatch, texts))


def _holds_dates(cells: Cells, column: int) -> bool:
    """Not a time of day, such as 1200, nor the geodetic datum."""
    rivals = len(columns_named(cells.header, "year") + columns_named(cells.header, "time")) > 1
    if rivals and _all(_HHMM, cells, column):
        return False
    texts = cells.texts(column)[:20]
    return any(looks_like_date(text) or re.fullmatch(r"\d{4,}([.,]\d+)?", text) for text in texts)


def _hour_columns(cells: Cells, found: dict[str, int], sites: list[int]) -> list[int]:
    """The columns that may hold the time of day, the likeliest first."""
    header, date = cells.header, found.get("time")
    names = {c: simplify(name) for c, name in enumerate(header) if c not in found.values()}
    usual = [column for column in columns_named(header, "hour") if column in names]
    plain = ("hour", "hr", "hh") if date is None else ("hour",)
    certain = [column for column in usual if names[column] in plain]
    if date is not None and is_timed(cells.texts(date)):
        return certain
    days = [found[role] for role in _ROLES if role in found] + sites

    def several_a_day() -> bool:
        return bool(pd.DataFrame(cells.body[:, days]).duplicated().any())

    timely = [
        column
        for column, name in names.items()
        if re.search("time|hour|zeit|heure|hora|utc", name)
        and not re.search("max|min|peak|gust|sun", name)  # the time of the day's maximum
    ]
    clocks = [column for column in sorted({*timely, *usual}) if _all(_CLOCK, cells, column)]
    if date is not None:  # Date GMT goes with Time GMT
        twin = simplify(header[date]).replace("date", "time")
        clocks = [column for column in clocks if names[column] == twin][:1] or clocks
    if len(clocks) > 1 and not certain:
        message = (
            f"{cells.path}: {listed([header[c] for c in clocks])} all hold times of day. Pick one "
            "with --columns hour=NAME, or none with --columns hour=none."
        )
        if several_a_day():
            raise ValueError(message)
        warn(message, DataWarning)
        return []
    if len(clocks) == 1 or certain:
        return clocks if len(clocks) == 1 else certain
    usual += [c for c in timely if names[c] in ("time", "timeutc", "timegmt", "utc")]
    counted = [
        column
        for column in usual
        if _all(HOURS, cells, column)
        or (names[column] not in _AMBIGUOUS_HOURS and _all(_HHMM, cells, column))
    ]
    ambiguous = _AMBIGUOUS_HOURS if sites else (*_AMBIGUOUS_HOURS, "hh")
    if counted and names[counted[0]] in ambiguous and not several_a_day():
        name = header[counted[0]]
        warn(
            f"{cells.path}: {name!r} is not read as the hour; if it is, give --columns hour={name}",
            DataWarning,
        )
        return []
    return counted
