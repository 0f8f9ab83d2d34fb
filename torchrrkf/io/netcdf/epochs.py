"""CF's units of time, such as "hours since 1992-10-8 15:15:42.5 -6:00", in the forms of UDUNITS.

cftime drops whatever follows the part that it understands, such as an hour without minutes, and
some of its versions drop the zone.
"""

import re
from typing import NamedTuple

from torchrrkf.io.calendars import DAY
from torchrrkf.io.tables.dates import MONTH_NUMBERS, zone_offset
from torchrrkf.warnings import DataWarning, warn

_SECONDS = {
    r"n(ano)?s(ec(ond)?s?)?": 1e-9,
    r"(micro|[uµ])s(ec(ond)?s?)?": 1e-6,
    r"m(illi)?s(ec(ond)?s?)?": 1e-3,
    r"s|sec(ond)?s?": 1,
    r"min(ute)?s?": 60,
    r"h|hrs?|hours?": 3600,
    r"d|days?": DAY,
    r"weeks?": 7 * DAY,
}
_SHIFT = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.I)
_MONTH = "(?P<month>" + "|".join(sorted(MONTH_NUMBERS, key=len, reverse=True)) + r")\.?"
_DATES = (
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)?(?!-\d\d?-)",
    rf"(?P<day>\d\d?)[- ]?{_MONTH}[- ]?(?P<year>\d{{4}})",
    rf"{_MONTH}[- ](?:(?P<day>\d\d?),?[- ])?(?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[- ]{_MONTH}(?:[- ](?P<day>\d\d?))?",
    r"(?P<year>[-+]?\d{1,7})[-/] ?(?P<month>\d\d?)(?:[-/] ?(?P<day>\d\d?))?",
    r"(?P<year>[-+]?\d{1,4})(?=$|[ tz])",
)
_TIME_OF_DAY = re.compile(
    r"(?: ?t ?|,? |[_:]|(?=\d))(?P<hour>\d\d?)"
    r"(?:(?:: ?|(?=\d\d))(?P<minute>\d\d?)(?:(?:: ?|(?=\d\d))(?P<second>\d\d?(?:\.\d*)?))?)?"
    r"(?: ?(?P<half>[ap])m\b)?"
)


class Epoch(NamedTuple):
    """A `unit` in lower case, and the time that it counts from, in a zone `offset` seconds east."""

    unit: str
    date: tuple[int, int, int]
    seconds: float
    offset: int


def has_epoch(units: object) -> bool:
    return bool(_SHIFT.search(str(units)))


def seconds_in(unit: object) -> float | None:
    """The length of a unit of time; None for any other, and for months and years."""
    text = str(unit).strip().lower()
    return next((size for name, size in _SECONDS.items() if re.fullmatch(name, text)), None)


def parse_epoch(units: str) -> Epoch:
    if not has_epoch(units):
        raise ValueError("they have no reference time")
    unit, text = _SHIFT.split(" ".join(units.lower().split()), maxsplit=1)
    found = next(filter(None, (re.match(pattern, text, re.ASCII) for pattern in _DATES)), None)
    if found is None:
        raise ValueError(f"{text!r} is not a date")
    parts = {"month": "1", "day": "1"} | {k: v for k, v in found.groupdict().items() if v}
    month = MONTH_NUMBERS.get(parts["month"]) or int(parts["month"])
    rest, seconds = text[found.end() :], 0.0
    if time := _TIME_OF_DAY.match(rest):
        hour, minute, second = (float(time[part] or 0) for part in ("hour", "minute", "second"))
        if hour > 24 or minute > 59 or second >= 61:
            raise ValueError(f"{time[0].strip()!r} is not a time of day")
        hour = hour % 12 + 12 * (time["half"] == "p") if time["half"] else hour
        rest, seconds = rest[time.end() :], 3600 * hour + 60 * minute + second
    zone = rest.strip(" ()") or "utc"
    offset = zone_offset("+" * zone[0].isdigit() + zone)  # as in 00:00:00 0:00
    if offset is None:
        warn(
            f"{zone!r} in the units {units!r} is no known zone, so the times are taken as UTC. "
            "If they are not, write the offset there, such as -06:00.",
            DataWarning,
        )
    unit = unit.removeprefix("calendar_").removeprefix("common_")
    return Epoch(unit, (int(parts["year"]), month, int(parts["day"])), seconds, offset or 0)
