"""Checks on the plain numbers that models take."""

import math
from numbers import Real


def as_number(value: float, name: str) -> float:
    """A finite number, for a parameter that can be neither batched nor learned."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a plain number, not {value!r:.60}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def as_positive(value: float, name: str, *, or_zero: bool = False) -> float:
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or ' * or_zero}positive, not {value}")
    return number
