"""Gives each process of a distributed filter its places."""

import copy
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchrrkf.runtime.team import Columns, Team
from torchrrkf.systems.coordinates import Coordinates


def regions(coordinates: Coordinates, team: Team) -> tuple[Columns, Coordinates]:
    """Strips of about equally many states, and the coordinates of this process's.

    A vertical column stays together, and every process takes the states that have no place.
    """
    keys, size = coordinates.points.numpy(), len(coordinates.points)
    if coordinates.vertical is not None and keys.shape[1] > 1:
        keys = np.delete(keys, coordinates.vertical, 1)
    order = np.lexsort(keys.T[::-1])
    starts = np.flatnonzero(np.append(True, (np.diff(keys[order], axis=0) != 0).any(-1)))
    if len(starts) < team.count:
        raise ValueError(f"{team.count} processes cannot share {len(starts)} places")
    ranks = np.arange(team.count)
    firsts = np.searchsorted(starts, size * ranks // team.count)
    firsts = np.maximum.accumulate((firsts - ranks).clip(0, len(starts) - team.count)) + ranks
    placed = [np.sort(order[start:end]) for start, end in pairwise([*starts[firsts], size])]
    own = copy.copy(coordinates)
    own.points = coordinates.points[placed[team.rank]]
    parts = [_as_index(np.append(each, np.arange(size, len(coordinates)))) for each in placed]
    return Columns(team, parts, len(coordinates)), own


def _as_index(states: np.ndarray) -> slice | Tensor:
    first, last = int(states[0]), int(states[-1])
    return slice(first, last + 1) if last - first == len(states) - 1 else torch.from_numpy(states)
