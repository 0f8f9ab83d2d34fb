"""The LETKF's analysis of any set of cells (Hunt, Kostelich and Szunyogh 2007). It knows no file.

`LETKF` keeps every place's neighbours for its next cycle, and scores the likelihood. One analysis
of a large grid needs neither, so here the same taper and transform run on chunks of cells.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Evidence:
    """All that the analysis knows of the observations."""

    sites: Coordinates
    levels: np.ndarray  # (p,)
    values: np.ndarray  # (p,)
    errors: np.ndarray  # (p,)
    predicted: np.ndarray  # (members, p)


def analyse(
    fields: Sequence[np.ndarray],
    levels: Sequence[np.ndarray],
    points: np.ndarray,
    evidence: Evidence,
    half_width: float,
    vertical_half_width: float | None,
    inflation: float,
) -> list[np.ndarray]:
    """Updates `fields` in place, and returns for each which of its (rows, cells) it changed.

    Each field is (members, rows, cells), NaN on land, and has the `levels` (rows,). All lie at
    `points` (cells, axes). Rows at one level, or all rows without a vertical half-width, share
    their transforms.
    """
    changed = [np.zeros(field.shape[1:], bool) for field in fields]
    live = [np.ptp(field, axis=0) > 0 for field in fields]
    lines = _lines(evidence)
    if vertical_half_width is None:
        levels = [np.zeros_like(own) for own in levels]
    for level in np.unique(np.concatenate(levels)):
        rows = [np.flatnonzero(own == level)[:, None] for own in levels]
        weights = np.ones(len(evidence.values))
        if vertical_half_width is not None:
            weights = _taper(np.abs(evidence.levels - level), vertical_half_width)
        wet = np.concatenate([own[row[:, 0]] for own, row in zip(live, rows, strict=True)])
        cells = np.flatnonzero(wet.any(0))
        for chunk, found, root in _local(points[cells], evidence, weights, half_width, len(wet)):
            at = cells[chunk]
            before = np.concatenate([f[:, row, at] for f, row in zip(fields, rows, strict=True)], 1)
            after = _transformed(before, lines, found, root, inflation)
            after = np.where(wet[:, at], after, before)
            parts = np.split(after, np.cumsum([len(row) for row in rows[:-1]], dtype=int), 1)
            for field, reached, row, part in zip(fields, changed, rows, parts, strict=True):
                field[:, row, at], reached[row, at] = part, True
    return [reached & own for reached, own in zip(changed, live, strict=True)]


def _taper(distances: np.ndarray | torch.Tensor, half_width: float) -> np.ndarray:
    return np.asarray(GaspariCohn(1.0)(torch.as_tensor(distances) / half_width))


def _lines(evidence: Evidence) -> Tensor:
    """(p, 1 + members): each observation's innovation and factor, in units of its error."""
    mean, members = evidence.predicted.mean(0), len(evidence.predicted)
    rows = np.vstack([evidence.values - mean, (evidence.predicted - mean) / math.sqrt(members - 1)])
    return torch.from_numpy((rows / evidence.errors).T.copy())


def _local(
    points: np.ndarray, evidence: Evidence, weights: np.ndarray, half_width: float, rows: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Chunks of the points in reach, with their observations (k) and the roots of their taper."""
    near, sites, members = np.flatnonzero(weights), evidence.sites, len(evidence.predicted)
    if not len(near) or not len(points):
        return
    centres, others = torch.from_numpy(points), sites.points[near]
    space, periods = sites.searchable(others)
    tree, queries = KDTree(space, boxsize=periods), sites.searchable(centres)[0]
    counts = tree.query_ball_point(queries, 2 * half_width, return_length=True)
    centres, others = sites.embedded(centres), sites.embedded(others)
    # Points with like numbers of neighbours go together, so that little is padding.
    waiting = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    while len(waiting):
        most = int(counts[waiting[0]])
        gathered = 8 * most if _fused(members, most) else members * (most + min(most, members))
        length = max(1, _CHUNK // (gathered + members * rows))
        chunk, waiting = waiting[:length], waiting[length:]
        found = tree.query(queries[chunk], most, workers=thread_count())[1].reshape(-1, most)
        distances, _ = sites.separation(centres[chunk, None], others[found], split=False)
        root = np.sqrt(_taper(distances, half_width) * weights[near[found]])
        heard = root.any(-1)
        if heard.any():
            yield chunk[heard], near[found[heard]], root[heard]


def _fused(members: int, sensors: int) -> bool:
    like = torch.zeros((), dtype=torch.float64)
    return min(members, sensors) <= local.LARGEST and local.available(like)


def _transformed(
    members: np.ndarray, lines: Tensor, found: np.ndarray, root: np.ndarray, inflation: float
) -> np.ndarray:
    """`members` is (members, rows, cells)."""
    mean, indices, weights = members.mean(0), torch.from_numpy(found), torch.from_numpy(root)
    anomalies = torch.from_numpy(np.nan_to_num(members - mean)).double().contiguous()
    if _fused(len(members), found.shape[1]):
        shift, moved = anomalies.new_empty(mean.shape), torch.empty_like(anomalies)
        reached = torch.zeros(1, len(found), dtype=torch.bool)
        table = (lines[None], None, indices, weights[None], 0, None, None)
        columns = (anomalies.flatten(1)[None], moved.flatten(1)[None], shift.view(1, -1))
        local.update_places(*table, *columns, reached, None, None)
    else:
        tapered = (lines[indices] * weights[..., None]).mT
        shift, moved, _ = linalg.symmetric_apply(
            tapered[:, :1], tapered[:, 1:], anomalies.permute(2, 1, 0).contiguous()
        )
        shift, moved = shift.mT, moved.permute(2, 1, 0)
    if not (shift.isfinite().all() and moved.isfinite().all()):
        raise ValueError("the analysis overflows: a member has blown up, or an error is tiny")
    return mean + shift.numpy() / math.sqrt(len(members) - 1) + inflation * moved.numpy()
