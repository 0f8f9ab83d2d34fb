"""Apply the user's options to a table that was made without them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchrrkf.io.names import find_name, listed
from torchrrkf.io.observations.format import ObservationQuery
from torchrrkf.io.observations.text import dated_rows
from torchrrkf.io.selection import UnknownColumn, among, as_choices
from torchrrkf.io.sentinels import find_sentinels, stated_errors
from torchrrkf.io.tables import TableFormat
from torchrrkf.io.tables.cells import cells_of
from torchrrkf.io.tables.columns import notice_absent
from torchrrkf.io.tables.snapshots import NUMBERS, SNAPSHOT_ROLES, snapshot_columns
from torchrrkf.io.tables.values import north_and_east, read_numbers
from torchrrkf.io.variances import Quantity, as_deviations
from torchrrkf.observations.table import as_numbers, with_others

_IN_MEMORY = "the table"


def conformed(
    table: pd.DataFrame, query: ObservationQuery, described: Mapping[str, Quantity] | None = None
) -> pd.DataFrame:
    """The rows that `where` keeps, under their roles' names, with gaps for the marks in `missing`.

    `described` is what a file says of the columns, beyond their names.
    """
    header, form = [str(name) for name in table.columns], query.form
    source = str(table.attrs.get("source", _IN_MEMORY))
    for name, wanted in as_choices(form.where).items():
        if (column := find_name(name, header)) is None:
            message = f"--where names {name!r}, and the columns are {listed(header)}"
            raise UnknownColumn(message, name)
        table = table[among(table.iloc[:, column].to_numpy(), wanted, name)]
    if not query.timed:
        return _by_role(table, header, query, described or {}, source)
    if _needs_parsing(table, header, form):
        return dated_rows(cells_of(table, source, form.decimal), query)
    notice_absent(source, form.columns, header)
    marked = {
        role: _numbers(table[role], form, source)
        for role in ("value", "error")
        if role in table and form.missing
    }
    return table.assign(**marked) if marked else table


def _needs_parsing(table: pd.DataFrame, header: list[str], form: TableFormat) -> bool:
    """Whether the options change how columns are read. If so, it is read as a file would be."""

    def is_text(role: str) -> bool:
        return role in table and pd.api.types.infer_dtype(table[role]) in (
            "string",
            "mixed-integer",
        )

    renames = any(
        role in table
        if name.casefold() == "none"
        else name != role and find_name(name, header) is not None
        for role, name in form.columns.items()
    )
    dates, numbers = (
        form.date_order and is_text("time"),
        form.decimal and any(map(is_text, NUMBERS)),
    )
    return bool(renames or dates or numbers)


def _numbers(column: pd.Series, form: TableFormat, source: str, marked: bool = True) -> np.ndarray:
    """Only the marks that the user names are gaps, and only in a column that may be `marked`."""
    if column.dtype.kind in "iuf" or column.empty or not (form.decimal or form.missing):
        numbers = as_numbers(column)
    else:
        cells = cells_of(column.reset_index(drop=True).to_frame(), source, form.decimal)
        numbers = read_numbers(cells, [0], form)[:, 0]
    if not (marked and form.missing):
        return numbers
    gaps = find_sentinels(numbers, ["none", *form.missing]) & ~np.isinf(numbers)
    return np.where(gaps, np.nan, numbers)


def _by_role(
    table: pd.DataFrame,
    header: list[str],
    query: ObservationQuery,
    described: Mapping[str, Quantity],
    source: str,
) -> pd.DataFrame:
    """The columns are recognised as those of a text file are."""
    form = query.form
    columns = snapshot_columns(header, form.columns, query.variables, query.levels, query.variable)
    found = pd.DataFrame(
        {
            role: _numbers(table.iloc[:, column], form, source, role in ("value", "error"))
            if role in NUMBERS
            else table.iloc[:, column].to_numpy()
            for role, column in columns.items()
        }
    )
    found, headings = (
        north_and_east(found, header, columns),
        {r: header[c] for r, c in columns.items()},
    )
    if "error" in found:
        error, value = (
            described.get(headings[role]) or Quantity.headed(headings[role])
            for role in ("error", "value")
        )
        errors = found["error"].to_numpy()
        errors = stated_errors(errors, form.missing) if described else errors
        found["error"] = as_deviations(errors, error, value, source)
    found.attrs = table.attrs | {"headings": headings}
    others = [column for column in range(len(header)) if column not in columns.values()]
    return with_others(found, table.iloc[:, others], SNAPSHOT_ROLES)
