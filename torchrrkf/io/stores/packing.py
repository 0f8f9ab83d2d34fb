"""From values to the numbers that a variable stores."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from torchrrkf.io.netcdf.packing import valid_range
from torchrrkf.io.stores.base import decoded


def pack(
    values: np.ndarray, old: np.ndarray, attrs: Mapping[str, Any], bounds: tuple[float, float]
) -> tuple[np.ndarray, int]:
    """The nearest numbers of `old`'s type that are within `bounds`, and do not read as missing.

    Also returns how many of the values lie beyond what the variable can hold.
    """
    scale, offset = (
        float(np.ravel(attrs.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    kind = old.dtype
    if str(attrs.get("_Unsigned", "")).lower() == "true":
        kind = np.dtype(kind.str.replace("i", "u"))
    whole = kind.kind != "f"

    def inward(low: float, high: float) -> tuple[float, float]:
        """The ends as stored numbers, which rounding then cannot pass."""
        low, high = sorted([(low - offset) / scale, (high - offset) / scale])
        if whole:
            return np.ceil(low - 1e-6), np.floor(high + 1e-6)
        with np.errstate(over="ignore"):
            first, last = kind.type(low), kind.type(high)
        return (
            float(first if float(first) >= low else np.nextafter(first, math.inf)),
            float(last if float(last) <= high else np.nextafter(last, -math.inf)),
        )

    limits = np.iinfo(kind) if whole else np.finfo(kind)
    low, high = inward(*valid_range(xr.Variable("cell", old, attrs)))
    low, high = max(low, float(limits.min)), min(high, float(limits.max))
    wanted = ((values - offset) / scale).clip(*inward(*bounds))
    wanted = np.rint(wanted) if whole else wanted
    beyond = (wanted < low) | (wanted > high)
    numbers, before = wanted.clip(low, high).astype(kind), old.view(kind)
    # The old number is valid, so the way to it leads off a fill value.
    while (gaps := np.flatnonzero(np.isnan(decoded(numbers.view(old.dtype), attrs)))).size:
        own, goal = numbers[gaps], before[gaps]
        if (own == goal).any():
            raise ValueError("it has changed while it was being updated")
        if whole:
            numbers[gaps] = np.where(own < goal, own + 1, own - 1)
        else:
            step = np.nextafter(own, goal)
            stuck = np.isnan(decoded(step, attrs))
            numbers[gaps] = np.where(stuck, goal, step)
    return numbers.view(old.dtype), int(beyond.sum())
