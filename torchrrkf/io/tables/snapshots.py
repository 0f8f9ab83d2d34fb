"""Tables of one moment: a row for each observation, of any variable and at any depth."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from torchrrkf.io.names import find_name, listed, simplify
from torchrrkf.io.selection import check_mixture
from torchrrkf.io.sentinels import blank_sentinels
from torchrrkf.io.tables.cells import read_cells
from torchrrkf.io.tables.columns import find_columns
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.values import notice_unused, read_others, read_roles, unsettled
from torchrrkf.observations.table import with_others

NUMBERS = ("lat", "lon", "y", "x", "depth", "value", "error")
_TEXTS = ("variable", "time", "station")
SNAPSHOT_ROLES = (*NUMBERS, *_TEXTS)
_EXPECTED = (
    "columns named lat and lon (or x and y), and value. Give other names with --columns, as in "
    "--columns lat=north lon=east"
)


def snapshot_columns(
    header: list[str],
    chosen: Mapping[str, str],
    names: Collection[str],
    levels: Collection[str],
    variable: str | None,
) -> dict[str, int]:
    """The column of each role.

    Values may go by the name of the `variable` or one of `names`, and depths by one of `levels`.
    """
    for role, name in chosen.items():
        if name.casefold() != "none" and find_name(name, header) is None:
            raise ValueError(f"there is no column {name!r} for the {role}, only {listed(header)}")

    def among(known: Collection[str]) -> list[str]:
        return [name for name in header if simplify(name) in map(simplify, known)]

    chosen = dict(zip(["depth"], among(levels), strict=False)) | dict(chosen)
    own = among([variable] if variable else []) or among(names)
    if not find_columns(header, chosen, ("value",)) and len(own) == 1:
        chosen["value"] = own[0]
    columns = find_columns(header, chosen, SNAPSHOT_ROLES)
    if "lat" in columns:
        columns = {role: column for role, column in columns.items() if role not in ("x", "y")}
    elif "x" not in columns:
        raise ValueError(f"the columns are {listed(header)}. Expected {_EXPECTED}.")
    if "value" not in columns:
        raise ValueError(
            f"no column is named value, and the columns are {listed(header)}. Pick one with "
            "--columns value=NAME."
        )
    for role, column in columns.items():
        if header.count(header[column]) > 1 and role in NUMBERS:
            raise ValueError(f"two columns are named {header[column]!r}: rename one")
    return columns


def read_snapshot(
    path: str | os.PathLike[str],
    form: TableFormat,
    names: Collection[str],
    levels: Collection[str],
    variable: str | None,
) -> pd.DataFrame:
    """A column for each role that the file has, and its others. Times stay text, if it has any.

    `attrs` has the `sentinels` that were found, and the columns' own names as `headings`.
    """

    def is_header(row: list[str], _: list[str]) -> bool:
        found = find_columns(row, form.columns, NUMBERS)
        return "lat" in found or "x" in found

    cells = read_cells(path, form, is_header, _EXPECTED).keeping(form.where)
    try:
        columns = snapshot_columns(cells.header, form.columns, names, levels, variable)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    table = read_roles(cells, columns, NUMBERS, form)
    places = table.drop(columns=["value", "error"], errors="ignore")
    table = table.assign(**{r: cells.column(columns[r]) for r in _TEXTS if r in columns})
    unused = [c for c, name in enumerate(cells.header) if name and c not in columns.values()]
    others = unsettled(cells, unused, form)
    sites = places.groupby(list(places), dropna=False).ngroup()
    table["value"], sentinels = without_sentinels(table, form.missing)
    for rows in _by_variable(table):
        checked = table.iloc[rows].assign(station=sites.iloc[rows])
        check_mixture(checked, {name: texts[rows] for name, texts in others.items()}, cells.path)
    notice_unused(cells, unused, form)
    headings = {role: cells.header[column] for role, column in columns.items()}
    table.attrs = {"headings": headings, "sentinels": sentinels}
    return with_others(table, read_others(cells, unused, form), SNAPSHOT_ROLES)


def without_sentinels(
    table: pd.DataFrame, missing: Sequence[str | float] | None
) -> tuple[np.ndarray, dict[float, int]]:
    """The values, with NaN for the sentinels; and how many of each there were."""
    values, sentinels = table["value"].to_numpy(copy=True), Counter[float]()
    for rows in _by_variable(table):
        own = values[rows]
        sentinels.update(blank_sentinels(own, missing))
        values[rows] = own
    return values, dict(sentinels)


def _by_variable(table: pd.DataFrame) -> Iterable[np.ndarray]:
    """The rows of each, since it has its own range and its own unit."""
    return table.groupby(table.get("variable", np.zeros(len(table)))).indices.values()
