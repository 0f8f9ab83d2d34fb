"""From cells to numbers, with the marks and the packing that archives put on them."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from torchrrkf.io.names import find_name, is_usual_name, listed
from torchrrkf.io.numbers import parse_numbers, to_number
from torchrrkf.io.sentinels import stated_errors
from torchrrkf.io.tables.cells import Cells, tidy
from torchrrkf.io.tables.columns import counts_backwards
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.variances import Quantity, as_deviations
from torchrrkf.warnings import DataWarning, warn

_PACKED = re.compile(r"([-+]\d{4}|\d{5}),([0-9A-Z])", re.ASCII)
_INFINITE = {"inf": "1e999", "+inf": "1e999", "-inf": "-1e999"}
_ISD_TENTHS = ("TMP", "DEW", "SLP")


def _distinct(texts: np.ndarray) -> tuple[np.ndarray, list[str], Callable[[int], int]]:
    """Each cell's code, the distinct texts, and a way to find the first cell with a code."""
    codes, distinct = pd.factorize(texts.ravel())
    return codes, [tidy(text) for text in distinct], lambda code: int(np.argmax(codes == code))


def read_numbers(cells: Cells, columns: list[int], form: TableFormat) -> np.ndarray:
    """(rows, columns), with NaN for the words that mark a gap."""
    codes, distinct, first = _distinct(np.stack([_unpacked(cells, c, form) for c in columns], 1))
    words = {str(mark).casefold() for mark in form.missing or ()}
    words = {word for word in words if to_number(word.replace(",", "."), ".") is None}

    def where(code: int) -> str:
        row, column = divmod(first(code), len(columns))
        return cells.where(row, columns[column])

    spelled = _INFINITE | dict.fromkeys(words, "")
    texts = [
        spelled[own] if (own := text.casefold()) in spelled else _plain(text) for text in distinct
    ]
    return parse_numbers(texts, form.decimal, cells.delimiter, where)[codes].reshape(
        -1, len(columns)
    )


def read_roles(
    cells: Cells, columns: dict[str, int], roles: Sequence[str], form: TableFormat
) -> pd.DataFrame:
    """The numbers of those `roles` that have one of the `columns`, in degrees north and east."""
    roles = [role for role in roles if role in columns]
    numbers = read_numbers(cells, [columns[role] for role in roles], form)
    table = north_and_east(pd.DataFrame(numbers, columns=roles), cells.header, columns)
    if "error" in table:
        error, value = (
            Quantity.headed(*(row[columns[role]] for row in (cells.header, cells.units) if row))
            for role in ("error", "value")
        )
        errors = stated_errors(table["error"].to_numpy(), form.missing)
        table["error"] = as_deviations(errors, error, value, cells.path)
    return table


def read_others(cells: Cells, columns: Iterable[int], form: TableFormat) -> pd.DataFrame:
    """The user's own columns. All but a vertical place stay text: 007 may be a name."""
    found: dict[int, np.ndarray | pd.Categorical] = {}
    for column in columns:
        if is_usual_name(cells.header[column], "depth"):
            with suppress(ValueError):
                found[column] = read_numbers(cells, [column], form)[:, 0]
        if column not in found:
            found[column] = cells.categories(column)
    return pd.DataFrame(found).set_axis([cells.header[c] for c in found], axis="columns")


def unsettled(cells: Cells, columns: Iterable[int], form: TableFormat) -> dict[str, np.ndarray]:
    """The cells of those columns, by name, about which `where` has not spoken."""
    settled = {find_name(name, cells.header) for name in form.where}
    return {cells.header[c]: cells.column(c) for c in columns if c not in settled}


def notice_unused(cells: Cells, columns: Iterable[int], form: TableFormat) -> None:
    names = [cells.header[column] for column in columns]
    if names := [name for name in names if find_name(name, list(form.where)) is None]:
        warn(
            f"{cells.path}: columns not used: {listed(names)}. To use one, give --columns "
            "ROLE=NAME, such as error=sd.",
            DataWarning,
        )


def _plain(text: str) -> str:
    """27.5°S is −27.5. The Met Office's marks, as in 8.9* and 60.1#, leave a number as it is."""
    if text.endswith(("*", "#")) and text[-2:-1].isdigit():
        return text[:-1]
    match = re.fullmatch(r"([\d.,]+) ?°? ?([NSEW])", text) if text[-1:].isupper() else None
    return "-" * (match[2] in "SW") + match[1] if match else text.removesuffix("°")


def north_and_east(table: pd.DataFrame, header: list[str], columns: dict[str, int]) -> pd.DataFrame:
    """Under a heading such as °W, 120 is −120. A column that is negative throughout is signed."""
    for role in {"lat", "lon"} & columns.keys():
        if counts_backwards(header[columns[role]]) and (table[role] > 0).any():
            table[role] = -table[role]
    return table


def _unpacked(cells: Cells, column: int, form: TableFormat) -> np.ndarray:
    """NOAA's Integrated Surface Database writes 12.3 of quality 1 as +0123,1: no decimal comma."""
    raw = cells.body[:, column]
    first = next((text for text in map(tidy, raw[:100]) if text), "")
    name = cells.header[column]
    known = name.upper() in _ISD_TENTHS and (cells.delimiter == "," or first[:1] in "+-")
    if form.decimal == "," or not _PACKED.fullmatch(first) or not (known or first[0] in "+0"):
        return raw
    if not known:
        raise ValueError(
            f"{cells.where(0, column)}: {first!r} looks like a number and a quality code. Put them "
            "in two columns or, if it is one number, give --decimal ,"
        )
    warn(
        f"{cells.path}: {name!r} is read as tenths and a quality code, as in NOAA's ISD; suspect "
        "and erroneous observations (codes 2, 3, 6 and 7) are gaps",
        DataWarning,
    )

    def unpack(text: str) -> str:
        match = _PACKED.fullmatch(tidy(text))
        if match is None:
            return text
        return "" if match[1] in ("+9999", "99999") or match[2] in "2367" else f"{match[1]}e-1"

    return np.array([unpack(text) for text in raw], object)


def holds_text(cells: Cells, column: int, form: TableFormat) -> bool:
    """Whether a column has words, other than marks of a gap, and not one number."""
    marks = {str(mark).casefold() for mark in form.missing or ()}
    found = False
    for text in map(tidy, pd.unique(cells.body[:, column])):
        numbers = [to_number(_plain(text), mark) for mark in ".,"]
        if numbers == [None, None]:
            found = found or text.casefold() not in marks
        elif any(number is not None and not np.isnan(number) for number in numbers):
            return False
    # 12 mm is a number with a fault, and is refused as such.
    return found and not all(
        re.match(r"[-+<>$]?[\d.,]+ ?[^\d:/-]*$", t) for t in cells.texts(column)
    )


def is_buoy(header: list[str]) -> bool:
    """Whether a table is in the layout of the US National Data Buoy Center."""
    return bool(re.match(r"#?(YY)?YY MM DD hh", " ".join(header)))


def buoy_sentinels(name: str) -> list[float]:
    """The NDBC fills a gap's field with nines. So 999 hPa, 99° and 99% are real."""
    if re.fullmatch(r"PRES|BARO?|SRAD\d?|[SL]WRAD", name.upper()):
        return [9999]
    return [999, 9999] if re.search(r"DIR|^M?WD$|^GDR$|%|^RH$", name.upper()) else [99, 999, 9999]
