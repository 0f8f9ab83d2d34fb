"""What both kinds of `assimilate` add to quality control: steps, the period, and the counts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrrkf.assimilation.clock import Clock, lone_gap
from torchrrkf.io.calendars import DAY, format_dates, split_dates
from torchrrkf.io.tables.dates import parse_dates
from torchrrkf.observations.quality import QualityControl, Status
from torchrrkf.observations.table import ObservationTable


class Timing(NamedTuple):
    """Arrays with an entry for each row of a table.

    step: of the clock; NaN for a row without a time.
    stamp: the row's own time as a whole number, the same in every run.
    lacked: whether the clock's calendar lacks its date.
    """

    step: np.ndarray
    stamp: np.ndarray
    lacked: np.ndarray

    @staticmethod
    def of(table: ObservationTable, clock: Clock) -> "Timing":
        moment, times = distinct_times(table, clock)
        month, into = split_dates(times)
        # The last entry serves the rows without a time.
        return Timing(
            np.append(clock.steps(times), np.nan)[moment],
            np.append(month * 31 * DAY + into, 0)[moment],
            np.append(~clock.has(times), False)[moment],
        )


def distinct_times(table: ObservationTable, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct dates, or −1; and those. A zone becomes UTC."""
    column = table.column("time")
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    moment, distinct = pd.factorize(
        column if column.dtype.kind == "M" else column.mask(column == "")
    )
    if not len(distinct):
        raise ValueError(f"{table.source}: there are no observations, or none has a time")
    times = np.asarray(distinct)
    if times.dtype.kind != "M" and not all(map(_is_date_in_utc, times)):
        times = parse_dates(list(map(str, times)), None, clock.dating, lambda _: table.source)
    return moment, times


def _is_date_in_utc(time: object) -> bool:
    return hasattr(time, "hour") and getattr(time, "tzinfo", None) is None


@dataclass(frozen=True)
class Period:
    """The dates to keep, and the `longest_gap`, in steps, that is not taken for a mistyped year."""

    start: str | None
    end: str | None
    longest_gap: int
    date_order: str | None = None

    def steps(self, clock: Clock) -> tuple[float, float]:
        """That of `start`, and that of `end`."""

        def step(option: str, text: str) -> float:
            date = parse_dates([str(text)], None, clock.dating, lambda _: option, self.date_order)
            return clock.steps(date)[0]

        first = step("--start", self.start) if self.start else -np.inf
        return first, step("--end", self.end) if self.end else np.inf

    def refuse_stray_date(
        self, steps: np.ndarray, clock: Clock, source: str | QualityControl
    ) -> None:
        """A mistyped year would cost an analysis of all the steps up to it.

        If the `steps` are those of the rows that a quality control uses, the message names the row.
        """
        stray = lone_gap(steps, self.longest_gap)
        if stray is None or (self.start and self.end):
            return
        date = clock.stamps(np.array(stray[:1]))
        if isinstance(source, QualityControl):
            table = source.table
            row = np.flatnonzero(source.used)[np.argmax(steps == stray[0])]
            moment, times = distinct_times(table, clock)
            date, source = times[moment[[row]]], table.source
            line = pd.to_numeric(table.rows.iloc[row].get("line", np.nan), errors="coerce")
            source += f", line {line:.0f}" * bool(pd.notna(line))
        raise ValueError(
            f"{source}: {format_dates(date)[0]} is {stray[1]:,} steps of {clock} "
            f"({stray[1] / clock.steps_per_year:,.0f} years) from the other observations. If "
            "it is mistyped, correct it; otherwise set the period with --start and --end."
        )


def count_observations(
    screened: Mapping[str, int], earlier: int, analysed: Mapping[str, int]
) -> dict[str, int]:
    """From the counts before the analysis, that of a resumed run's, and those of the analysis."""
    counts = {**screened, "kept from the earlier run": earlier, **analysed}
    return {key: int(count) for key, count in counts.items() if count > 0 or key == Status.USED}


def draw_sites(sites: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """A `fraction` of the distinct `sites`, to be withheld."""
    places = np.unique(sites)
    if len(places) < 2:
        raise ValueError("--withhold needs observations at two places or more")
    count = min(max(1, round(fraction * len(places))), len(places) - 1)
    return np.random.default_rng(seed).choice(places, count, replace=False)
