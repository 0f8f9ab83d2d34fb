"""Which sensors lie near which places."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf.systems.coordinates import Coordinates


class Reach(NamedTuple):
    """How far a taper reaches. Without a `height`, the vertical is not set apart."""

    distance: float
    height: float | None

    def covers(self, other: Reach) -> bool:
        """Whether a search this far serves `other`, without much waste."""
        return all(
            own == wanted or bool(own and wanted and 0.7 * own <= wanted <= own)
            for own, wanted in zip(self, other, strict=True)
        )

    def times(self, factor: float) -> Reach:
        return Reach(self.distance * factor, self.height and self.height * factor)

    @property
    def diagonal(self) -> float:
        """The radius of the ball around the reach, in a `search_space`."""
        return self.distance * (1 if self.height is None else math.sqrt(2))


class Neighbours(NamedTuple):
    """For each place, k sensors; `valid` is False where there are fewer."""

    indices: Tensor
    distances: Tensor
    valid: Tensor
    offsets: Tensor | None  # (places, k, axes), for a taper that reads them
    heights: Tensor | None  # the vertical distances, for a taper that sets them apart

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[0], self.indices.shape[1]

    def of(self, chunk: slice, step: Tensor) -> Neighbours:
        return Neighbours(*[None if part is None else part[chunk] for part in self])  # type: ignore[arg-type]

    def to(self, like: Tensor) -> Neighbours:
        return Neighbours(*(None if part is None else moved(part, like) for part in self))  # type: ignore[arg-type]


def moved(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like if tensor.is_floating_point() else like.device)


def search_space(
    coordinates: Coordinates, points: Tensor, reach: Reach
) -> tuple[np.ndarray, np.ndarray]:
    """`coordinates.searchable`; with a height, that comes last, stretched to match the distance."""
    space, periods = coordinates.searchable(points)
    if reach.height is None:
        return space, periods
    column, stretch = coordinates.vertical, reach.distance / reach.height
    assert column is not None
    if coordinates.curved:
        return np.c_[space, points[:, column].numpy() * stretch], np.append(periods, 0)
    order = [*(k for k in range(len(periods)) if k != column), column]
    scale = np.append(np.ones(len(periods) - 1), stretch)
    space, periods = space[:, order] * scale, periods[order] * scale
    return np.where((periods > 0) & (space >= periods), 0, space), periods


def fixed_neighbours(
    coordinates: Coordinates,
    places: Tensor | None,
    sites: Tensor,
    reach: Reach,
    with_offsets: bool,
) -> Neighbours:
    """The `sites` (p, axes) near `places`; or with None, those near each site and before it."""
    exists = ~sites[:, 0].isnan()
    # A missing sensor has no weight, so it may stand anywhere.
    sites, numbers = (
        sites.nan_to_num(0),
        exists.nonzero()[:, 0] if exists.any() else torch.arange(1),
    )
    centres, heights = sites if places is None else places, None
    if reach.height is None:
        indices, distances = coordinates.neighbours(centres, sites[numbers], reach.distance)
    else:
        own, periods = search_space(coordinates, centres, reach)
        others = torch.from_numpy(search_space(coordinates, sites[numbers], reach)[0])
        ball = Coordinates(own[:1], [period or None for period in periods.tolist()])
        indices, distances = ball.neighbours(torch.from_numpy(own), others, reach.diagonal)
    indices, valid = numbers[indices], distances.isfinite()
    if reach.height is not None:
        first, second = coordinates.embedded(centres)[:, None], coordinates.embedded(sites)[indices]
        distances, heights = coordinates.separation(first, second, split=True)
        assert heights is not None
        valid &= (distances <= reach.distance) & (heights <= reach.height)
    if places is None:
        valid &= (indices < torch.arange(len(sites)).unsqueeze(-1)) & exists.unsqueeze(-1)
    if places is None or heights is not None:
        order = (~valid).byte().argsort(stable=True)[:, : max(1, int(valid.sum(-1).max()))]
        indices, distances, valid = (t.gather(-1, order) for t in (indices, distances, valid))
        heights = None if heights is None else heights.gather(-1, order)
    offsets = coordinates.offsets(sites[indices], centres.unsqueeze(1)) if with_offsets else None
    return Neighbours(indices, distances.where(valid, 0), valid, offsets, heights)


class Sharing(NamedTuple):
    """States at one place, such as the variables of a cell, which need only one local solve."""

    states: Tensor  # (places, most): those at each place, the last repeated as padding
    positions: Tensor  # (n,): where each state is in `states.flatten()`
    # With a stride, a state is a blend of the nodes around it. `positions` is then (n, corners),
    # and past the end for a corner that has no share.
    shares: Tensor | None = None  # like `states`, and zero for its padding
    breaks: tuple[int, ...] = ()  # between two of these, no two places have a state in common

    def to(self, like: Tensor) -> Sharing:
        shares = None if self.shares is None else self.shares.to(like)
        return Sharing(moved(self.states, like), moved(self.positions, like), shares, self.breaks)


def shared_places(
    coordinates: Coordinates, split: bool, whole: Coordinates | None = None
) -> Sharing | None:
    """None if there is little to share. A column is one place if the taper is blind to height.

    Where places are averaged over, a part of the `whole` must count them as that does.
    """
    bound = whole is not None and whole is not coordinates and whole.placeless > 0
    if bound and shared_places(whole, split) is None:  # type: ignore[arg-type]
        return None
    keys = coordinates.points.numpy()
    keys = keys[:, :2] if coordinates.curved and not split else keys
    order = np.lexsort(keys.T[::-1])
    starts = np.flatnonzero(np.append(True, (np.diff(keys[order], axis=0) != 0).any(-1)))
    counts = np.diff(starts, append=len(keys))
    if not bound and (len(starts) > 0.8 * len(keys) or len(starts) * counts.max() > 8 * len(keys)):
        return None
    slots = np.arange(counts.max())
    states = order[starts[:, None] + np.minimum(slots, counts[:, None] - 1)]
    positions = np.empty(len(keys), np.int64)
    positions[order] = np.flatnonzero(slots < counts[:, None])
    return Sharing(torch.from_numpy(states), torch.from_numpy(positions))
