"""Consecutive places with like numbers of observations near them.

A table is padded to its longest list. Where observations cluster, each stretch is read at a width
of its own, so that the other places do not pay for the cluster.
"""

from typing import NamedTuple

import numpy as np

_OVERHEAD = 2**13  # entries of padding that cost as much as one more stretch


class Stretch(NamedTuple):
    start: int
    end: int
    width: int  # of its longest list


class Stretches(NamedTuple):
    """Those of a local analysis."""

    places: tuple[Stretch, ...] = ()
    sites: tuple[Stretch, ...] = ()
    states: tuple[Stretch, ...] = ()  # for a part that asks state by state


def stretches_of(lengths: np.ndarray) -> tuple[Stretch, ...]:
    """From the length of each place's list. There are none where the padding costs little."""
    if not len(lengths):
        return ()
    usual = max(1.0, lengths.mean())
    if len(lengths) * (lengths.max() - 4 * usual) < 4 * _OVERHEAD:
        return ()
    grades = np.log2(np.maximum(lengths / (2 * usual), 1)).astype(int)
    starts = np.flatnonzero(np.diff(grades, prepend=-1))
    ends, widths = np.append(starts[1:], len(lengths)), np.maximum.reduceat(lengths, starts)
    found: list[Stretch] = []
    needed = 0
    for start, end, width in zip(*(part.tolist() for part in (starts, ends, widths)), strict=True):
        own = Stretch(start, end, max(1, width))
        needed += (end - start) * own.width
        if found:
            both = Stretch(found[-1].start, end, max(found[-1].width, own.width))
            if (end - both.start) * both.width <= 1.25 * needed + _OVERHEAD:
                found[-1] = both
                continue
        found.append(own)
        needed = (end - start) * own.width
    return tuple(found)
