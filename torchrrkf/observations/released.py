"""The spellings under which releases gave programs their counts. Messages do not use them."""

from collections import Counter
from collections.abc import Mapping

from torchrrkf.observations.quality import Status

_ROUTES = ("from_table", "history", "model")  # `update` has the names of `Status`.
_LABELS: dict[str, tuple[str | None, str | None, str | None]] = {
    Status.NO_VALUE: ("no value", "missing", "missing"),
    Status.NO_TIME: ("no time", None, None),
    Status.NO_PLACE: ("no place", "off the grid", None),
    Status.UNKNOWN_VARIABLE: ("unknown variable", None, "of a variable that the model lacks"),
    Status.OUTSIDE_PERIOD: (
        "outside the times",
        "outside --start and --end",
        "outside --start and --end",
    ),
    Status.NO_SUCH_DATE: (
        None,
        "on a date that the history's calendar lacks",
        "on a date that the clock's calendar lacks",
    ),
    Status.NO_ERROR: ("no positive error", None, "with an error that is not positive"),
    Status.OUTSIDE_GRID: (None, "off the grid", "off the grid"),
    Status.ON_LAND: (None, "on land or in a cell with no history", None),
    Status.SHORT_RECORD: (None, "at a dead station", None),
}


def as_released(counts: Mapping[str, int], route: str) -> dict[str, int]:
    """`counts` under the keys of "from_table", or of `assimilate` from a "history" or a "model"."""
    found: Counter[str] = Counter()
    for key, count in counts.items():
        label = _LABELS[key][_ROUTES.index(route)] if key in _LABELS else None
        found[label or str(key)] += count
    return dict(found)
