"""Dates as people spell them, in real and model calendars.

pandas and dateutil guess where this refuses: they swap day and month from one row to the next,
read 1995.5 as May and UTC+2 as two hours west. They lack 24:00 and a model's 30 February.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cftime
import numpy as np

from torchrrkf.io.calendars import DAY, REAL_CALENDAR, from_seconds, month_starts
from torchrrkf.warnings import DataWarning, warn

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
# In hours east of Greenwich. Names with several common meanings, such as IST and BST, are left out.
_ZONES = {"utc": 0, "ut": 0, "gmt": 0, "z": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10}
_ZONES |= {"wet": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"kst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_OFFSET = r"(?:z|utc|gmt)? ?([-+])(\d\d?)(?::?(\d\d))?(?: ?(?:z|utc|gmt))?"
ZONE = "|".join([_OFFSET, *_ZONES])
_TIME_OF_DAY = re.compile(
    r"(?:t|,? +|_)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    # The A of AEST and AKST is no a.m.
    rf" ?(?P<half>[ap](?![ek]))?(?:\.?m\.?)? ?(?P<zone>{ZONE})?$",
    re.ASCII,
)
# Nearly every long table has this spelling, which needs no search.
_PLAIN = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?Z?)?", re.ASCII
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:t?(\d\d)(\d\d)?(\d\d)?z?)?", re.ASCII)
_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?", re.ASCII)
_Date = tuple[int, int, int]


class Dating(NamedTuple):
    """How the dates of a table are read.

    Attributes:
        calendar: A model's, whose dates are admitted too.
        local_days: Whether times that are all local midnights name their days, and so are not
            moved to UTC.
    """

    calendar: str | None = None
    local_days: bool = True


class _Spelling(NamedTuple):
    """A cell's possible dates by order of day, month and year, and its time of day."""

    readings: dict[str, _Date]
    seconds: int = 0
    zone: int = 0
    short_year: bool = False


def looks_like_date(text: str) -> bool:
    """Whether a cell can only be meant as a date: a bare number is not enough."""
    return not re.fullmatch(r"[-+]?\d*[.,]?\d*", text) and bool(_spelling(text).readings)


def zone_offset(zone: str) -> int | None:
    """The seconds east of Greenwich of EST, -6:00 or UTC+2; None if it is no known zone."""
    if match := re.fullmatch(_OFFSET, zone.lower(), re.ASCII):
        return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600 * _ZONES[zone.lower()] if zone.lower() in _ZONES else None


def without_colons(date: str) -> str:
    """31:01:1995 and 1995:01:31, which are no times of day, with dashes."""
    match = ":" in date[:5] and re.match(r"(\d\d?:\d\d?:\d{4}|\d{4}:\d\d:\d\d)(?![\d:])", date)
    return date.replace(":", "-", 2) if match else date


def parse_dates(
    texts: Sequence[str],
    order: str | None,
    dating: Dating,
    where: Callable[[int], str],
    likely_order: str | None = None,
) -> np.ndarray:
    """Read a column of dates as datetime64 in UTC, or as cftime if only the model has them.

    Without an `order`, the `likely_order` counts unless the cells speak against it.
    """
    if all(_SERIAL.fullmatch(text) for text in texts):
        warn(f"{where(0)}: read as spreadsheet days since 1899-12-30", DataWarning)
        days = np.array([float(text.replace(",", ".")) for text in texts])
        return np.datetime64("1899-12-30", "s") + np.rint(days * DAY).astype("timedelta64[s]")
    spellings = [_spelling(text) for text in texts]
    calendars = [REAL_CALENDAR, dating.calendar or REAL_CALENDAR]
    order = order or _date_order(texts, spellings, calendars, where, likely_order)
    for name in calendars:
        dates = [_reading(spelling, order, name) for spelling in spellings]
        if None not in dates:
            break
    else:
        index = dates.index(None)
        raise ValueError(
            f"{where(index)}: {texts[index][:40]!r} is not a date. Write it as 1995-01-31 or "
            "1995-01-31 18:00."
        )
    if short := [index for index, spelling in enumerate(spellings) if spelling.short_year]:
        warn(f"{where(short[0])}: two-digit years are read as the last hundred years", DataWarning)
    timed = not dating.local_days or any(spelling.seconds for spelling in spellings)
    seconds = [spelling.seconds - timed * spelling.zone for spelling in spellings]
    year, month, day = np.array(dates).T
    starts = month_starts(12 * year + month - 1, name)
    return from_seconds(starts + (day - 1) * DAY + seconds, name)


def _date_order(
    texts: Sequence[str],
    spellings: list[_Spelling],
    calendars: list[str],
    where: Callable[[int], str],
    likely: str | None,
) -> str:
    """The one order in which the most cells are dates."""
    open_cells = [index for index, spelling in enumerate(spellings) if "" not in spelling.readings]
    dates = {
        order: [
            _reading(spellings[index], order, calendars[0])
            or _reading(spellings[index], order, calendars[1])
            for index in open_cells
        ]
        for order in DATE_ORDERS
    }
    fewest = min(column.count(None) for column in dates.values())
    best, *others = [order for order in DATE_ORDERS if dates[order].count(None) == fewest]
    if likely in others or likely == best:
        return likely
    for other in others if fewest == 0 else ():
        for index, one, another in zip(open_cells, dates[best], dates[other], strict=True):
            if one != another:
                raise ValueError(
                    f"{where(index)}: {texts[index]!r} is ambiguous: the day or the month may "
                    f"come first. Settle it with --date-order {best} or --date-order {other}."
                )
    return best


def _reading(spelling: _Spelling, order: str, calendar: str) -> _Date | None:
    date = spelling.readings.get("") or spelling.readings.get(order)
    if date is None or not (1 <= date[0] <= 99999 and 1 <= date[1] <= 12 and 1 <= date[2] <= 31):
        return None
    if date[2] > 28 and date[2] > cftime.datetime(*date[:2], 1, calendar=calendar).daysinmonth:
        return None
    return date


def _spelling(text: str) -> _Spelling:
    if plain := _PLAIN.fullmatch(text):
        year, month, day, hour, minute, whole = map(int, plain.groups("0"))
        return _Spelling({"": (year, month, day)}, 3600 * hour + 60 * minute + whole)
    text = without_colons(_WEEKDAY.sub("", " ".join(text[:80].lower().split())))
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=[ t_]\d\d?:)", r"\1-\2-\3", text)
    text = re.sub(r"(?<=\dt\d\d)(?=z?$|[-+])", ":00", text)  # ISO 8601 may stop at the hour
    seconds = zone = 0
    if time := _TIME_OF_DAY.search(text):
        text, hour, minute = text[: time.start()], int(time["hour"]), int(time["minute"])
        second = float((time["second"] or "0").replace(",", "."))
        if hour > (12 if time["half"] else 24) or minute > 59 or second >= 61:
            return _Spelling({})
        if time["half"]:
            hour = hour % 12 + 12 * (time["half"] == "p")
        seconds = round(3600 * hour + 60 * minute + second)
        zone = (time["zone"] and zone_offset(time["zone"])) or 0
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    if re.fullmatch(r"\d{6}", text, re.ASCII):
        text = f"{text[:4]}-{text[4:]}"
    # 1995.5 is a fraction of a year, not May.
    if re.search(r"[^-/., a-z0-9年月日]|^-|^\d{4}[.,]\d+$", text):
        return _Spelling({})
    tokens = re.findall(r"[0-9]+|[a-z]+", text)
    long_year = any(token.isdigit() and len(token) > 3 for token in tokens)
    return _Spelling(_readings(tokens, long_year), seconds, zone, not long_year)


def _readings(tokens: list[str], long_year: bool) -> dict[str, _Date]:
    """The dates that the tokens can be; under the key "" if the spelling leaves no choice."""
    layouts = {1: ["y"], 2: ["my", "ym"], 3: list(DATE_ORDERS)}.get(len(tokens), [])
    named = any(token in MONTH_NUMBERS for token in tokens)
    if not long_year and len(tokens) < (2 if named else 3):
        return {}
    if named and not long_year:  # spreadsheets write 1-Jan-95 and Jan-95
        layouts = [layout for layout in layouts if layout[-1] == "y"]
    readings = {}
    for layout in layouts:
        parts = {"m": "1", "d": "1"} | dict(zip(layout, tokens, strict=True))
        month = str(MONTH_NUMBERS.get(parts["m"], parts["m"]))
        if not (parts["y"] + month + parts["d"]).isdigit() or max(len(month), len(parts["d"])) > 2:
            continue
        if long_year or len(parts["y"]) == 2:
            now = datetime.date.today().year
            year = int(parts["y"]) if long_year else now - (now - int(parts["y"])) % 100
            readings[layout] = (year, int(month), int(parts["d"]))
    return {"": readings.popitem()[1]} if len(readings) == 1 else readings
