"""What the commands that read users' data share: options for tables, file names, and notes."""

from __future__ import annotations

import argparse
import csv
import glob
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:  # loaded late, so that --help is quick
    from torchrrkf.io import TableFormat


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that they read like any other."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """One option for each field of `TableFormat`."""
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2003")
    add("--decimal", metavar="MARK", help="'.' or ',', for numbers such as 1,234")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook with several tables")
    add(
        "--missing",
        metavar="X",
        nargs="+",
        action="extend",
        help="more marks of a gap; 'none' keeps even -9999",
    )
    add("--columns", metavar="ROLE=NAME", nargs="+", action="extend", help="such as value=temp")
    add(
        "--where", metavar="COLUMN=A,B", action="append", help="keep only these rows, or this level"
    )


def table_format(arguments: argparse.Namespace) -> TableFormat:
    """What the options of `add_table_options` say."""
    from torchrrkf.io import TableFormat

    columns = {}
    for pair in arguments.columns or ():
        role, _, columns[role] = pair.partition("=")
        if not columns[role]:
            raise ValueError(f"--columns takes ROLE=NAME, such as value=temperature, not {pair!r}")
    where: dict[str, list[str]] = {}
    for pair in arguments.where or ():
        name, equals, wanted = pair.partition("=")
        if not name or not equals or "\n" in wanted:
            raise ValueError(f"--where takes COLUMN=A,B, such as parameter=no2, not {pair!r}")
        where.setdefault(name.strip(), []).extend(next(csv.reader([wanted])) or [""])
    return TableFormat(
        encoding=arguments.encoding,
        date_order=arguments.date_order,
        decimal=arguments.decimal,
        missing=arguments.missing,
        columns=columns,
        where=where,
        sheet=arguments.sheet,
    )


def expand(names: list[str], folders: bool = False) -> list[Path]:
    """The files named, with patterns that the shell left alone expanded; also `folders`.

    A Zarr store counts as a file.
    """
    from torchrrkf.io.formats import is_zarr

    paths = []
    for name in names:
        matches = [name] if os.path.exists(name) else sorted(glob.glob(name))
        if not matches:
            raise FileNotFoundError(f"{name}: no such file")
        for match in matches:
            if not (
                os.path.isfile(match) or (folders and os.path.isdir(match)) or is_zarr(Path(match))
            ):
                raise ValueError(f"{match} is not a regular file")
            paths.append(Path(match))
    return paths


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


@contextmanager
def notes() -> Iterator[None]:
    """Print warnings as notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        yield
