"""The one table of observations, whichever file they came from and whichever command uses them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # `import torchrrkf` does not load pandas.
    import pandas as pd

HORIZONTAL = ("lat", "lon", "y", "x")
VERTICAL = ("depth", "height", "pressure")
NUMBERS = (*HORIZONTAL, *VERTICAL, "value", "error")
ROLES = ("time", *HORIZONTAL, *VERTICAL, "station", "variable", "type", "value", "error")


class Origin(NamedTuple):
    """Where a run of `count` consecutive rows came from."""

    source: str  # for messages
    count: int  # type: ignore[assignment]
    headings: Mapping[str, str]  # the user's own name of each role, which may state a unit


@dataclass(frozen=True)
class ObservationTable:
    """A row for each observation. No row or column is ever dropped: a row gets a `status`.

    Attributes:
        rows: Numbered from 0. Those of `ROLES` that are known have that name, and `NUMBERS` are
            float64, with NaN where unknown. `error` is a standard deviation. A grid's own axes
            and the user's other columns keep their names. Quality control adds `status`.
        origins: Of the rows, in their order.
    """

    rows: pd.DataFrame
    origins: tuple[Origin, ...]

    def by_heading(self, role: str) -> Iterator[tuple[str, np.ndarray]]:
        """Each heading of a role's column, which may name a field or a unit, and its rows."""
        own, counts = [o.headings.get(role) for o in self.origins], [o.count for o in self.origins]
        for heading in dict.fromkeys(own):
            if heading is not None:
                yield heading, np.repeat([name == heading for name in own], counts)
