"""From cells to numbers, with the marks and the packing that archives put on them."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from torchrrkf.io.numbers import parse_numbers, to_number
from torchrrkf.io.tables.cells import Cells, tidy
from torchrrkf.io.tables.columns import counts_backwards
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.warnings import DataWarning, warn

_PACKED = re.compile(r"([-+]\d{4}|\d{5}),([0-9A-Z])", re.ASCII)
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

    texts = ["" if text.casefold() in words else _plain(text) for text in distinct]
    return parse_numbers(texts, form.decimal, cells.delimiter, where)[codes].reshape(
        -1, len(columns)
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
        "and erroneous readings (codes 2, 3, 6 and 7) are gaps",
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
