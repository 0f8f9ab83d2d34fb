"""The root of a Gaussian correlation among the cells of one axis, or of one surface."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.grids import convolution
from torchrrkf.runtime.memory import require_memory
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.roots import Smoothing, SparseRows

_FEW, _MANY = 256, 2048  # cells whose correlation matrix is always, or never, factored


class CorrelatedCells(NamedTuple):
    """Cells that lie along one axis or two."""

    points: np.ndarray  # (cells, 1 or 2)
    period: float | None
    spherical: bool

    def correlation(self, first: np.ndarray | slice, length: Tensor) -> Tensor:
        """By the formula: of the cells `first` with all."""
        if self.spherical:
            space = Coordinates.spherical(self.points[:, 0], self.points[:, 1])
        else:
            space = Coordinates(self.points, self.period)
        distances = space.distance(space.points[first].unsqueeze(1), space.points)
        return (-((distances / length) ** 2) / 2).exp()

    def smoothing(self, length: Tensor, states: int) -> Smoothing:
        """Its root. A matrix of the cells is formed only if it is small beside the `states`."""
        count, axes = self.points.shape
        if length.isinf():
            ones = torch.ones(count, 1, dtype=torch.float64)
            return Smoothing(ones, ones.mT)
        if count <= _FEW or (count <= _MANY and count**2 <= 16 * states):
            correlation = self.correlation(slice(None), length)
            rows = linalg.semidefinite_rows(correlation, 1e-11, unique=True)
            rows = rows[rows.any(-1)]
            rows = rows / torch.linalg.vector_norm(rows, dim=0)
            return Smoothing(rows.mT, rows)
        needed = 80 * count * convolution.pairs_per_point(axes)
        require_memory(needed, f"a covariance on {count:,} places", "use a coarser grid")
        extent = np.ptp(self.points, axis=0).max()
        length = length.clamp(min=1e-8 * (convolution.EARTH_RADIUS if self.spherical else extent))
        if self.spherical:
            return _sparse(convolution.on_sphere(self.points, length), count)
        return _sparse(convolution.in_plane(self.points, self.period, length), count)

    @torch.no_grad()
    def error(self, smoothing: Smoothing, length: Tensor) -> float:
        """The largest miss of the formula, in a few cells' correlations with all."""
        count = len(self.points)
        chosen = np.unique(np.linspace(0, count - 1, 5).astype(int))
        found = torch.zeros(count, len(chosen), dtype=torch.float64)
        found[chosen, np.arange(len(chosen))] = 1
        for matrix in (smoothing.to_rows, smoothing.to_cells):
            found = matrix @ found if isinstance(matrix, Tensor) else matrix.times(found)
        return float((found.mT - self.correlation(chosen, length)).abs().max())


def _sparse(pairs: convolution.Pairs, count: int) -> Smoothing:
    """The pairs as a matrix in which each cell has unit variance."""
    _, nodes, uses = np.unique(pairs.nodes, return_inverse=True, return_counts=True)
    owners, values = torch.from_numpy(pairs.points), pairs.values

    def norms(chosen: Tensor | slice) -> Tensor:
        squares = values.new_zeros(count).index_add(0, owners[chosen], values[chosen].square())
        return linalg.sqrt_or_zero(squares)

    # The nodes that only one cell sees are worth a single one. Short lengths have many.
    shared = torch.from_numpy(uses[nodes] > 1)
    lonely, width = owners[~shared].unique(), int((uses > 1).sum())
    numbers = torch.from_numpy((np.cumsum(uses > 1) - 1)[nodes])
    cells = torch.cat([owners[shared], lonely])
    rows = torch.cat([numbers[shared], width + torch.arange(len(lonely))])
    entries = torch.cat([values[shared], norms(~shared)[lonely]]) / norms(slice(None))[cells]
    return Smoothing(
        _by_rows(cells, rows, entries, count), _by_rows(rows, cells, entries, width + len(lonely))
    )


def _by_rows(rows: Tensor, columns: Tensor, values: Tensor, height: int) -> SparseRows:
    order, counts = rows.argsort(stable=True), rows.bincount(minlength=height)
    kind = torch.int32 if len(order) < math.ldexp(1, 31) else torch.int64
    return SparseRows(columns[order].to(kind), (counts.cumsum(0) - counts).to(kind), values[order])
