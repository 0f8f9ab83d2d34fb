"""Quality control: the one list of reasons for which an observation is left out."""

from enum import StrEnum


class Status(StrEnum):
    """What became of an observation. One with several faults gets the first of them here."""

    USED = "used"
    NO_VALUE = "without a value"
    NO_TIME = "without a time"
    NO_PLACE = "without a place"
    UNKNOWN_VARIABLE = "of an unknown variable"
    OUTSIDE_PERIOD = "outside the period"
    NO_SUCH_DATE = "on a date that the calendar lacks"
    NO_ERROR = "without a positive error"
    NO_DEPTH = "without a depth"
    OUTSIDE_GRID = "outside the grid"
    ON_LAND = "on land"
    NO_SPREAD = "of a field without spread"
    DUPLICATE = "exact duplicates"
    OUTLIER = "rejected as outliers"
