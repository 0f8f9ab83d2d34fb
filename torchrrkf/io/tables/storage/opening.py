"""Find how a table is stored, through any compression."""

import os
from pathlib import Path

from torchrrkf.io.formats import is_zarr
from torchrrkf.io.names import find_name, listed
from torchrrkf.io.registry import find_format
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import Sheet, Stored
from torchrrkf.warnings import DataWarning, warn

_MOST_WRAPPINGS = 2


def sheets_of(path: str | os.PathLike[str], form: TableFormat) -> list[Sheet]:
    """All in a file that may be a table."""
    if is_zarr(Path(path)):
        raise ValueError(f"{path} is a Zarr store: read it with read_grid or read_points")
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder, and no Zarr store: name the files in it")
    with Path(path).open("rb") as file:
        return _sheets(Stored(str(path), file), form, 0)


def choose_sheet(tables: list[Sheet], title: str | None, path: str) -> int:
    """Which of a file's `tables` to read. The `title` may be meant for another workbook."""
    titles = [sheet.title for sheet in tables if sheet.title is not None]
    if len({sheet.name for sheet in tables}) > 1:
        names = ", ".join(sheet.name.removeprefix(path).strip() for sheet in tables[:4])
        raise ValueError(f"{path} holds several tables: {names}. Unpack it, and name the files.")
    if not titles or (title is None and len(titles) == 1):
        return 0
    if title is not None and (found := find_name(title, titles)) is not None:
        return found
    if title is None:
        message = f"{path} has tables in the sheets {listed(titles)}"
    else:
        message = f"{path} has no such table in a sheet {title!r}, only in {listed(titles)}"
        if len(titles) > 1:
            raise ValueError(message)
    warn(f"{message}; {titles[0]!r} is read. Choose one with --sheet NAME.", DataWarning)
    return 0


def _sheets(stored: Stored, form: TableFormat, wrappings: int) -> list[Sheet]:
    if wrappings > _MOST_WRAPPINGS:
        raise ValueError(f"{stored.name} is packed many times over: unpack it first")
    sheets, refusals = [], []
    for part in find_format(__package__, stored).read(stored, form):
        try:
            sheets += [part] if isinstance(part, Sheet) else _sheets(part, form, wrappings + 1)
        except ValueError as refusal:  # An archive may hold a PDF beside its table.
            refusals.append(refusal)
    if refusals and not sheets:
        raise refusals[0]
    return sheets
