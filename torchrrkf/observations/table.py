"""The one table of observations, whichever file they came from and whichever command uses them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # `import torchrrkf` does not load pandas.
    import pandas as pd

HORIZONTAL = ("lat", "lon", "y", "x")


class Origin(NamedTuple):
    """A run of `length` consecutive rows, and what the reader of their file noted in `attrs`.

    Among the `notes` are the `source`, for messages, and the `headings`: the user's own name for
    each role's column, which may state a unit.
    """

    length: int
    notes: Mapping[Hashable, Any]

    def heading(self, role: str) -> str | None:
        headings = self.notes.get("headings")  # A user's own table may hold anything there.
        return headings.get(role) if isinstance(headings, Mapping) else None


@dataclass(frozen=True)
class ObservationTable:
    """A row for each observation. No row or column is ever dropped: a row gets a `status`.

    Attributes:
        rows: Numbered from 0. The columns that have a role go by its name: `time`, `lat` and `lon`
            or a grid's own axes, `depth`, `station`, `variable`, `value`, and `error`, which is a
            standard deviation. The user's other columns keep their names.
        origins: Of the rows, in their order.
    """

    rows: pd.DataFrame
    origins: tuple[Origin, ...]

    @staticmethod
    def of(*tables: pd.DataFrame) -> ObservationTable:
        """The rows of pandas tables, one after another."""
        rows = stacked(tables)
        rows.attrs = {}  # pandas would copy them in every operation.
        return ObservationTable(rows, tuple(Origin(len(own), own.attrs) for own in tables))

    @property
    def source(self) -> str:
        """The files, for a message."""
        names = (origin.notes.get("source", "the observations") for origin in self.origins)
        return " or ".join(dict.fromkeys(map(str, names)))

    def column(self, name: str) -> pd.Series:
        if name not in self.rows:
            only = list(self.rows.columns)
            raise ValueError(f"{self.source}: there is no column {name!r}, only {only}")
        return self.rows[name]

    def numbers(self, name: str, optional: bool = False) -> np.ndarray:
        """A column as float64, with NaN in its gaps. It must not be written to."""
        if optional and name not in self.rows:
            return np.full(len(self.rows), np.nan)
        return as_numbers(self.column(name))

    def heading(self, role: str) -> str | None:
        """The user's name for a role's column, if a reader has given one that role."""
        return next(filter(None, (origin.heading(role) for origin in self.origins)), None)

    def by_heading(self, role: str) -> Iterator[tuple[str, np.ndarray]]:
        """Each heading of a role's column, which may name a field or a unit, and its rows."""
        own, lengths = [o.heading(role) for o in self.origins], [o.length for o in self.origins]
        for heading in dict.fromkeys(own):
            if heading is not None:
                yield heading, np.repeat([name == heading for name in own], lengths)


def as_numbers(column: pd.Series) -> np.ndarray:
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the column {column.name!r} must hold numbers: {error}") from None


def place_roles(rows: pd.DataFrame) -> list[str]:
    """lat and lon; or y and x; or x alone."""
    return [role for role in HORIZONTAL if role in rows]


def set_aside(rows: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """Leaves `names` free: the user's own column `status`, say, becomes `given_status`."""
    taken, columns = set(names), []
    for name in rows.columns:
        while name in taken:
            name = f"given_{name}"
        taken.add(name)
        columns.append(name)
    return rows if columns == list(rows.columns) else rows.set_axis(columns, axis="columns")


def with_others(
    rows: pd.DataFrame, others: pd.DataFrame, reserved: Iterable[Hashable] = ()
) -> pd.DataFrame:
    """`rows`, and after them the user's `others`, under names that none can take for a role's."""
    import pandas as pd

    if not len(others.columns):
        return rows
    others = set_aside(others, [*rows.columns, *reserved]).set_axis(rows.index)
    joined = pd.concat([rows, others], axis="columns")
    joined.attrs = rows.attrs
    return joined


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Their rows, numbered from 0, with the first one's `attrs` and the `sentinels` of all."""
    import pandas as pd

    if len(tables) == 1:
        return tables[0].reset_index(drop=True)
    # `concat` turns categories that differ into an object for each row.
    shared = {}
    for name in dict.fromkeys(name for table in tables for name in table.columns):
        kinds = [table[name].dtype for table in tables if name in table]
        if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
            names = np.concatenate([kind.categories.to_numpy(object) for kind in kinds])
            shared[name] = pd.CategoricalDtype(pd.unique(names))
    alike = [table.astype({n: shared[n] for n in table if n in shared}) for table in tables]
    rows = pd.concat(alike, ignore_index=True)
    sentinels = sum((Counter(table.attrs.get("sentinels")) for table in tables), Counter())
    rows.attrs = tables[0].attrs | {"sentinels": dict(sentinels)}
    return rows
