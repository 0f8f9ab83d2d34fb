"""The analysis' time steps: which step a date is in, and which date stands for a step."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchrrkf.io.calendars import (
    DAY,
    calendar_of,
    format_dates,
    from_seconds,
    month_starts,
    split_dates,
)
from torchrrkf.io.tables.dates import Dating

MOST_STEPS = 1_000_000
_ADVERBS = {"hourly": "h", "daily": "d", "weekly": "w", "monthly": "mo", "yearly": "y"}
_DAYS_PER_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
# pandas has no "1mo" or "2 weeks", and infers no step from mid-month stamps or across a gap.
_UNITS = {"y": (12, 0), "mo": (1, 0), "w": (0, 7 * DAY), "d": (0, DAY), "h": (0, 3600)}
_UNITS |= {"min": (0, 60), "s": (0, 1)}
_STEP = re.compile(r"([1-9]\d{0,5})? ?(y|mo|w|d|h|min|s)(?:ear|nth|eek|ay|our|ute|econd)?s?")


@dataclass(frozen=True)
class Clock:
    """Steps of `months` calendar months or else of `seconds`, with step 0 beginning at `origin`.

    `origin` is a month's number or seconds since 1970. A step's stamp lies `stamp_months` and
    `stamp_seconds` after its beginning; for None, in the middle of its month. A `zoned` clock
    starts at a midnight of another zone than UTC.
    """

    calendar: str
    months: int
    seconds: int
    origin: int
    stamp_months: int = 0
    stamp_seconds: int | None = 0
    zoned: bool = field(default=False, repr=False)  # A restart file holds a digest of the repr.

    @staticmethod
    def of(times: np.ndarray, step: str | None = None) -> "Clock":
        """The clock of a history with these distinct, sorted `times`."""
        calendar = calendar_of(times)
        month, into = split_dates(times)
        elapsed = month_starts(month, calendar) + into
        if step is not None:
            months, seconds = _length(step, "--step")
            origin = month[0] - month[0] % np.gcd(months, 12) if months else elapsed[0] // DAY * DAY
            return Clock(calendar, months, seconds, int(origin))
        if len(times) < 2:
            raise ValueError("the history has a single time; it needs a series of them")
        usual = int(np.quantile(np.diff(elapsed), 0.25, method="lower"))
        if usual >= 27 * DAY and np.diff(month).all():
            clock = _monthly(calendar, month, into)
        else:
            # Stamps in single precision wander by seconds.
            seconds = max(1, usual if usual < 1800 else round(usual / 300) * 300)
            lead = int(elapsed[0] % DAY if seconds == DAY else seconds // 2)
            clock = Clock(calendar, 0, seconds, int(elapsed[0]) - lead, 0, lead)
        crowded = np.flatnonzero(np.diff(clock.steps(times)) == 0)
        if crowded.size:
            one, other = format_dates(times[crowded[0] : crowded[0] + 2])
            raise ValueError(
                f"the history's times are uneven: its usual step is {clock}, but it has both {one} "
                f"and {other}. Give --step (such as 1d or 1mo) to average it over even steps."
            )
        return clock

    @staticmethod
    def starting(start: np.ndarray, step: str, calendar: str, name: str) -> "Clock":
        """The clock of a model whose step 0 is at `start` (1,). `name` is what gave the `step`.

        A date goes to the nearest step, or of two to the earlier; in steps of months, to its month.
        """
        (months, seconds), (month, into) = _length(step, name), split_dates(start)
        if months:
            return Clock(calendar, months, 0, int(month[0]), 0, int(into[0]))
        lead, elapsed = (seconds - 1) // 2, int((month_starts(month, calendar) + into)[0])
        return Clock(calendar, 0, seconds, elapsed - lead, 0, lead)

    def __str__(self) -> str:
        if self.months:
            count, unit = self.months, "month"
        else:
            units = ((DAY, "day"), (3600, "hour"), (60, "minute"), (1, "second"))
            count, unit = next((self.seconds // n, u) for n, u in units if self.seconds % n == 0)
        return f"{count} {unit}{'s' * (count != 1)}"

    @property
    def dating(self) -> Dating:
        """In steps of whole days or months, a local midnight names its day."""
        return Dating(self.calendar, self.seconds % DAY == 0 and not self.zoned)

    @property
    def steps_per_year(self) -> float:
        if self.months:
            return 12 / self.months
        return _DAYS_PER_YEAR.get(self.calendar, 365.2425) * DAY / self.seconds

    @property
    def steps_per_day(self) -> float:
        return 0.0 if self.months else DAY / self.seconds

    def steps(self, times: np.ndarray) -> np.ndarray:
        """The step of each date. A date of another calendar goes by its year, month and day."""
        month, into = split_dates(times)
        if self.months:
            return (month - self.origin) // self.months
        return (month_starts(month, self.calendar) + into - self.origin) // self.seconds

    def has(self, times: np.ndarray) -> np.ndarray:
        """Whether each date has a step: in daily steps, a model may lack 29 February."""
        month, into = split_dates(times)
        length = month_starts(month + 1, self.calendar) - month_starts(month, self.calendar)
        return (into < length) | bool(self.months)

    def stamps(self, steps: np.ndarray) -> np.ndarray:
        """The date of each step, placed in it as the history's dates are."""
        if not self.months:
            seconds = self.origin + steps * self.seconds + (self.stamp_seconds or 0)
            return from_seconds(seconds, self.calendar)
        month = self.origin + steps * self.months + self.stamp_months
        start = month_starts(month, self.calendar)
        length = month_starts(month + 1, self.calendar) - start
        if self.stamp_seconds is None:
            return from_seconds(start + length // 2, self.calendar)
        last_day = length - DAY + self.stamp_seconds % DAY
        return from_seconds(start + np.minimum(self.stamp_seconds, last_day), self.calendar)


def _length(step: str, name: str) -> tuple[int, int]:
    """In months, or else in seconds."""
    text = step.strip().lower()
    if match := _STEP.fullmatch(_ADVERBS.get(text, text)):
        months, seconds = _UNITS[match[2]]
        return int(match[1] or 1) * months, int(match[1] or 1) * seconds
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        # 1.5h, 6 hr, PT6H; but to pandas a bare number is nanoseconds, and 1m no month.
        length = pd.Timedelta(step.strip()).total_seconds()
        if length >= 1 and length.is_integer() and not re.fullmatch(r"p?[\d. ]+m?", text):
            return 0, int(length)
    raise ValueError(f"{name} is a length such as 1mo, 5d, 6h or 10min, not {step!r}")


def _monthly(calendar: str, month: np.ndarray, into: np.ndarray) -> Clock:
    months = int(np.quantile(np.diff(month), 0.25, method="lower"))
    at_end = into.min() >= 27 * DAY
    lead = months - 1 if at_end else 0 if into.max() < DAY else months // 2
    if months == 12:
        lead = int(month[0] % 12)  # calendar years, wherever they are stamped
    stamp = int(into.max()) if at_end or into.min() == into.max() else None
    return Clock(calendar, months, 0, int(month[0]) - lead, lead, stamp)


def lone_gap(steps: np.ndarray, allowed: int) -> tuple[int, int] | None:
    """Find the mark of a mistyped year: a gap far longer than the record itself.

    Returns the step on the gap's emptier side and the gap's length, or None.
    """
    distinct = np.unique(steps)
    gaps = np.diff(distinct)
    if not gaps.size or gaps.max() <= max(allowed, 10 * len(distinct)):
        return None
    before = int(gaps.argmax())
    stray = distinct[before] if 2 * (before + 1) < len(distinct) else distinct[before + 1]
    return int(stray), int(gaps.max())
