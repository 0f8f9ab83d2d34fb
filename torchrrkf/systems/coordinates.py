"""Where states and observations are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrrkf.systems.settings import Array, as_tensor


class Coordinates:
    """The `points` (n,) or (n, d) of a planar grid.

    `period` is the length after which the axes wrap around: one for all, or one or None for each.
    """

    def __init__(self, points: Array, period: float | Sequence[float | None] | None = None) -> None:
        places = as_tensor(points, "points").detach().cpu().double()
        if places.ndim not in (1, 2) or not places.isfinite().all():
            raise ValueError("points must be finite, with shape (n,) or (n, axes)")
        self.points = places.reshape(len(places), -1)
        axes = self.points.shape[1]
        periods = list(period) if isinstance(period, Sequence) else [period] * axes
        if len(periods) != axes or any(p is not None and not p > 0 for p in periods):
            raise ValueError(f"period must be positive, one or one for each of {axes} axes")
        self.periods = torch.tensor([p or 0.0 for p in periods], dtype=torch.float64)

    @staticmethod
    def spherical(latitude: Array, longitude: Array, radius: float = 6371.0) -> Coordinates:
        """Points in degrees on a sphere. Distances follow great circles, in units of `radius`."""
        return _Sphere(latitude, longitude, radius)

    def __len__(self) -> int:
        return len(self.points)

    def offsets(self, first: Tensor, second: Tensor) -> Tensor:
        """Per axis, the shortest way from `second` to `first`, both (..., d)."""
        offsets, periods = first - second, self.periods.to(first)
        return offsets - periods * (offsets / periods.where(periods > 0, 1)).round()

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.offsets(first, second), dim=-1)

    def _searchable(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Points and periods in a space whose straight distances are at most the true ones."""
        wrapped = points.remainder(self.periods.where(self.periods > 0, 1))
        wrapped = wrapped.where(wrapped < self.periods, 0)
        return wrapped.where(self.periods > 0, points).numpy(), self.periods.numpy()

    def neighbours(self, centres: Tensor, others: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        """Indices and distances (centres, k) of the `others` within reach of each centre.

        Rows with fewer than k are filled with index 0 at infinite distance.
        """
        from scipy.spatial import KDTree

        data, periods = self._searchable(others)
        tree, queries = KDTree(data, boxsize=periods), self._searchable(centres)[0]
        most = max(1, int(tree.query_ball_point(queries, reach, return_length=True).max()))
        _, found = tree.query(queries, list(range(1, most + 1)), distance_upper_bound=reach)
        indices = torch.from_numpy(found)
        absent = indices == len(others)
        indices = indices.masked_fill(absent, 0)
        distances = self.distance(centres.unsqueeze(1), others[indices])
        return indices, distances.masked_fill(absent | (distances > reach), torch.inf)


class _Sphere(Coordinates):
    def __init__(self, latitude: Array, longitude: Array, radius: float) -> None:
        north, east = as_tensor(latitude, "latitude"), as_tensor(longitude, "longitude")
        if north.shape != east.shape or (north.abs() > 90).any():
            raise ValueError("latitude must lie within ±90° and have the shape of longitude")
        super().__init__(torch.stack([north.flatten(), east.flatten()], -1), (None, 360.0))
        self.radius = radius

    def _in_space(self, points: Tensor) -> Tensor:
        north, east = points.deg2rad().unbind(-1)
        unit = torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)
        return self.radius * unit

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        chord = torch.linalg.vector_norm(self._in_space(first) - self._in_space(second), dim=-1)
        return 2 * self.radius * (chord / (2 * self.radius)).clamp(max=1).asin()

    def _searchable(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self._in_space(points).numpy(), np.zeros(3)
