"""Numbers as people type them.

pandas must be told the decimal mark, and takes 1,5 for 15 once it knows of thousands separators.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from torchrrkf.io.names import listed

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", ".", "?", "m", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nd"}
    | {"null", "\\n", "none", "missing", "mm", "msng", "no data", "nodata", "n/d", "n.d.", "----"}
    | {"*" * width for width in range(1, 13)}  # a Fortran field that overflowed
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_TYPOGRAPHY = str.maketrans("−–—－．\u202f\u2009’'０１２３４５６７８９", "----.    0123456789")


def _grouped(separator: str, decimal: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([{decimal}]\d*)?", re.ASCII)


_GROUPED = {".": _grouped(", ", "."), ",": _grouped(". ", ",")}


def to_number(text: str, decimal: str) -> float | None:
    """The value of a cell with this decimal mark: NaN if missing, None if it is no number."""
    text = text.lower().translate(_TYPOGRAPHY)
    if text in MISSING_WORDS:
        return np.nan
    if text.endswith("-"):  # as accounting programs write it
        text = "-" + text[:-1]
    other = "," if decimal == "." else "."
    if other in text or " " in text:
        if not _GROUPED[decimal].fullmatch(text):
            return None
        text = text.replace(other, "").replace(" ", "")
    text = text.replace(",", ".").replace("d", "e")  # Fortran writes 1.5D+02
    return float(text) if _PLAIN.fullmatch(text) else None


def parse_numbers(
    texts: Sequence[str], decimal: str | None, delimiter: str, where: Callable[[int], str]
) -> np.ndarray:
    """Read all the numeric cells of a table, which share one decimal mark."""
    decimal = decimal or _decimal_mark(texts, delimiter, where)
    values = [to_number(text, decimal) for text in texts]
    if None in values:
        index = values.index(None)
        others = [text for text, value in zip(texts, values, strict=True) if value is None][1:]
        raise ValueError(
            f"{where(index)}: {texts[index][:40]!r} is not a number with the decimal mark "
            f"{decimal!r}. Correct it or, if it marks a gap, name it with --missing."
            + f" Nor are {listed(others)}."
            * bool(others)
        )
    return np.array(values, float)


def _decimal_mark(texts: Sequence[str], delimiter: str, where: Callable[[int], str]) -> str:
    usual = "," if delimiter == ";" else "."
    if usual == "." and not any("," in text for text in texts):
        return usual
    votes, unsure = {".": 0, ",": 0}, None
    for index, text in enumerate(texts):
        if "," in text or "." in text:
            fitting = [mark for mark in votes if to_number(text, mark) is not None]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting and usual not in text and text != ".":
                unsure = index
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if unsure is not None:
        raise ValueError(
            f"{where(unsure)}: {texts[unsure]!r} may have a decimal mark or a thousands "
            "separator. Settle it with --decimal . or --decimal ,"
        )
    return usual
