"""One file, compressed with gzip, bzip2 or xz."""

import importlib
import io

from torchrrkf.io.formats import damage_reported
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import StorageFormat, Stored

_MODULES = {"compressed with gzip": "gzip", "compressed with bzip2": "bz2"}
_MODULES |= {"compressed with xz": "lzma"}
_BYTES_AT_ONCE = 2**22


def _read(stored: Stored, form: TableFormat) -> list[Stored]:
    """Such a file does not state its size reliably, so that is checked as it grows."""
    buffer = io.BytesIO()
    unpacked = Stored(f"{stored.name} (decompressed)", buffer)
    with importlib.import_module(_MODULES[str(stored.kind)]).open(stored.rewound()) as stream:
        while True:
            with damage_reported(stored.name, str(stored.kind)):
                block = stream.read(_BYTES_AT_ONCE)
            if not block:
                return [unpacked]
            buffer.write(block)
            unpacked.require_room(buffer.tell())


FORMAT = StorageFormat(recognises=lambda stored: stored.kind in _MODULES, read=_read)
