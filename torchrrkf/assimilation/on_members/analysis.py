"""The LETKF's analysis of any set of cells (Hunt, Kostelich and Szunyogh 2007). It knows no file.

`LETKF` keeps every place's neighbours for its next cycle, and scores the likelihood. One analysis
of a large grid needs neither, so here the same taper and transform run on chunks of cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import local
from torchrrkf.runtime.devices import thread_count
from torchrrkf.steps.localization.taper import GaspariCohn
from torchrrkf.systems.coordinates import Coordinates

_CHUNK = 2**20  # Numbers in the local problems of one chunk of cells.
_BINS_IN_A_REACH = 6  # Cells in one bin share a search. Finer bins find fewer false candidates.


@dataclass(frozen=True)
class Evidence:
    """All that the analysis knows of the observations, and how far they reach."""

    sites: Coordinates
    levels: np.ndarray  # (p,)
    lines: Tensor  # (p, 1 + members): each one's innovation and factor, in units of its error
    half_width: float
    vertical_half_width: float | None

    @cached_property
    def tree(self) -> KDTree:
        space, periods = self.sites.searchable(self.sites.points)
        return KDTree(space, boxsize=periods)


class AnalysedCells(NamedTuple):
    """`members` is (members, rows, cells), and counts only where `changed`."""

    members: np.ndarray
    changed: np.ndarray  # (rows, cells), like the next
    old_mean: np.ndarray
    old_spread: np.ndarray


def as_lines(
    predicted: np.ndarray, used: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> Tensor:
    """`Evidence.lines` of the columns `used` of `predicted` (members, observations)."""
    mean, members = predicted.mean(0)[used], len(predicted)
    lines = np.empty((len(mean), 1 + members))
    lines[:, 0] = (values - mean) / errors
    for number, own in enumerate(predicted, 1):
        lines[:, number] = (own[used] - mean) / (math.sqrt(members - 1) * errors)
    return torch.from_numpy(lines)


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members' mean and standard deviation, without a second copy of them."""
    mean = values.mean(0)
    return mean, np.sqrt(sum(np.square(own - mean) for own in values) / (len(values) - 1))


def analyse(
    values: np.ndarray, levels: np.ndarray, points: np.ndarray, evidence: Evidence, inflation: float
) -> AnalysedCells:
    """The analysis of `values` (members, rows, cells), which are NaN on land and are overwritten.

    The rows lie at `levels`, and the cells at `points` (cells, axes). Rows at one level, or all
    rows without a vertical half-width, share their transforms.
    """
    members, upright = len(values), evidence.vertical_half_width
    live, (mean, spread) = np.ptp(values, axis=0) > 0, moments(values)
    values -= mean
    np.copyto(values, 0, where=~live)
    moved, shift, reached = np.zeros(values.shape), np.zeros(mean.shape), np.zeros_like(live)
    columns = [torch.from_numpy(own).flatten(-2)[None] for own in (values, moved, shift, reached)]
    levels = np.zeros_like(levels) if upright is None else levels
    layers = {level: np.flatnonzero(levels == level) for level in np.unique(levels)}
    wet = {level: live[rows].any(0) for level, rows in layers.items()}
    cells = np.flatnonzero(live.any(0))
    for chunk, near, indices, root in _nearby(points[cells], evidence, len(levels)):
        at, lines = cells[chunk], evidence.lines[near]
        for level, rows in layers.items():
            kept = slice(None) if wet[level][at].all() else np.flatnonzero(wet[level][at])
            own, weights = indices[kept], root[kept]
            if upright is not None:
                heights = torch.from_numpy(np.abs(evidence.levels[near] - level))
                weights = weights * _root_taper(heights, upright)[own]
            if len(own):
                states = torch.from_numpy(at[kept, None] + rows * len(points))
                _transform(lines, own, weights, states, *columns)
    if not (np.isfinite(shift).all() and np.isfinite(moved).all()):
        raise ValueError("the analysis overflows: a member has blown up, or an error is tiny")
    moved *= inflation
    moved += mean + shift / math.sqrt(members - 1)
    return AnalysedCells(moved, reached & live, mean, spread)


def _root_taper(distances: Tensor, half_width: float) -> Tensor:
    return GaspariCohn(1.0)(distances / half_width).sqrt()


def _binned(space: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bin of each point, and the bins' centres and radii."""
    side = max(reach / _BINS_IN_A_REACH, np.ptp(space, axis=0).max() / 1e6)
    places = ((space - space.min(0)) / side).astype(int).T
    keys = np.ravel_multi_index(tuple(places), places.max(1) + 1)
    _, bins, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    centres = np.stack([np.bincount(bins, column) / sizes for column in space.T], -1)
    radii = np.zeros(len(centres))
    np.maximum.at(radii, bins, np.linalg.norm(space - centres[bins], axis=1))
    return bins, centres, radii


def _nearby(
    points: np.ndarray, evidence: Evidence, rows: int
) -> Iterator[tuple[np.ndarray, np.ndarray, Tensor, Tensor]]:
    """Chunks of the points, the observations near a chunk, and for each point (k) of those.

    The last is the root of their horizontal taper, which is zero for any that is out of reach.
    """
    if not len(points):
        return
    sites, members, reach = evidence.sites, evidence.lines.shape[1] - 1, 2 * evidence.half_width
    places, search = torch.from_numpy(points), evidence.tree.query_ball_point
    bins, centres, radii = _binned(sites.searchable(places)[0], reach)
    counts = search(centres, reach + radii, return_length=True, workers=thread_count())
    # Points with like numbers of neighbours go together, so that little is padding.
    waiting = np.lexsort((bins, -counts[bins]))[: np.count_nonzero(counts[bins])]
    while len(waiting):
        most = int(counts[bins[waiting[0]]])
        each = 2 * most + rows
        if not _fused(members, most):
            each = members * (most + min(most, members) + rows)
        length = max(16, _CHUNK // each)
        chunk, waiting = waiting[:length], waiting[length:]
        own, position = np.unique(bins[chunk], return_inverse=True)
        lists = search(centres[own], reach + radii[own], return_sorted=True, workers=thread_count())
        near, pool = np.unique(np.concatenate(lists).astype(np.int32), return_inverse=True)
        spans = np.c_[np.cumsum(counts[own]) - counts[own], counts[own]][position]
        ends = sites.embedded(places[chunk]), sites.embedded(sites.points[near])
        lookup = torch.from_numpy(spans).long(), torch.from_numpy(pool).int()
        yield chunk, near, *_weighed(*ends, *lookup, most, evidence)


def _weighed(
    centres: Tensor, others: Tensor, spans: Tensor, pool: Tensor, width: int, evidence: Evidence
) -> tuple[Tensor, Tensor]:
    """As `local.taper_candidates`."""
    sites, half_width = evidence.sites, evidence.half_width
    if local.available(centres):
        periods = centres.new_zeros(3) if sites.curved else sites.periods
        scales = centres.new_tensor([half_width, 1, getattr(sites, "radius", 0)])
        table = spans.new_empty(len(spans), width), centres.new_empty(len(spans), width)
        local.taper_candidates(centres, others, periods, scales, spans, pool, -1, False, *table)
        return table
    slots = torch.arange(width)
    indices = pool[(spans[:, :1] + slots).clamp(max=len(pool) - 1)].long()
    distances, _ = sites.separation(centres[:, None], others[indices], split=False)
    return indices, _root_taper(distances, half_width) * (slots < spans[:, 1:])


def _fused(members: int, sensors: int) -> bool:
    like = torch.zeros((), dtype=torch.float64)
    return min(members, sensors) <= local.LARGEST and local.available(like)


def _transform(
    lines: Tensor, indices: Tensor, weights: Tensor, states: Tensor, *columns: Tensor
) -> None:
    """As `local.update_places`, whose factor and three results are the `columns`."""
    if _fused(lines.shape[1] - 1, indices.shape[1]):
        table = (lines[None], None, indices, weights[None], 0, states, None)
        local.update_places(*table, *columns, None, None)
        return
    factor, moved, shift, reached = (column[0] for column in columns)
    tapered = (lines[indices] * weights[..., None]).mT
    shift[states], moved.mT[states], _ = linalg.symmetric_apply(
        tapered[:, :1], tapered[:, 1:], factor.mT[states]
    )
    reached[states] = weights.any(-1, keepdim=True)
