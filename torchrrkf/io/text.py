"""Decode text files as editors and spreadsheets save them."""

import codecs
import os
import re
from pathlib import Path

from torchrrkf.warnings import DataWarning, warn

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return a file's text with "\\n" for line ends and no byte-order mark.

    A byte-order mark settles the encoding, then `encoding`; otherwise UTF-8 and UTF-16 are
    recognized. Other bytes do not say which code page they are in: they are read as Windows-1252,
    with a warning.
    """
    return decode_text(Path(path).read_bytes(), str(path), encoding)


def decode_text(data: bytes, path: str, encoding: str | None) -> str:
    """As `read_text`, for the bytes of the file that messages call `path`."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if known:
            raise ValueError(f"{path}, line {line}: not valid {known} text") from None
        text = _windows_1252(data)
        if "\0" not in text:
            warn(
                f"{path}, line {line}: not UTF-8, so read as Windows-1252. If names look wrong, "
                "save the file as UTF-8 or, for a table, give --encoding.",
                DataWarning,
            )
    if "\0" in text:
        raise ValueError(f"{path} is not a text file: it holds NUL bytes")
    # A final Ctrl-Z is how DOS programs end a file.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _windows_1252(data: bytes) -> str:
    """Decode as Windows does, but keep the UTF-8 of a file that has only a few stray bytes."""
    # The five unassigned bytes stay distinct, as control characters.
    table = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)}
    text = data.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    if len(re.findall("[^\0-\x7f]", text)) > 2 * stray:
        return text.translate({0xDC00 + byte: table[byte] for byte in range(128, 256)})
    return data.decode("latin-1").translate(table)
