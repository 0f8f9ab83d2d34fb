"""What a way to store a table is. A file of this folder that sets `FORMAT` to one is found."""

import io
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO, NamedTuple

import pandas as pd

from torchrrkf.io.formats import START, binary_format
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.runtime.memory import require_memory

MEMORY_PER_BYTE = 60  # each short cell becomes a Python string


@dataclass(frozen=True)
class Stored:
    """The bytes of a file, or of a file within it. `name` is for messages."""

    name: str
    file: BinaryIO

    def rewound(self) -> BinaryIO:
        self.file.seek(0)
        return self.file

    @property
    def size(self) -> int:
        return self.file.seek(0, io.SEEK_END)

    @cached_property
    def start(self) -> bytes:
        return self.rewound().read(START)

    @cached_property
    def kind(self) -> str | None:
        return binary_format(self.start)

    @cached_property
    def members(self) -> dict[str, int]:
        """The names and unpacked sizes of a zip archive's files; none for any other file."""
        if self.kind == "a workbook or a zip archive":
            with suppress(Exception), zipfile.ZipFile(self.rewound()) as archive:
                return {item.filename: item.file_size for item in archive.infolist()}
        return {}

    def require_room(self, size: float) -> None:
        """For a table that takes `size` bytes as text."""
        way_out = "split it, or convert it to NetCDF"
        require_memory(MEMORY_PER_BYTE * size, f"reading {self.name}", way_out)


class Sheet(NamedTuple):
    """Delimited text, or a table with its header. A sheet of a workbook has a `title`."""

    name: str
    content: str | pd.DataFrame
    title: str | None = None


@dataclass(frozen=True, kw_only=True)
class StorageFormat:
    """A kind of file.

    Attributes:
        recognises: Whether a file is of this kind.
        read: All in it that may be a table, and the files that it wraps.
        generality: Of two formats that recognise a file, the less general reads it.
    """

    recognises: Callable[[Stored], bool]
    read: Callable[[Stored, TableFormat], Iterable[Sheet | Stored]]
    generality: int = 0
