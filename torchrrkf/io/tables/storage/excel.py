"""Excel workbooks, through pandas. A sheet becomes text, as it may have titles and units too."""

import csv
import datetime
import io
import warnings

import pandas as pd

from torchrrkf.io.formats import damage_reported, optional_module
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import Sheet, StorageFormat, Stored
from torchrrkf.io.tables.typed import as_cell

_XML_PER_TEXT = 5  # bytes


def _recognises(stored: Stored) -> bool:
    return stored.kind == "an older Office file" or "xl/workbook.xml" in stored.members


def _read(stored: Stored, form: TableFormat) -> list[Sheet]:
    engine, requirement = (
        ("openpyxl", "openpyxl>=3.1.5") if stored.members else ("xlrd", "xlrd>=2.0.1")
    )
    optional_module(engine, requirement, f"{stored.name} is an Excel workbook")
    stored.require_room(max(stored.size, sum(stored.members.values())) / _XML_PER_TEXT)
    with (
        damage_reported(stored.name, "an Excel workbook without a password"),
        warnings.catch_warnings(action="ignore"),  # of styles and the like
    ):
        options = {} if stored.members else {"logfile": io.StringIO()}
        with pd.ExcelFile(stored.rewound(), engine, engine_kwargs=options) as book:
            tables = book.parse(None, header=None, dtype=object, na_filter=False)
    return [Sheet(stored.name, _text(own, form.decimal), title) for title, own in tables.items()]


def _text(table: pd.DataFrame, decimal: str | None) -> str:
    """A line for each row, so that a message's line is the row's number."""
    columns = []
    for _, column in table.items():
        cells = column.tolist()
        if any(isinstance(cell, datetime.time) for cell in cells):  # Excel's 24:00 is its day 1.
            cells = ["24:00" if cell == datetime.datetime(1900, 1, 1) else cell for cell in cells]
        columns.append([" ".join(as_cell(cell, decimal).splitlines()) for cell in cells])
    text = io.StringIO()
    rows = zip(*filter(any, columns), strict=True)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


FORMAT = StorageFormat(recognises=_recognises, read=_read)
