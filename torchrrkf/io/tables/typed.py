"""Numbers and dates as the cells of a table of text, so that one parser serves every format."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd


def as_cell(item: object, decimal: str | None) -> str:
    """Without loss. A number gets the `decimal` mark with which the table's text is read."""
    if isinstance(item, str):
        return item
    if item is None or item is pd.NA or item is pd.NaT:
        return ""
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    if isinstance(item, datetime.timedelta):  # a time of day
        minutes, seconds = divmod(round(item.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(item, pd.Period):
        item = item.start_time
    if isinstance(item, float | np.floating | Decimal):
        return "" if item != item else str(item).removesuffix(".0").replace(".", decimal or ".")
    return item.isoformat() if hasattr(item, "isoformat") else str(item)


def flat_table(table: pd.DataFrame) -> pd.DataFrame:
    """With an index of names or dates as its first columns, and one name for each column."""
    if table.columns.nlevels > 1:  # as `unstack` leaves it
        levels = [table.columns.get_level_values(n) for n in range(table.columns.nlevels)]
        varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
        names = [" ".join(map(str, parts)).strip() for parts in zip(*varying, strict=True)]
        table = table.set_axis(names, axis="columns")
    index = table.index
    if index.names == [None] and index.dtype.kind in "iu":
        return table
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    names = [name or "time" * dated for name in index.names]
    first = index.to_frame(index=False).set_axis(names, axis="columns")
    first = first.loc[:, ~first.columns.isin(table.columns)]
    return pd.concat([first, table.reset_index(drop=True)], axis="columns")


def as_cells(column: pd.Series, decimal: str | None) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # lists, which only a column of the user's own may hold
        codes, distinct = pd.factorize(column.map(str))
    # Iterating over an index would turn 0.1 in single precision into 0.10000000149.
    items = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    return np.array([*(as_cell(item, decimal) for item in items), ""], object)[codes]
