"""The search for the observations that may lie within a taper's reach of some places.

Places are put into small bins, and the places of a bin share one list of candidates. So the search
grows with the area that the places cover, and not with their number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrrkf.runtime.devices import thread_count
from torchrrkf.steps.localization.neighbours import Reach
from torchrrkf.systems.coordinates import Coordinates

_BINS_IN_A_REACH = 6  # Finer bins have fewer false candidates, and there are more lists.
_CLASS = 2  # Numbers of candidates within this ratio count as alike.
_WORTH_A_TREE = 2**12  # pairs of a place and an observation. Of fewer, all are candidates.
_CLUSTER = 32  # observations within one reach
_WORTH_LISTS = 2**17  # entries of a table
_WORTH_THREADS = 2**10  # bins


class SearchSpace(NamedTuple):
    """A flat space whose distances are at most the true ones."""

    periods: np.ndarray  # zero for an axis that does not wrap
    reach: float
    split: bool  # whether the last axis is the vertical, with the same reach of its own

    @staticmethod
    def of(
        coordinates: Coordinates, points: Tensor, reach: Reach
    ) -> tuple[SearchSpace, np.ndarray]:
        """The space for this reach, and the `points` in it."""
        space, periods = coordinates.searchable(points)
        if reach.height is not None:
            column, stretch = coordinates.vertical, reach.distance / reach.height
            assert column is not None
            if coordinates.curved:
                space = np.c_[space, points[:, column].numpy() * stretch]
                periods = np.append(periods, 0)
            else:
                order = [*(k for k in range(len(periods)) if k != column), column]
                scale = np.append(np.ones(len(periods) - 1), stretch)
                space, periods = space[:, order] * scale, periods[order] * scale
                space = np.where((periods > 0) & (space >= periods), 0, space)
        return SearchSpace(periods, reach.distance, reach.height is not None), space

    def lengths(self, offsets: np.ndarray) -> np.ndarray:
        """(offsets, 1), or (offsets, 2) with the vertical apart."""
        parts = (offsets[:, :-1], offsets[:, -1:]) if self.split else (offsets,)
        return np.sqrt(np.stack([np.einsum("ij,ij->i", part, part) for part in parts], -1))

    def binned(self, points: np.ndarray, in_a_reach: int = _BINS_IN_A_REACH) -> Bins:
        keys = np.zeros(len(points), np.int64)
        for axis in points.T:
            low, high = axis.min(), axis.max()
            side = max(self.reach / in_a_reach, (high - low) / 2**50) or 1
            # With an odd factor, an overflow only shuffles the bins.
            keys = keys * (int((high - low) / side) + 1 | 1) + ((axis - low) / side).astype(int)
        order = keys.argsort(kind="stable")
        keys, points = keys[order], points.take(order, 0)
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        sizes = np.diff(np.append(starts, len(keys)))
        centres = (np.minimum.reduceat(points, starts) + np.maximum.reduceat(points, starts)) / 2
        radii = np.maximum.reduceat(self.lengths(points - centres.repeat(sizes, 0)), starts)
        numbers = np.empty_like(keys)
        numbers[order] = np.arange(len(starts)).repeat(sizes)
        return Bins(numbers, centres, radii)


class Bins(NamedTuple):
    numbers: np.ndarray  # the bin of each point
    centres: np.ndarray
    radii: np.ndarray  # as `SearchSpace.lengths`


class Lists(NamedTuple):
    """The candidates of some places."""

    places: np.ndarray  # their numbers
    spans: np.ndarray  # (places, 2): the start and length of each one's list in `pool`
    pool: np.ndarray  # numbers of observations, rising within a list


class NeighbourSearch:
    """Among observations at `sites` (p, axes) of a `space`."""

    def __init__(self, space: SearchSpace, sites: np.ndarray) -> None:
        self.space, self.sites = space, sites

    @cached_property
    def _tree(self) -> Any:
        return self._tree_of(self.sites)

    def _tree_of(self, points: np.ndarray) -> Any:
        from scipy.spatial import KDTree

        periods = self.space.periods
        return KDTree(points, balanced_tree=False, boxsize=periods if periods.any() else None)

    def _limits(self, radii: np.ndarray) -> np.ndarray:
        return (self.space.reach + radii) * (1 + 1e-9)

    def is_clustered(self, count: int, located: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether some of `count` places may have many more candidates than most of them do.

        `located` gives the points of the places with those numbers.
        """
        if len(self.sites) * count < _WORTH_LISTS or not math.isfinite(self.space.reach):
            return False
        bins = self.space.binned(self.sites, 1)
        if (sizes := np.bincount(bins.numbers)).max() < _CLUSTER:
            return False
        sample = np.r_[bins.centres[[sizes.argmax()]], located(np.arange(256) * 2654435761 % count)]
        counts = self._tree.query_ball_point(sample, self.space.reach, return_length=True)
        # A table keeps its weights, which is worth much padding until the lists are very long.
        return bool(counts.max() > counts[1:].mean() * (1.5 if counts.max() > 768 else 24))

    def pairs(self, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bins and their candidates, in rising order of the first and then of the second."""
        space, limits, count = self.space, self._limits(radii), len(self.sites)
        pairs = self._tree_of(centres).sparse_distance_matrix(
            self._tree, math.hypot(*limits.max(0)), output_type="ndarray"
        )
        bins, sites, apart = pairs["i"], pairs["j"], pairs["v"][:, None]
        if space.split:
            offsets = self.sites.take(sites, 0) - centres.take(bins, 0)
            for axis in np.flatnonzero(space.periods):
                period = space.periods[axis]
                offsets[:, axis] -= period * np.round(offsets[:, axis] / period)
            apart = space.lengths(offsets)
        keys = (bins * count + sites)[(apart <= limits.take(bins, 0)).all(-1)]
        del pairs, bins, sites, apart
        keys.sort()
        return np.divmod(keys, count)

    def chunks(self, points: np.ndarray, length: Callable[[int], int]) -> Iterator[Lists]:
        """The places at `points` that have any candidate, by chunks of `length(longest list)`."""
        if not len(points):
            return
        count = len(self.sites)
        if len(points) * count < _WORTH_A_TREE and len(points) <= length(count):
            spans = np.tile([0, count], (len(points), 1))
            yield Lists(np.arange(len(points)), spans, np.arange(count))
            return
        numbers, centres, radii = self.space.binned(points)
        del points
        counts, waiting = np.full(len(centres), count), np.arange(len(numbers))
        if len(numbers) > length(count):
            # Places with like numbers of candidates go together, so that little is padding.
            workers = thread_count() if len(centres) > _WORTH_THREADS else 1
            radius = np.linalg.norm(self._limits(radii), axis=-1)
            counts = self._tree.query_ball_point(
                centres, radius, return_length=True, workers=workers
            )
            waiting = np.flatnonzero(counts[numbers])
            # Coarse classes keep neighbours together, which share their observations.
            counts = np.ceil(_CLASS ** np.ceil(np.log(counts.clip(4)) / np.log(_CLASS))).astype(int)
            keys = numbers[waiting] - counts[numbers[waiting]] * len(centres)
            waiting = waiting[keys.argsort(kind="stable")]
        while len(waiting):
            size = length(int(counts[numbers[waiting[0]]]))
            places, waiting = waiting[:size], waiting[size:]
            own, positions = np.unique(numbers[places], return_inverse=True)
            bins, pool = self.pairs(centres[own], radii[own])
            lengths = np.bincount(bins, minlength=len(own))
            spans = np.stack([lengths.cumsum() - lengths, lengths], -1)[positions]
            if len(pool):
                listed = spans[:, 1] > 0
                yield Lists(places[listed], spans[listed], pool)
