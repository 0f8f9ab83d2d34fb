"""Quality control: the one list of reasons for which an observation is left out, and the checks."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor

from torchrrkf.grids.geometry import is_on_earth
from torchrrkf.observations.table import ObservationTable, set_aside

if TYPE_CHECKING:
    import pandas as pd

_Values = TypeVar("_Values", np.ndarray, Tensor)
SUSPECT = 5.0  # standard deviations from the forecast, beyond which a message speaks of outliers


class Status(StrEnum):
    """What became of an observation. One with several faults gets the first of them here."""

    NO_VALUE = "without a value"
    NO_TIME = "without a time"
    NO_PLACE = "without a place"
    UNKNOWN_VARIABLE = "of an unknown variable"
    OUTSIDE_PERIOD = "outside the period"
    BEFORE_CLOCK = "before clock.start"
    AFTER_CLOCK = "after clock.end"
    NO_SUCH_DATE = "on a date that the calendar lacks"
    NO_ERROR = "without a positive error"
    NO_DEPTH = "without a depth"
    OUTSIDE_GRID = "outside the grid"
    UNKNOWN_STATION = "at a station that the history lacks"
    ON_LAND = "on land"
    SHORT_RECORD = "at a station with too short a history"
    NO_SPREAD = "of a field without spread"
    DUPLICATE = "exact duplicates"
    OUTLIER = "rejected as outliers"
    FAR_FROM_HISTORY = "far from the history"
    USED = "used"


_RANKS = {status: rank for rank, status in enumerate(Status)}


@dataclass(frozen=True, kw_only=True)
class QualityChecks:
    """The settings of quality control. Nothing else makes one command's verdict unlike another's.

    Attributes:
        axes: The columns that a row needs for its place.
        sphere: The two of them that are the latitude and the longitude, if any are.
        variables: Those that can be observed; None if the rows need not name one.
        period: The first and the last step that are used.
        default_error: For the rows without an error of their own: one number, or one for each row.
        keep_untimed: Use rows without a time, because all rows count as made at one moment.
        keep_duplicates: Use a row that repeats another exactly, as a second observation.
        keep_zero_error: Use rows with an error of 0, which the analysis raises to a floor.
        keep_unknown_error: Use rows without any error, for which one is found later.
    """

    axes: Sequence[Hashable]
    sphere: Sequence[Hashable] | None = None
    variables: Collection[str] | None = None
    period: tuple[float, float] = (-math.inf, math.inf)
    default_error: float | np.ndarray | None = None
    keep_untimed: bool = False
    keep_duplicates: bool = False
    keep_zero_error: bool = False
    keep_unknown_error: bool = False

    def faults(self, rows: Mapping[Any, Any]) -> Iterator[tuple[Status, Any]]:
        """Every check that needs only the table: its reason, and the rows that fail it."""
        yield Status.NO_VALUE, ~np.isfinite(rows["value"])
        if not self.keep_untimed:
            step, (first, last) = rows["step"], self.period
            yield Status.NO_TIME, np.isnan(step)
            yield Status.OUTSIDE_PERIOD, (step < first) | (step > last)
        for axis in self.axes:
            yield Status.NO_PLACE, ~np.isfinite(rows[axis])
        if self.sphere:
            yield Status.NO_PLACE, ~is_on_earth(*(rows[axis] for axis in self.sphere))
        if self.variables is not None:
            yield Status.UNKNOWN_VARIABLE, ~_is_among(rows["variable"], self.variables)
        error = rows["error"]
        yield Status.NO_ERROR, (error < 0) | (error == np.inf)
        if not self.keep_zero_error:
            yield Status.NO_ERROR, error == 0
        if not self.keep_unknown_error:
            yield Status.NO_ERROR, np.isnan(error)
        if not self.keep_duplicates:
            yield Status.DUPLICATE, repeats(rows)


class QualityControl:
    """The status of each row of a table: from the `checks`, and then from what a command adds.

    Args:
        table: As the user gave it.
        rows: Arrays of what the command takes each row to be: its `value`, its `error` or NaN, its
            place, and as the checks need them its `step` or NaN and its `variable`. Exact
            duplicates agree in all of these, and in any others here.
        checks: The settings.

    Attributes:
        error: That of each row, or else the default.
    """

    def __init__(
        self, table: ObservationTable, rows: Mapping[Any, Any], checks: QualityChecks
    ) -> None:
        self.table, self.error = table, np.asarray(rows["error"])
        if checks.default_error is not None:
            self.fill_errors(checks.default_error)
        self._ranks = np.full(len(table.rows), _RANKS[Status.USED], np.int8)
        for reason, faulty in checks.faults({**rows, "error": self.error}):
            self.leave_out(reason, faulty)

    def fill_errors(self, default: float | np.ndarray) -> None:
        self.error = np.where(np.isnan(self.error), default, self.error)

    def leave_out(self, reason: Status, rows: Any) -> None:
        """`rows` are a mask or numbers. The order of the calls does not matter."""
        rows = np.asarray(rows)
        self._ranks[rows] = np.minimum(self._ranks[rows], _RANKS[reason])

    def having(self, status: Status) -> np.ndarray:
        return np.asarray(self._ranks == _RANKS[status])

    def reaching(self, check: Status) -> np.ndarray:
        """Whether each row has passed all the checks that come before this one."""
        return self._ranks >= _RANKS[check]

    @property
    def used(self) -> np.ndarray:
        return self.having(Status.USED)

    @property
    def left_out(self) -> dict[str, int]:
        """How many rows are not used, by reason."""
        counts = np.bincount(self._ranks).tolist()
        return {s: n for s, n in zip(Status, counts, strict=False) if n and s != Status.USED}

    @property
    def counts(self) -> dict[str, int]:
        """How many rows were read, and then `left_out`."""
        return {"read": len(self._ranks), **self.left_out}

    def require_some(self, hint: str = "") -> None:
        if not self.used.any():
            why = describe_counts(self.left_out) or "there is none"
            raise ValueError(f"{self.table.source}: no observation can be used: {why}{hint}")

    def outcome(self) -> pd.DataFrame:
        """The user's table, with the `error` that each row was taken to have, and its `status`."""
        status = np.array([status.value for status in Status], object)[self._ranks]
        return set_aside(self.table.rows, ["status"]).assign(status=status, error=self.error)


def repeats(rows: Mapping[Any, Any]) -> np.ndarray:
    """Whether each row agrees with an earlier one in all the columns."""
    import pandas as pd

    return pd.DataFrame(dict(rows), copy=False).duplicated().to_numpy()


def _is_among(names: Any, known: Collection[str]) -> np.ndarray:
    import pandas as pd

    text = isinstance(names, np.ndarray) and names.dtype.kind == "U"
    return np.asarray(np.isin(names, list(known)) if text else pd.Series(names).isin(list(known)))


def is_outlier(innovation: _Values, expected_std: _Values, threshold: _Values | float) -> _Values:
    """The background check: whether each lies over `threshold` standard deviations from H(x)."""
    return abs(innovation) > threshold * expected_std


def describe_counts(counts: Mapping[str, int]) -> str:
    """What became of the observations, in words."""
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())
