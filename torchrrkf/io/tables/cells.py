"""Split a table into its header and its cells.

`pandas.read_csv` pads a short row, shifts the columns under a short header, takes a title's comma
for the delimiter, and forgets the line numbers that messages need.
"""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from torchrrkf.io.names import find_name, listed
from torchrrkf.io.selection import UnknownColumn, among
from torchrrkf.io.tables.dates import looks_like_date
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import Sheet
from torchrrkf.io.tables.storage.opening import choose_sheet, sheets_of
from torchrrkf.io.tables.typed import as_cell, as_cells, flat_table
from torchrrkf.warnings import DataWarning, warn

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 2000  # rows
_UNIT = re.compile(
    r"[(\[]?(utc|gmt|yr|mo|dy|hr|mn|(deg|°).*|[kcf%-]|[kcm]?m|ft|in|n?mi|s|sec|days?|hours?|h?pa|mb"
    r"|d?bar|kts?|psu|pp[mbt]|[^\W\d]+\d?(/[^\W\d]+\d?| \w+-\d)+)[)\]]?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#(?!N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")  # not a spreadsheet's error
_IsHeader = Callable[[list[str], list[str]], bool]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Cells:
    """A table of text: `header` and `units` (columns), `body` (rows, columns), each row's `lines`.

    `units` is empty without a row of them.
    """

    path: str
    delimiter: str
    header: list[str]
    units: list[str]
    body: np.ndarray
    lines: np.ndarray

    def where(self, row: int, column: int) -> str:
        """The place of a cell, for a message."""
        return f"{self.path}, line {self.lines[row]}, column {self.header[column][:40]!r}"

    def column(self, column: int) -> np.ndarray:
        """The tidied cells of one column."""
        codes, distinct = pd.factorize(self.body[:, column])
        return np.array([tidy(text) for text in distinct], object)[codes]

    def categories(self, column: int) -> pd.Categorical:
        """As `column`, with each text stored once."""
        codes, distinct = pd.factorize(self.body[:, column])
        merged, texts = pd.factorize(np.array([tidy(text) for text in distinct], object))
        return pd.Categorical.from_codes(merged[codes], pd.Index(texts, object))

    def only(self, rows: np.ndarray) -> "Cells":
        return replace(self, body=self.body[rows], lines=self.lines[rows])

    def texts(self, column: int) -> list[str]:
        """The distinct cells of one column that are not empty."""
        return [text for text in map(tidy, pd.unique(self.body[:, column])) if text]

    def keeping(self, where: Mapping[str, Any]) -> "Cells":
        """The rows in which each of these columns holds one of its values."""
        cells = self
        for name, wanted in where.items():
            column = find_name(name, self.header)
            if column is None:
                message = f"--where names {name!r}, and the columns are {listed(self.header)}"
                raise UnknownColumn(f"{self.path}: {message}", name)
            try:
                rows = among(cells.column(column), wanted, name)
            except ValueError as error:
                raise ValueError(f"{self.path}: {error}") from None
            cells = cells.only(rows)
        return cells


def tidy(cell: str) -> str:
    """A cell without padding, invisible marks, or the wrapping that keeps it text in Excel."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\xa0", " ")
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        return cell[2:-1]
    return cell[1:] if re.match(r"'[-=+@\d][^']*$|'[-=+@]", cell) else cell


def read_cells(
    path: str | os.PathLike[str], form: TableFormat, is_header: _IsHeader, expected: str
) -> Cells:
    """Read a table whose header is the first row for which `is_header(row, next_row)` holds.

    `expected` describes that header, for the message when there is none.
    """
    sheets = sheets_of(path, form)
    tables: list[tuple[Sheet, Callable[[], Cells]]] = []
    for sheet in sheets:
        if not isinstance(sheet.content, str):
            cells = cells_of(sheet.content, str(path), form.decimal)
            if is_header(cells.header, [tidy(cell) for cell in cells.body[0]]):
                tables.append((sheet, partial(replace, cells)))
        elif found := _find_header(sheet.content, is_header):
            tables.append((sheet, partial(_split_cells, sheet.content, found, str(path))))
    if not any(not isinstance(own.content, str) or own.content.strip() for own in sheets):
        raise ValueError(f"{path} is empty")
    if not tables:
        name = sheets[0].name if len(sheets) == 1 else path
        raise ValueError(f"{name}: found no header row followed by data. Expected {expected}.")
    return tables[choose_sheet([sheet for sheet, _ in tables], form.sheet, str(path))][1]()


def cells_of(table: pd.DataFrame, path: str, decimal: str | None) -> Cells:
    """The cells of a pandas table, with the lines that they would have in a file of text."""
    table = flat_table(table)
    if table.empty:
        raise ValueError(f"{path} has a header and no data")
    header = [tidy(as_cell(name, None)) for name in table.columns]
    body = np.stack([as_cells(column, decimal) for _, column in table.items()], 1)
    return Cells(path, "\t", header, [], body, np.arange(len(body)) + 2)


def _split_cells(text: str, found: tuple[str, int, list[str], list[str]], path: str) -> Cells:
    delimiter, header_line, header, units = found
    # Skipping by lines keeps a stray quotation mark in a title from swallowing the table.
    rest = list(_rows(text.split("\n", header_line)[header_line], delimiter, header_line, path))
    named = max(column for column, name in enumerate(header) if name) + 1
    while len(rest) > 1 and _describes(rest[0][1], rest[1][1]):
        units = units or [tidy(cell) for cell in rest[0][1]]
        del rest[0]
    while rest and len(rest[-1][1]) < named and not re.search(r"\d", "".join(rest[-1][1])):
        del rest[-1]  # a closing remark, such as "end data"
    if len(rest) > 2 and _ends_in_totals([row for _, row in rest]):
        warn(f"{path}, line {rest.pop()[0]}: the row of totals is left out", DataWarning)
    rows, lines = [], []
    for line, row in rest:
        if tidy(row[0]) == header[0] and _repeats_header(row, header, f"{path}, line {line}"):
            continue  # files joined end to end
        if (units and row == units) or (delimiter == "\t" and _is_widths(row)):
            continue
        if delimiter == " " and row[-1].casefold() == "provisional" and len(row) > len(header):
            row = row[:-1]
        if len(row) < named or any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(
                f"{path}, line {line}: {len(row)} cells under a header of {named} "
                f"(line {header_line}): {delimiter.join(row)[:60]!r}. Complete the row, or begin "
                "it with # to skip it."
            )
        rows.append(row[:named])
        lines.append(line)
    if not rows or (len(rows) == 1 and not any(map(_has_number, rows[0]))):
        raise ValueError(f"{path} has a header and no data")
    # Between spaces, the empty units of the date leave no trace.
    units = [""] * (named - len(units)) + units[:named] if units and not _is_widths(units) else []
    body = np.array(rows, object)
    return Cells(path, delimiter, header[:named], units, body, np.array(lines))


def _has_number(cell: str) -> bool:
    return bool(re.match(r"\W*\d", cell))


def _ends_in_totals(rows: list[list[str]]) -> bool:
    if tidy(rows[-1][0]).lower() == "sum" and not _has_number(rows[-2][0]):
        return False  # Among names it is one too: SUM is Summit Station.
    return _is_total(rows[-1]) and not any(map(_is_total, rows[:-1]))


def _is_total(row: list[str]) -> bool:
    first, *rest = [cell for cell in map(tidy, row) if cell] or [""]
    named = re.fullmatch(r"(grand )?(totals?|sum):?", first, re.IGNORECASE)
    return bool(named) and not any(map(looks_like_date, rest))


def _is_widths(row: list[str]) -> bool:
    """The second row of the USGS's RDB format: 5s, 20d, 14n."""
    return all(re.fullmatch(r"\d+[sdn]", cell.strip()) for cell in row if cell) and any(row)


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return _is_widths(row) or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _describes(row: list[str], below: list[str]) -> bool:
    """Whether a row under the header holds units or widths. A unit may be 1 or 1e-3."""
    row = [tidy(cell) for cell in row]
    if _is_widths(row) or not any(_has_number(cell) or looks_like_date(cell) for cell in row):
        return True
    dated = [column for column, cell in enumerate(below[: len(row)]) if looks_like_date(tidy(cell))]
    return (
        bool(dated)
        and not any(map(looks_like_date, row))
        and all(
            re.fullmatch(r"1|1[eE]-\d+|0\.0*1|1.*[a-zA-Z].*", c) for c in filter(_has_number, row)
        )
        and any(_UNIT.fullmatch(cell) for cell in row)
    )


def _repeats_header(row: list[str], header: list[str], place: str) -> bool:
    # The USGS begins each site's columns with the number of that site's series.
    own, first = (
        [re.sub(r"^\d+_(?=\d{5})", "", tidy(cell)) for cell in cells] for cells in (row, header)
    )
    if own != first and len(header) > 2 and own[:2] == first[:2] and all(first[:2]):
        raise ValueError(
            f"{place}: another table begins, with other columns. Split the file there."
        )
    return own == first


def _find_header(text: str, is_header: _IsHeader) -> tuple[str, int, list[str], list[str]] | None:
    """The delimiter, the header's line number and names, and units that stand in a comment."""
    numbered = enumerate(io.StringIO(text), 1)
    head = list(
        islice((item for item in numbered if re.search(r"[^\W_]", item[1])), _HEADER_WITHIN)
    )
    # In BADC-CSV, the table follows a line that says "data".
    marked = [i for i, (_, line) in enumerate(head) if line.strip(", \n") == "data"]
    head = head[marked[0] + 1 :] if marked and "BADC-CSV" in head[0][1] else head
    for index, (number, line) in enumerate(head[:-1]):
        later = (text for _, text in islice(head, index + 1, None) if not text.startswith("#"))
        remarks = [text.startswith("#") for _, text in head[index : index + 3]]
        if all(remarks):
            continue  # a header in a comment is its last line, or the last but for units
        below = list(islice(later, 2))
        if below and below[0].count('"') % 2:  # a cell of two lines
            below = [" ".join(text.rstrip("\n") for text in below)]
        for delimiter in _DELIMITERS:
            if delimiter == " " and any(mark in "".join(below[:1]) for mark in "\t;|"):
                continue
            row = _split(line.removeprefix("#"), delimiter)
            following = [_split(text, delimiter) for text in below]
            if sum(map(bool, row)) < 2 or not following:
                continue
            measures = [cell for cell in row if cell not in ("yr", "mo", "dy", "hr", "mn")]
            if remarks[0] and index and len(measures) > 2 and _is_units(measures):
                continue  # the units of a header that does not fit
            units = _split(head[index + 1][1].removeprefix("#"), delimiter)
            has_units = _is_units(units) and not any(map(looks_like_date, units))
            if remarks[0] and remarks[1] and not (has_units and len(row) == len(following[0])):
                continue
            if has_units and not remarks[0] and not remarks[1] and len(row) == len(following[-1]):
                following = following[-1:]
            if len(following[0]) < 2 or (delimiter == " " and len(following[0]) != len(row)):
                continue
            if is_header(row, following[0]):
                return delimiter, number, row, units if has_units and remarks[1] else []
    return None


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [tidy(cell) for cell in row]


def _rows(text: str, delimiter: str, offset: int, path: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither empty nor comments, each with the number of its first line."""
    trim = " \t\n" if delimiter == " " else " \n"
    lines = (
        "\n" if _COMMENT.match(line) else line.strip(trim) + "\n" for line in io.StringIO(text)
    )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = offset + 1
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                if reader.line_num + offset > line and row[-1].endswith("\n"):
                    raise csv.Error("the file ends inside a cell")
                yield line, row
            line = reader.line_num + offset + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; is a quotation mark unclosed?") from None
