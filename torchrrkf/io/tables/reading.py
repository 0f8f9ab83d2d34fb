"""Tables of observations, wide or long, and tables of station coordinates."""

import os
from collections.abc import Mapping

import pandas as pd

from torchrrkf.io.names import find_name
from torchrrkf.io.output import VERSION_NAME, check_version
from torchrrkf.io.tables.cells import Cells, read_cells
from torchrrkf.io.tables.columns import find_columns
from torchrrkf.io.tables.dates import Dating, looks_like_date
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.layouts import to_observations
from torchrrkf.io.tables.time_columns import names_time
from torchrrkf.io.tables.values import read_roles


def read_table(
    path: str | os.PathLike[str],
    table_format: TableFormat | None = None,
    *,
    variable: str | None = None,
    calendar: str | None = None,
) -> pd.DataFrame:
    """Read a table with one column per station (wide) or one row per observation (long).

    A table of one site may have a column for each quantity, or for each month.

    Args:
        path: Delimited text, Parquet or an Excel workbook, which may be compressed.
        table_format: Settles what the file leaves open. An error names the field that is needed.
        variable: The quantity to read: the name of its column or, where a column such as
            `parameter` says what each row holds, its name there.
        calendar: A CF calendar whose dates are admitted too, such as 30 February in "360_day".

    Returns:
        One row per cell of data, with columns `time` (UTC), `station`, `lat`, `lon` (degrees north
        and east), `value`, `error` (a standard deviation) and `line`. What the file lacks is NaN.
        `attrs["sentinels"]` counts the numbers that were read as gaps.
    """
    form = table_format or TableFormat()
    return to_observations(chosen_cells(path, form), form, variable, Dating(calendar), whole=False)


def chosen_cells(path: str | os.PathLike[str], form: TableFormat) -> Cells:
    """The rows of a table of observations that `form.where` keeps."""
    cells = read_cells(
        path,
        form,
        lambda row, below: _is_header(row, below, form.columns),
        "a column named time or date (or give --columns time=NAME), then either one column per "
        "station, or station or lat and lon, and value. If the file has no header, add one",
    )
    cells = cells.keeping(form.where)
    if VERSION_NAME in cells.header:
        check_version(cells.column(cells.header.index(VERSION_NAME))[0], path)
    return cells


def read_stations(
    path: str | os.PathLike[str], table_format: TableFormat | None = None
) -> pd.DataFrame:
    """Read a list of stations and their positions.

    Args:
        path: A table, as for `read_table`, with a column each for station, latitude and longitude.
        table_format: Settles what the file leaves open. Its `where` applies to the columns that
            this file has.

    Returns:
        Columns `lat` and `lon`, in degrees north and east, indexed by `station`.
    """
    form = table_format or TableFormat()
    cells = read_cells(
        path,
        form,
        lambda row, _: {"station", "lat"} <= find_columns(row, form.columns).keys(),
        "columns named station, lat and lon",
    )
    cells = cells.keeping(
        {
            name: wanted
            for name, wanted in form.where.items()
            if find_name(name, cells.header) is not None
        }
    )
    columns = find_columns(cells.header, form.columns)
    table = read_roles(cells, columns, ("lat", "lon"), form)
    table["station"] = cells.column(columns["station"])
    table = table.drop_duplicates()
    for row, name in table["station"][table["station"].duplicated()].items():
        fault = f"{name!r} has two positions" if name else "several stations have no name"
        raise ValueError(f"{cells.where(row, columns['station'])}: {fault}")
    return table.set_index("station")


def _is_header(row: list[str], below: list[str], chosen: Mapping[str, str]) -> bool:
    if any(looks_like_date(cell) for cell in row[:8]):
        return False  # data, or a title such as "Date, 2024-05-01"
    if names_time(
        [cell for cell in below if cell not in ("MM", "UTC", "Mon", "day")], chosen
    ) and not any(map(looks_like_date, below[:8])):
        return False  # a title above the header
    if names_time(row, chosen):
        return True
    return looks_like_date(below[0]) and sum(map(bool, row)) >= sum(map(bool, below)) - 1
