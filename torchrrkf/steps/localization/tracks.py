"""Lists of candidates, whose distances are measured when they are wanted.

For observations that move, a table of every place's neighbours at every step would not fit, and a
search in each cycle would stall a GPU. So the lists of all steps are kept. They grow with the
number of observations, and not of states. Observations that cluster are kept in the same way, as
one step, since a table would be as wide as the cluster at every place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf.linalg.local import taper_candidates
from torchrrkf.steps.localization.neighbours import Neighbours, Reach, moved
from torchrrkf.steps.localization.search import Bins, NeighbourSearch, SearchSpace
from torchrrkf.systems.coordinates import Coordinates

_BINS_IN_A_REACH = 4  # Coarser than usual, since every bin's list is kept for every step.
_AT_ONCE = 2**13  # bins or observations in one search


class Tracks(NamedTuple):
    """Gives `Neighbours` of one shape at every step. Without `places`, the observations' own."""

    ruler: Coordinates
    places: Tensor | None  # (places, axes + embedded axes)
    sites: Tensor  # (T, p, axes + embedded axes)
    bins: Tensor | None  # (places,); None if each has a list of its own
    spans: Tensor  # (T, bins or places, 2): the start and length of each list in `pool`
    pool: Tensor
    reach: Tensor
    width: int
    split: bool
    with_offsets: bool

    @property
    def shape(self) -> tuple[int, int]:
        return (self.sites.shape[1] if self.places is None else len(self.places)), self.width

    def lengths(self) -> np.ndarray:
        """That of each place's longest list."""
        lengths = self.spans[..., 1].amax(0)
        return (lengths if self.bins is None else lengths[self.bins]).numpy()

    def narrowed(self, width: int) -> Tracks:
        return self._replace(width=width)

    def _lists(self, chunk: slice, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places of `chunk`, the observations at `step`, and each place's span of the pool."""
        sites, spans = (
            part[0] if len(part) == 1 else part.index_select(0, step.reshape(1))[0]
            for part in (self.sites, self.spans)
        )
        spans = spans[chunk] if self.bins is None else spans.index_select(0, self.bins[chunk])
        return (sites if self.places is None else self.places)[chunk], sites, spans

    def of(self, chunk: slice, step: Tensor) -> Neighbours:
        centres, sites, spans = self._lists(chunk, step)
        slots = torch.arange(self.width, device=spans.device)
        # The pool ends in padding, so a list may be read past its end.
        indices = self.pool.index_select(0, (spans[:, :1] + slots).flatten()).long()
        centres, axes = centres.unsqueeze(1), len(self.ruler.periods)

        def near(columns: Tensor) -> Tensor:
            # Axis by axis in memory, so that the arithmetic runs along the long one.
            return columns.mT.index_select(1, indices).mT.unflatten(0, (-1, self.width))

        distances, heights = self.ruler.separation(
            centres[..., axes:], near(sites[:, axes:]), self.split
        )
        valid = (slots < spans[:, 1:]) & (distances <= self.reach)
        offsets = None
        if self.with_offsets:
            offsets = self.ruler.offsets(near(sites[:, :axes]), centres[..., :axes])
        return Neighbours(indices.view(-1, self.width), distances, valid, offsets, heights)

    def tapered(self, chunk: slice, step: Tensor, half_widths: Tensor) -> tuple[Tensor, Tensor]:
        """The indices of `of`, and the root of `GaspariCohn`'s weights, by the CPU's kernel."""
        ruler, (centres, sites, spans) = self.ruler, self._lists(chunk, step)
        axes, periods, vertical = len(ruler.periods), ruler.periods, -1
        if ruler.curved:  # It is embedded in three axes, which the level follows.
            periods, vertical = periods.new_zeros(axes + 1), 3
        elif self.split:
            vertical = ruler.vertical or 0
        scales = torch.nn.functional.pad(half_widths, (0, 1), value=getattr(ruler, "radius", 0))
        table = spans.new_empty(len(spans), self.width), sites.new_empty(len(spans), self.width)
        space = (centres[:, axes:], sites[:, axes:], periods, scales)
        taper_candidates(*space, spans, self.pool, vertical, self.split, *table)
        return table

    def to(self, like: Tensor) -> Tracks:
        parts = (moved(part, like) if isinstance(part, Tensor) else part for part in self)
        return Tracks(*parts)._replace(ruler=self.ruler.ruler(like))  # type: ignore[arg-type]


def as_tracks(
    coordinates: Coordinates,
    places: Tensor | None,
    sites: Tensor,
    spans: np.ndarray,
    pool: np.ndarray,
    reach: Reach,
    with_offsets: bool = False,
    bins: np.ndarray | None = None,
) -> Tracks:
    """From points (..., axes) and the lists of a search."""
    width, kind = max(1, int(spans[..., 1].max())), np.int16 if sites.shape[1] < 2**15 else np.int32
    origin = coordinates.embedded(coordinates.points[:1])  # keeps digits in single precision

    def lifted(points: Tensor) -> Tensor:
        return torch.cat([points, coordinates.embedded(points) - origin], -1)

    return Tracks(
        coordinates,
        None if places is None else lifted(places),
        lifted(sites),
        None if bins is None else torch.from_numpy(bins),
        torch.from_numpy(spans),
        torch.from_numpy(np.concatenate([pool, np.zeros(width, kind)], dtype=kind)),
        torch.tensor([reach.distance], dtype=torch.float64),
        width,
        reach.height is not None,
        with_offsets,
    )


def moving_neighbours(
    coordinates: Coordinates,
    places: Tensor | None,
    sites: Tensor,
    reach: Reach,
    with_offsets: bool,
) -> Tracks:
    """The `sites` (T, p, axes) near `places`; or with None, those near each site and before it."""
    steps, count, _ = sites.shape
    exists, sites = ~sites[..., 0].isnan().numpy(), sites.nan_to_num(0)
    space, points = SearchSpace.of(coordinates, sites.flatten(0, 1), reach)
    own = points if places is None else SearchSpace.of(coordinates, places, reach)[1]
    extent = np.linalg.norm(np.ptp(np.concatenate([points, own]), axis=0))
    space = space._replace(reach=min(reach.distance, float(extent) or 1.0))
    points = points.reshape(steps, count, -1)
    bins = None if places is None else space.binned(own, _BINS_IN_A_REACH)
    at_once = max(1, _AT_ONCE // max(count, len(bins.radii) if bins else 0))
    spans, lists, filled = [], [], 0
    for start in range(0, steps, at_once):
        window = slice(start, start + at_once)
        starts, lengths, found = _lists_of_steps(space, bins, points[window], exists[window])
        spans.append(np.stack([starts + filled, lengths], -1))
        lists.append(found.astype(np.int16 if count < 2**15 else np.int32))
        filled += len(found)
    table, pool = np.concatenate(spans), np.concatenate(lists)
    del spans, lists
    numbers = None if bins is None else bins.numbers
    return as_tracks(coordinates, places, sites, table, pool, reach, with_offsets, numbers)


def _lists_of_steps(
    space: SearchSpace, bins: Bins | None, sites: np.ndarray, exists: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each list's start and length, (steps, bins or p), and the lists.

    The steps are searched at once, far apart along a new first axis.
    """

    def timed(points: np.ndarray) -> np.ndarray:
        times = np.repeat(np.arange(steps) * 8 * space.reach, points.shape[1])
        return np.c_[times, points.reshape(len(times), -1)]

    (steps, count), numbers = exists.shape, np.flatnonzero(exists)
    space, sites = space._replace(periods=np.append(0, space.periods)), timed(sites)
    if bins is None:
        own, centres, radii = space.binned(sites, _BINS_IN_A_REACH)
    else:
        centres = timed(np.broadcast_to(bins.centres, (steps, *bins.centres.shape)))
        radii = np.tile(bins.radii, (steps, 1))
    search, found = NeighbourSearch(space, sites[numbers]), []
    for start in range(0, len(centres), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        near, site = search.pairs(centres[some], radii[some])
        found.append((near + start) * count + (numbers % count)[site])
    keys = np.concatenate(found)
    if bins is None:  # The observations before one are the start of its bin's list.
        first = own * count
        last = first + np.tile(np.arange(count), steps) * exists.ravel()
    else:
        first = np.arange(len(centres)) * count
        last = first + count
    starts, ends = (np.searchsorted(keys, key).reshape(steps, -1) for key in (first, last))
    return starts, ends - starts, keys % count
