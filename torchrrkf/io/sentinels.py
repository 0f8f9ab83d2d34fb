"""The numbers that stand for no number, such as −9999."""

from collections.abc import Sequence

import numpy as np

from torchrrkf.io.numbers import to_number

_SENTINELS = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -8888, -9999.9, -9999.99, -32767, -32768, -99999),
    *(-999999, 99.9, 99.99, 999, 999.9, 9999, 9999.9, 32767, 99999, 999999),
)


def find_sentinels(values: np.ndarray, missing: Sequence[str | float] | None) -> np.ndarray:
    """Mark the numbers in `missing` and, unless it holds "none", the usual sentinels.

    −9999 and sizes of 1e20 or more always count. Others, such as 999.9, may be real, and count
    only when they lie far outside the rest.
    """
    words = [str(mark).replace(",", ".").lower() for mark in missing or ()]
    named = [mark for word in words if (mark := to_number(word, ".")) is not None]
    certain = _among(values, named) | np.isinf(values)
    if "none" in words:
        return certain
    certain |= (values == -9999) | (np.abs(values) >= 0.999e20)
    suspect = _among(values, _SENTINELS)
    rest = values[~(certain | suspect | np.isnan(values))]
    if not suspect.any() or not rest.size:
        return certain | (suspect & (np.abs(values) > 100))
    low, high = np.quantile(rest, [0.001, 0.999])
    below = (values < 0) & ((values < low - (high - low) / 2) | (low >= 0))
    # Rainfall has a long tail, in which 99.9 is a value like any other.
    above = (values > high + 2 * (high - low)) & (values > min(2 * rest.max(), 9000))
    return certain | (suspect & (below | above))


def blank_sentinels(values: np.ndarray, missing: Sequence[str | float] | None) -> dict[float, int]:
    """Put NaN in place of the sentinels, and count each."""
    found = find_sentinels(values, missing)
    marks, counts = np.unique(values[found], return_counts=True)
    values[found] = np.nan
    return dict(zip(marks.tolist(), counts.tolist(), strict=True))


def stated_errors(errors: np.ndarray, missing: Sequence[str | float] | None) -> np.ndarray:
    """With NaN for the sentinels. An infinite error is no gap, which a default would fill."""
    return np.where(find_sentinels(errors, missing) & ~np.isinf(errors), np.nan, errors)


def _among(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    # A file in single precision holds −99.9 only approximately.
    return np.isin(values, [*marks, *np.array(marks, np.float32).tolist()])
