"""Where states and observations are."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchrrkf.systems.settings import Array, as_count, as_tensor


class Coordinates:
    """Places in a flat space, with straight distances between them.

    Args:
        points: (n,) or (n, axes).
        period: The length after which the axes wrap around: one for all, or one or None for each.
        vertical: The column of `points` along which a taper's `vertical` half-width applies.
    """

    curved = False
    vertical: int | None = None
    placeless = 0  # states that follow the points, and are nowhere
    axes: list[np.ndarray] | None = None  # each column's values in a grid's order, land included

    def __init__(
        self,
        points: Array,
        period: float | Sequence[float | None] | None = None,
        *,
        vertical: int | None = None,
    ) -> None:
        places = as_tensor(points, "points").detach().cpu().double()
        if places.ndim not in (1, 2) or not places.isfinite().all():
            raise ValueError("points must be finite, with shape (n,) or (n, axes)")
        self.points = places.reshape(len(places), -1)
        axes = self.points.shape[1]
        periods = list(period) if isinstance(period, Sequence) else [period] * axes
        if len(periods) != axes or any(p is not None and not p > 0 for p in periods):
            raise ValueError(f"period must be positive, one or one for each of {axes} axes")
        self.periods = torch.tensor([p or 0.0 for p in periods], dtype=torch.float64)
        self.wraps = any(periods)
        if vertical is not None and as_count(vertical, "vertical", 0) >= axes:
            raise ValueError(f"vertical is column {vertical}, but points has {axes} columns")
        self.vertical = vertical

    @staticmethod
    def spherical(
        latitude: Array, longitude: Array, radius: float = 6371.0, *, level: Array | None = None
    ) -> Coordinates:
        """Points on a sphere, with distances along great circles.

        Args:
            latitude: Degrees north, of any shape.
            longitude: Degrees east in either convention, of the same shape.
            radius: Of the sphere, which sets the unit of distance; by default the Earth's in km.
            level: Each point's depth or height, in the unit of a taper's `vertical` half-width. It
                is no part of the distance.
        """
        return SphericalCoordinates(latitude, longitude, radius, level)

    def with_placeless(self, count: int) -> Self:
        """These coordinates, followed by `count` states that have no place, such as parameters."""
        extended = copy.copy(self)
        extended.placeless = self.placeless + as_count(count, "count", 0)
        return extended

    def __len__(self) -> int:
        return len(self.points) + self.placeless

    def offsets(self, first: Tensor, second: Tensor) -> Tensor:
        """Per axis, the shortest way from `second` to `first`, both (..., d)."""
        offsets, periods = first - second, self.periods.to(first)
        return offsets - periods * (offsets / periods.where(periods > 0, 1)).round()

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.offsets(first, second), dim=-1)

    def embedded(self, points: Tensor) -> Tensor:
        """`points` (..., d) in the form that `separation` takes."""
        return points

    def separation(
        self, first: Tensor, second: Tensor, split: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The distance of `embedded` points; with `split`, the horizontal and the vertical one."""
        offsets = list((self.offsets(first, second) if self.wraps else first - second).unbind(-1))
        heights = offsets.pop(self.vertical or 0).abs() if split else None
        return _length(offsets, first), heights

    def ruler(self, like: Tensor) -> Self:
        """These coordinates without their points, to measure tensors such as `like`."""
        bare = copy.copy(self)
        bare.points, bare.periods = self.points[:0], self.periods.to(like)
        return bare

    def searchable(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Points and periods in a space whose straight distances are at most the true ones."""
        wrapped = points.remainder(self.periods.where(self.periods > 0, 1))
        wrapped = wrapped.where(wrapped < self.periods, 0)
        return wrapped.where(self.periods > 0, points).numpy(), self.periods.numpy()

    def neighbours(self, centres: Tensor, others: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """Indices and distances (centres, k) of the `others` within reach of each centre.

        Rows with fewer than k are filled with index 0 at infinite distance.
        """
        from scipy.spatial import KDTree

        data, periods = self.searchable(others)
        tree, queries = KDTree(data, boxsize=periods), self.searchable(centres)[0]
        most = max(1, int(tree.query_ball_point(queries, reach, return_length=True).max()))
        _, found = tree.query(queries, list(range(1, most + 1)), distance_upper_bound=reach)
        indices = torch.from_numpy(found)
        absent = indices == len(others)
        indices = indices.masked_fill(absent, 0)
        distances = self.distance(centres.unsqueeze(1), others[indices])
        return indices, distances.masked_fill(absent | (distances > reach), torch.inf)


def _length(components: list[Tensor], like: Tensor) -> Tensor:
    return sum((part.square() for part in components), like.new_zeros(())).sqrt()


class SphericalCoordinates(Coordinates):
    curved = True

    def __init__(
        self, latitude: Array, longitude: Array, radius: float, level: Array | None = None
    ) -> None:
        north, east = as_tensor(latitude, "latitude"), as_tensor(longitude, "longitude")
        if north.shape != east.shape or (north.abs() > 90).any():
            raise ValueError("latitude must lie within ±90° and have the shape of longitude")
        columns = [north, east] if level is None else [north, east, as_tensor(level, "level")]
        if columns[-1].shape != north.shape:
            raise ValueError("level must have the shape of latitude")
        points = torch.stack([column.flatten() for column in columns], -1)
        periods = (None, 360.0, None)[: len(columns)]
        super().__init__(points, periods, vertical=None if level is None else 2)
        self.radius = radius

    def _in_space(self, points: Tensor) -> Tensor:
        north, east = points[..., :2].deg2rad().unbind(-1)
        unit = torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)
        return self.radius * unit

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        chord = torch.linalg.vector_norm(self._in_space(first) - self._in_space(second), dim=-1)
        return self._arc(chord)

    def _arc(self, chord: Tensor) -> Tensor:
        return 2 * self.radius * (chord / (2 * self.radius)).clamp(max=1).asin()

    def embedded(self, points: Tensor) -> Tensor:
        return torch.cat([self._in_space(points), points[..., 2:]], -1)

    def separation(
        self, first: Tensor, second: Tensor, split: bool
    ) -> tuple[Tensor, Tensor | None]:
        offsets = (first - second).unbind(-1)
        return self._arc(_length(list(offsets[:3]), first)), offsets[3].abs() if split else None

    def searchable(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self._in_space(points).numpy(), np.zeros(3)


class Placement(NamedTuple):
    """Where an observation operator looks. An operator may carry one, as its `placement`."""

    coordinates: Coordinates  # of the states
    points: Tensor  # (p, axes) or (T, p, axes) on the CPU, with the same columns; NaN if missing

    @property
    def moves(self) -> bool:
        return self.points.ndim == 3

    @property
    def exists(self) -> Tensor:
        """Which sensors give an observation, (p,) or (T, p)."""
        return ~self.points[..., 0].isnan()

    def existing(self, start: int, steps: int) -> Tensor:
        """`exists` (steps, p) for a run from step `start`. Raises if it outlasts the places."""
        if not self.moves:
            return self.exists.expand(steps, -1)
        if start + steps > len(self.points):
            raise ValueError(
                f"the sensors have places for {len(self.points)} steps, but the run needs "
                f"{start + steps}"
            )
        return ~self.points[start : start + steps, :, 0].isnan()


def placement_of(operator: object) -> Placement | None:
    """The placement that an observation operator carries, if it does."""
    placement = getattr(operator, "placement", None)
    return placement if isinstance(placement, Placement) else None
