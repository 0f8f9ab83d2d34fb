"""Delimited text, which is what a file of no known format is taken to be."""

import re

from torchrrkf.io.formats import START, refuse_binary, refuse_textual
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.storage.format import Sheet, StorageFormat, Stored
from torchrrkf.io.text import decode_text


def _read(stored: Stored, form: TableFormat) -> list[Sheet]:
    refuse_binary(stored.start, stored.name)
    stored.require_room(stored.size)
    text = decode_text(stored.rewound().read(), stored.name, form.encoding)
    refuse_textual(text[:START], text[-START:], stored.name)
    return [Sheet(stored.name, re.sub(r"(?m)^```\w*$", "", text))]  # pasted from Markdown


FORMAT = StorageFormat(recognises=lambda _: True, read=_read, generality=2)
