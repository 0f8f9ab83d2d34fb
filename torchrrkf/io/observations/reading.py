"""From files of any registered formats, or from memory, to an `ObservationTable`."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from torchrrkf.io.observations.format import ObservationFormat, ObservationQuery
from torchrrkf.io.observations.frames import conformed
from torchrrkf.io.observations.gridded import grid_table
from torchrrkf.io.registry import find_format
from torchrrkf.io.selection import UnknownColumn
from torchrrkf.observations.table import ObservationTable, place_roles
from torchrrkf.warnings import DataWarning, warn

_Path: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = ObservationTable | pd.DataFrame | xr.DataArray | _Path | Iterable[_Path]
_Data = TypeVar("_Data")


def observation_table(source: Source, query: ObservationQuery) -> ObservationTable:
    """All the observations of a `source`, with all their columns."""
    if isinstance(source, ObservationTable):
        return source
    if isinstance(source, xr.DataArray | pd.DataFrame):
        rows = grid_table(source) if isinstance(source, xr.DataArray) else source
        # The options may be those with which `read_table` has made this table.
        shared = replace(query, shares_where=query.timed)
        rows, lacking = leniently(partial(conformed, rows), shared)
        for text in lacking.values():
            warn(f"{text}; all the rows are kept", DataWarning)
        return ObservationTable.of(rows)
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    if not paths:
        raise ValueError("no file of observations was given")
    tables = []
    for reader, files in groupby(paths, partial(find_format, "torchrrkf.io.observations")):
        series = query.from_history and reader.read_series
        for own in [list(files)] if series else [[path] for path in files]:
            table, lacking = leniently(partial(_read, reader, own), query)
            table.attrs["lacking"] = lacking
            notice_sentinels(table.attrs)
            tables.append(table)
    _notice_lacking([table.attrs for table in tables])
    if query.from_history:
        _name_sites(tables, query)
    if not query.timed:
        _require_one_snapshot(paths, tables)
    return ObservationTable.of(*tables)


def _read(reader: ObservationFormat, paths: list[Path], query: ObservationQuery) -> pd.DataFrame:
    if query.from_history and reader.read_series:
        table = reader.read_series(paths, query)
    else:
        table = reader.read(paths[0], query)
    table.attrs.setdefault("source", str(paths[0]))
    table = table if reader.applies_form else conformed(table, query)
    places = {name: name for name in ("lat", "lon", *query.axes) if name in table}
    table.attrs = {"headings": places} | table.attrs
    return table


def leniently(
    read: Callable[[ObservationQuery], _Data], query: ObservationQuery
) -> tuple[_Data, dict[str, str]]:
    """What `read` gives without the names in a shared `where` that it lacks, and their errors."""
    lacking: dict[str, str] = {}
    while True:
        where = {name: wanted for name, wanted in query.form.where.items() if name not in lacking}
        try:
            return read(replace(query, form=replace(query.form, where=where))), lacking
        except UnknownColumn as error:
            if not query.shares_where:
                raise
            lacking[error.name] = str(error)
        except ValueError as error:
            if not lacking or "--where" not in str(error):
                raise
            # A mistyped name is the likely cause.
            raise ValueError(f"{error}\n{next(iter(lacking.values()))}") from None


def notice_sentinels(notes: dict[Any, Any]) -> None:
    """Say which numbers a reader took for gaps."""
    if sentinels := notes.get("sentinels"):
        marks = ", ".join(f"{mark:g} ({count:,} times)" for mark, count in sentinels.items())
        warn(f"{notes['source']}: read as missing: {marks}", DataWarning)


def _notice_lacking(notes: list[dict[Any, Any]]) -> None:
    """A name that all these files lack may be meant for others."""
    for own in notes:
        for name, text in own["lacking"].items():
            if not all(name in other["lacking"] for other in notes):
                warn(f"{text}; all its rows are kept", DataWarning)


def _name_sites(tables: list[pd.DataFrame], query: ObservationQuery) -> None:
    """A file of one site names its quantity, not the site. The NDBC adds the year: 46042h2021."""
    nameless = [table for table in tables if table.attrs.get("nameless")]
    if nameless and query.is_history:
        times = pd.concat([table["time"].drop_duplicates() for table in tables])
        nameless = nameless if times.duplicated().any() else []
    for table in nameless:
        if table["station"].iloc[0] not in query.stations:
            stem = Path(re.sub(r"(?i)\.(gz|bz2|xz|zip)$", "", table.attrs["source"])).stem
            name = re.sub(r"(?<=^\w{5})h\d{4}$", "", stem)
            table["station"] = table["station"].cat.rename_categories([name])


def _require_one_snapshot(paths: list[Path], tables: list[pd.DataFrame]) -> None:
    for number, (path, table) in enumerate(zip(paths, tables, strict=True)):
        if any(path.samefile(other) for other in paths[:number]):
            raise ValueError(f"{path} is given twice")
        if place_roles(table) != place_roles(tables[0]):
            raise ValueError(f"{path} gives places in other coordinates than {paths[0]}")
