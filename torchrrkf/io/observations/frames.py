"""Apply the user's options to a table that was made without them."""

import pandas as pd

from torchrrkf.io.names import find_name, listed
from torchrrkf.io.observations.format import ObservationQuery
from torchrrkf.io.selection import UnknownColumn, among, as_choices
from torchrrkf.io.sentinels import find_sentinels
from torchrrkf.io.tables.snapshots import NUMBERS, SNAPSHOT_ROLES, snapshot_columns
from torchrrkf.io.tables.values import north_and_east
from torchrrkf.observations.table import as_numbers, with_others


def conformed(table: pd.DataFrame, query: ObservationQuery) -> pd.DataFrame:
    """The rows that `where` keeps, with gaps for the marks in `missing`."""
    header = [str(name) for name in table.columns]
    for name, wanted in as_choices(query.form.where).items():
        if (column := find_name(name, header)) is None:
            message = f"--where names {name!r}, and the columns are {listed(header)}"
            raise UnknownColumn(message, name)
        table = table[among(table.iloc[:, column].to_numpy(), wanted, name)]
    table = table if query.timed else _by_role(table, header, query)
    marked = find_sentinels(as_numbers(table["value"]), ["none", *(query.form.missing or ())])
    return table.assign(value=table["value"].mask(marked)) if marked.any() else table


def _by_role(table: pd.DataFrame, header: list[str], query: ObservationQuery) -> pd.DataFrame:
    """The columns are recognised as those of a text file are."""
    columns = snapshot_columns(header, query.form.columns, query.variables, query.levels)
    found = pd.DataFrame(
        {
            role: (as_numbers if role in NUMBERS else pd.Series.to_numpy)(table.iloc[:, column])
            for role, column in columns.items()
        }
    )
    found = north_and_east(found, header, columns)
    found.attrs = table.attrs | {"headings": {role: header[c] for role, c in columns.items()}}
    others = [column for column in range(len(header)) if column not in columns.values()]
    return with_others(found, table.iloc[:, others], SNAPSHOT_ROLES)
