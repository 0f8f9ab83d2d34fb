"""Parquet, through pandas and PyArrow."""

import pandas as pd

from torchrrkf.io.formats import damage_reported, optional_module
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import Sheet, StorageFormat, Stored

_BYTES_PER_CELL = 3  # of text that takes as much memory


def _read(stored: Stored, form: TableFormat) -> list[Sheet]:
    parquet = optional_module("pyarrow.parquet", "pyarrow>=17", f"{stored.name} is Parquet")
    with damage_reported(stored.name, "Parquet"):
        stated = parquet.read_metadata(stored.rewound())
        size = sum(stated.row_group(n).total_byte_size for n in range(stated.num_row_groups))
    stored.require_room(max(size / 10, _BYTES_PER_CELL * stated.num_rows * stated.num_columns))
    with damage_reported(stored.name, "Parquet"):
        # PyArrow's threads can abort a process that ends while they hold a Python file.
        table = pd.read_parquet(stored.rewound(), "pyarrow", use_threads=False, pre_buffer=False)
    return [Sheet(stored.name, table)]


FORMAT = StorageFormat(recognises=lambda stored: stored.kind == "Parquet", read=_read)
