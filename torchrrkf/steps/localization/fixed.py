"""Neighbours among observations that stay where they are, by chunks of places."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchrrkf.steps.localization.neighbours import Neighbours, Reach
from torchrrkf.steps.localization.search import NeighbourSearch, SearchSpace
from torchrrkf.steps.localization.tracks import Tracks, as_tracks, moving_neighbours
from torchrrkf.systems.coordinates import Coordinates, SphericalCoordinates

_CHUNK = 2**16  # pairs of a place and a candidate that are measured at once
_FEWEST = 512  # places in such a chunk


class FixedSites:
    """Observations at `points` (p, axes), whose distances `coordinates` measures."""

    def __init__(self, coordinates: Coordinates, points: Tensor, reach: Reach) -> None:
        self.coordinates, self.points, self.reach = coordinates, points, reach
        self._search = NeighbourSearch(*SearchSpace.of(coordinates, points, reach))

    def is_clustered(self, places: Tensor) -> bool:
        def located(numbers: np.ndarray) -> np.ndarray:
            return SearchSpace.of(self.coordinates, places[numbers], self.reach)[1]

        return self._search.is_clustered(len(places), located)

    def near(
        self, places: Tensor, length: Callable[[int], int]
    ) -> Iterator[tuple[Tensor, Tensor, Tracks]]:
        """Chunks of `length(longest list)` places, without those that have no candidate.

        Each is the numbers of its places, those of the observations that any of them lists, and the
        lists, which count among those observations alone.
        """
        coordinates, reach = self.coordinates, self.reach
        positions = np.empty(len(self.points), np.int32)
        chunks = self._search.chunks(SearchSpace.of(coordinates, places, reach)[1], length)
        for chunk, spans, pool in chunks:
            listed = np.zeros(len(positions), bool)
            listed[pool] = True
            near = np.flatnonzero(listed)
            positions[near] = np.arange(len(near))
            own, sites = torch.from_numpy(chunk), torch.from_numpy(near)
            points = places.index_select(0, own), self.points.index_select(0, sites)[None]
            yield own, sites, as_tracks(coordinates, *points, spans[None], positions[pool], reach)


def has_own_distances(coordinates: Coordinates | None) -> bool:
    """Whether it is a user's subclass, which may measure and search in its own way."""
    return type(coordinates) not in (Coordinates, SphericalCoordinates)


def fixed_neighbours(
    coordinates: Coordinates,
    places: Tensor | None,
    sites: Tensor,
    reach: Reach,
    with_offsets: bool,
) -> Neighbours | Tracks:
    """The `sites` (p, axes) near `places`; or with None, those near each site and before it."""
    given, exists = sites, ~sites[:, 0].isnan()
    # A missing observation has no weight, so it may stand anywhere.
    sites = sites.nan_to_num(0)
    numbers = exists.nonzero()[:, 0] if exists.any() else torch.arange(1)
    centres = sites if places is None else places
    own_search = reach.height is None and has_own_distances(coordinates)
    fixed = None if own_search else FixedSites(coordinates, sites[numbers], reach)
    listable = not (with_offsets or has_own_distances(coordinates))
    if fixed and listable and fixed.is_clustered(centres):
        return moving_neighbours(coordinates, places, given[None], reach, False)
    table: list[Tensor] = []
    for own, found in _measured(coordinates, centres, sites[numbers], reach, fixed):
        indices, valid = numbers.take(found.indices), found.valid
        if places is None:
            valid = valid & (indices < own.where(exists[own], 0)[:, None])
        # Each place's neighbours go to the start of its row; for `Taper.weigh`, the nearest first.
        last = found.distances.where(valid, torch.inf) if with_offsets else ~valid
        order = last.argsort(stable=True)[:, : max(1, int(valid.sum(-1).max()))]
        columns = (indices, found.distances.where(valid, 0), valid, found.heights)
        parts = [column.gather(-1, order) for column in columns if column is not None]
        table = table or [part.new_zeros(len(centres), order.shape[1]) for part in parts]
        # The longest lists come first, so the table seldom grows.
        if (more := order.shape[1] - table[0].shape[1]) > 0:
            table = [torch.nn.functional.pad(whole, (0, more)) for whole in table]
        for whole, part in zip(table, parts, strict=True):
            whole[:, : order.shape[1]].index_copy_(0, own, part)
    table = table or [like.new_zeros(len(centres), 1) for like in (numbers, sites, exists, sites)]
    indices, heights = table[0], None if reach.height is None else table[3]
    offsets = coordinates.offsets(sites[indices], centres.unsqueeze(1)) if with_offsets else None
    return Neighbours(indices, table[1], table[2], offsets, heights)


def _measured(
    coordinates: Coordinates, places: Tensor, sites: Tensor, reach: Reach, fixed: FixedSites | None
) -> Iterator[tuple[Tensor, Neighbours]]:
    """The numbers of a chunk of places, and their candidates, which are valid within reach."""
    if fixed is None:
        indices, distances = coordinates.neighbours(places, sites, reach.distance)
        found = Neighbours(indices, distances, distances.isfinite(), None, None)
        yield torch.arange(len(places)), found
        return
    for own, near, lists in fixed.near(places, lambda most: max(_FEWEST, _CHUNK // most)):
        found = lists.of(slice(None), own.new_zeros(()))
        if found.heights is None or reach.height is None:
            within = found.distances < reach.distance
        else:
            within = found.heights <= reach.height
        yield own, found._replace(indices=near.take(found.indices), valid=found.valid & within)
