"""The observations as one table, from files or from pandas."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchrrkf.io import TableFormat, read_points
from torchrrkf.io.formats import is_netcdf
from torchrrkf.io.names import find_name, listed
from torchrrkf.io.netcdf.opening import opened
from torchrrkf.io.netcdf.packing import labels
from torchrrkf.io.netcdf.samples import is_ragged
from torchrrkf.io.selection import among, as_choices
from torchrrkf.io.sentinels import find_sentinels
from torchrrkf.io.tables.snapshots import NUMBERS, read_snapshot, snapshot_columns
from torchrrkf.io.tables.values import north_and_east
from torchrrkf.io.units import stated_unit


def read_observations(
    source: pd.DataFrame | Sequence[Path],
    form: TableFormat,
    names: Collection[str],
    level_names: Collection[str],
) -> pd.DataFrame:
    """One table with a column for each role. `names` and `level_names` are the members' own."""
    if isinstance(source, pd.DataFrame):
        return _joined([_by_role(source, form, names, level_names)])
    tables = [
        _read_netcdf(path, form, names, level_names)
        if is_netcdf(path)
        else read_snapshot(path, form, names, level_names)
        for path in source
    ]
    for number, (path, table) in enumerate(zip(source, tables, strict=True)):
        if any(os.path.samefile(path, other) for other in source[:number]):
            raise ValueError(f"{path} is given twice")
        if place_roles(table) != place_roles(tables[0]):
            raise ValueError(f"{path} gives places in other coordinates than {source[0]}")
    return _joined(tables)


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """`attrs` has the `headings` for messages, and in `parts` each table's length and own ones."""
    headings = [table.attrs["headings"] for table in tables]
    joined = pd.concat(tables, ignore_index=True)
    joined.attrs = {"headings": {role: name for own in headings for role, name in own.items()}}
    joined.attrs["parts"] = list(zip(map(len, tables), headings, strict=True))
    return joined


def by_heading(table: pd.DataFrame, role: str) -> Iterator[tuple[str, np.ndarray]]:
    """Each heading of a role's column, which may name a field or a unit, and the rows under it."""
    lengths, parts = zip(*table.attrs["parts"], strict=True)
    for heading in dict.fromkeys(own[role] for own in parts if role in own):
        yield heading, np.repeat([own.get(role) == heading for own in parts], lengths)


def _read_netcdf(
    path: Path, form: TableFormat, names: Collection[str], level_names: Collection[str]
) -> pd.DataFrame:
    """A list of readings, or else one variable in any of CF's layouts."""
    with opened(path) as dataset:
        value = dataset.variables.get(form.columns.get("value", "value"))
        if value is not None and value.ndim == 1 and not is_ragged(dataset):
            listing = {n: labels(v) for n, v in dataset.variables.items() if v.dims == value.dims}
            table = _by_role(pd.DataFrame(listing), form, names, level_names)
            headings = table.attrs["headings"]
            for role in headings.keys() & {"x", "y", "depth"}:
                unit = dataset.variables[headings[role]].attrs.get("units")
                headings[role] += f" ({unit})" * bool(stated_unit(f"({unit})"))
            return table
    table = read_points(path, form.columns.get("value"), missing=form.missing, where=form.where)
    return _by_role(table.dropna(axis="columns", how="all"), TableFormat(), names, level_names)


def _by_role(
    table: pd.DataFrame, form: TableFormat, names: Collection[str], level_names: Collection[str]
) -> pd.DataFrame:
    header = [str(name) for name in table.columns]
    for name, wanted in as_choices(form.where).items():
        if (column := find_name(name, header)) is None:
            raise ValueError(f"--where names {name!r}, and the columns are {listed(header)}")
        table = table[among(table.iloc[:, column].to_numpy(), wanted, name)]
    columns = snapshot_columns(header, form.columns, names, level_names)
    found = pd.DataFrame({role: table.iloc[:, c].to_numpy() for role, c in columns.items()})
    for role in found.columns.intersection(NUMBERS):
        try:
            found[role] = table.iloc[:, columns[role]].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{header[columns[role]]!r} must hold numbers: {error}") from None
    found = north_and_east(found, header, columns)
    marked = find_sentinels(found["value"].to_numpy(), ["none", *(form.missing or ())])
    found.loc[marked, "value"] = np.nan
    found.attrs = {"headings": {role: header[column] for role, column in columns.items()}}
    return found


def place_roles(table: pd.DataFrame) -> list[str]:
    """lat and lon; or y and x; or x alone."""
    return [role for role in ("lat", "lon", "y", "x") if role in table]
