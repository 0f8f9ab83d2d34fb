"""Neighbours among sensors that move.

A table of every place's neighbours at every step would not fit, and a search in each cycle would
stall a GPU. So places are binned into small blocks, and each block's candidates are listed once for
all steps. The lists grow with the number of readings, not of states. A cycle looks its own up, and
measures their distances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf.linalg.local import taper_candidates
from torchrrkf.steps.localization.neighbours import Neighbours, Reach, moved, search_space
from torchrrkf.systems.coordinates import Coordinates

_BLOCKS_IN_A_REACH = 4  # Finer blocks have fewer false candidates, and longer lists.
_AT_ONCE = 2**13  # blocks or sensors in one search


class Tracks(NamedTuple):
    """Gives `Neighbours` of one shape at every step. Without `places`, the sensors' own."""

    ruler: Coordinates
    places: Tensor | None  # (places, axes + embedded axes)
    sites: Tensor  # (T, p, axes + embedded axes)
    blocks: Tensor | None  # (places,)
    spans: Tensor  # (T, blocks or p, 2): the start and length of each list in `pool`
    pool: Tensor
    reach: Tensor
    width: int
    split: bool
    with_offsets: bool

    @property
    def shape(self) -> tuple[int, int]:
        return (self.sites.shape[1] if self.places is None else len(self.places)), self.width

    def _lists(self, chunk: slice, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places of `chunk`, the sensors at `step`, and each place's span of the pool."""
        sites, spans = (
            part.index_select(0, step.reshape(1))[0] for part in (self.sites, self.spans)
        )
        spans = spans[chunk] if self.blocks is None else spans.index_select(0, self.blocks[chunk])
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


def moving_neighbours(
    coordinates: Coordinates,
    places: Tensor | None,
    sites: Tensor,
    reach: Reach,
    with_offsets: bool,
) -> Tracks:
    """As `fixed_neighbours`, for `sites` (T, p, axes)."""
    steps, count, _ = sites.shape
    exists, sites = ~sites[..., 0].isnan().numpy(), sites.nan_to_num(0)
    space, periods = search_space(coordinates, sites.flatten(0, 1), reach)
    own = space if places is None else search_space(coordinates, places, reach)[0]
    extent = np.linalg.norm(np.ptp(np.concatenate([space, own]), axis=0))
    search = _Search(periods, min(reach.distance, float(extent) or 1.0), reach.height is not None)
    space = space.reshape(steps, count, -1)
    blocks = None if places is None else search.binned(own)
    at_once = max(1, _AT_ONCE // max(count, len(blocks.radii) if blocks else 0))
    spans, lists, filled = [], [], 0
    for start in range(0, steps, at_once):
        window = slice(start, start + at_once)
        starts, lengths, found = search.lists(blocks, space[window], exists[window])
        spans.append(np.stack([starts + filled, lengths], -1))
        lists.append(found.astype(np.int16 if count < 2**15 else np.int32))
        filled += len(found)
    table = torch.from_numpy(np.concatenate(spans))
    width = max(1, int(table[..., 1].max()))
    origin = coordinates.embedded(coordinates.points[:1])  # keeps digits in single precision

    def lifted(points: Tensor) -> Tensor:
        return torch.cat([points, coordinates.embedded(points) - origin], -1)

    return Tracks(
        coordinates,
        None if places is None else lifted(places),
        lifted(sites),
        None if blocks is None else torch.from_numpy(blocks.numbers),
        table,
        torch.from_numpy(np.concatenate([*lists, np.zeros(width, lists[0].dtype)])),
        torch.tensor([reach.distance], dtype=torch.float64),
        width,
        reach.height is not None,
        with_offsets,
    )


class _Blocks(NamedTuple):
    numbers: np.ndarray  # the block of each point
    centres: np.ndarray
    radii: np.ndarray  # (blocks, 1), or (blocks, 2) with the vertical apart


class _Search(NamedTuple):
    """In a `search_space`. Several steps are searched at once, far apart along a new first axis."""

    periods: np.ndarray
    reach: float
    split: bool

    def _lengths(self, offsets: np.ndarray) -> np.ndarray:
        parts = (offsets[:, :-1], offsets[:, -1:]) if self.split else (offsets,)
        return np.stack([np.linalg.norm(part, axis=-1) for part in parts], -1)

    def binned(self, points: np.ndarray) -> _Blocks:
        cells = np.floor(points * (_BLOCKS_IN_A_REACH / self.reach))
        order = np.lexsort(cells.T[::-1])
        first = np.append(True, (np.diff(cells[order], axis=0) != 0).any(-1))
        low, high = (
            f.reduceat(points[order], np.flatnonzero(first)) for f in (np.minimum, np.maximum)
        )
        numbers = np.empty(len(points), np.int64)
        numbers[order] = np.cumsum(first) - 1
        return _Blocks(numbers, (low + high) / 2, self._lengths((high - low) / 2))

    def _timed(self, points: np.ndarray) -> np.ndarray:
        steps = np.repeat(np.arange(len(points)) * 8 * self.reach, points.shape[1])
        return np.c_[steps, points.reshape(len(steps), -1)]

    def lists(
        self, blocks: _Blocks | None, sites: np.ndarray, exists: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each list's start and length, (steps, blocks or p), and the lists."""
        from scipy.spatial import KDTree

        (steps, count), timed, numbers = exists.shape, self._timed(sites), np.flatnonzero(exists)
        if blocks is None:
            own, centres, radii = self.binned(timed)
        else:
            centres = self._timed(np.broadcast_to(blocks.centres, (steps, *blocks.centres.shape)))
            radii = np.tile(blocks.radii, (steps, 1))
        periods, limits = np.append(0, self.periods), (self.reach + radii) * (1 + 1e-9)
        tree, radius = KDTree(timed[numbers], boxsize=periods), np.linalg.norm(limits.max(0))
        found = []
        for start in range(0, len(centres), _AT_ONCE):
            near = KDTree(centres[start : start + _AT_ONCE], boxsize=periods)
            pairs = near.sparse_distance_matrix(tree, radius, output_type="ndarray")
            block, site, apart = pairs["i"] + start, numbers[pairs["j"]], pairs["v"][:, None]
            if self.split:
                offsets = timed[site] - centres[block]
                offsets -= periods * np.round(offsets / np.where(periods > 0, periods, 1))
                apart = self._lengths(offsets)
            found.append(np.sort((block * count + site % count)[(apart <= limits[block]).all(-1)]))
        keys = np.concatenate(found)
        if blocks is None:  # The sensors before one are the start of its block's list.
            first, last = (
                own * count,
                own * count + np.tile(np.arange(count), steps) * exists.ravel(),
            )
        else:
            first = np.arange(len(centres)) * count
            last = first + count
        starts, ends = (np.searchsorted(keys, key).reshape(steps, -1) for key in (first, last))
        return starts, ends - starts, keys % count
