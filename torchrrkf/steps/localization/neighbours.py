"""Which observations lie near which places, and which states share a place."""

from __future__ import annotations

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


class Neighbours(NamedTuple):
    """For each place, k observations; `valid` is False where there are fewer."""

    indices: Tensor
    distances: Tensor
    valid: Tensor
    offsets: Tensor | None  # (places, k, axes), for a taper that reads them
    heights: Tensor | None  # the vertical distances, for a taper that sets them apart

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[0], self.indices.shape[1]

    def lengths(self) -> np.ndarray:
        """How many each place has. They come first in its row."""
        return self.valid.sum(-1).numpy()

    def narrowed(self, width: int) -> Neighbours:
        return Neighbours(*[None if part is None else part[:, :width] for part in self])  # type: ignore[arg-type]

    def of(self, chunk: slice, step: Tensor) -> Neighbours:
        return Neighbours(*[None if part is None else part[chunk] for part in self])  # type: ignore[arg-type]

    def to(self, like: Tensor) -> Neighbours:
        return Neighbours(*(None if part is None else moved(part, like) for part in self))  # type: ignore[arg-type]


def moved(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like if tensor.is_floating_point() else like.device)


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
