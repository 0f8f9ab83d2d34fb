"""The layout of an MHD state, and what is built from the grid alone."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import as_count

VARIABLES = ("density", "vx", "vy", "bx", "by", "pressure")


@pure
class PlasmaGrid(nn.Module):
    """Six fields on a rectangle of equal cells; a state is (6, nx, ny), flattened.

    The builders return float64 or index tensors on the CPU, for a `System` to move.

    Args:
        cells: Number of cells in x and in y.
        extent: Size of the domain in x and in y. Its lower left corner is (0, 0).
        periodic: Whether x, and whether y, wraps around.

    Attributes:
        variables: The fields' names, in the state's order.
        spacing: Size of a cell in x and in y.
        field_shape: (6, nx, ny).
        size: n = 6 nx ny.
    """

    variables = VARIABLES

    def __init__(
        self, cells: Sequence[int], extent: Sequence[float], periodic: Sequence[bool]
    ) -> None:
        super().__init__()
        if not isinstance(cells, Sequence) or len(cells) != 2:
            raise ValueError(f"cells must be two counts, in x and in y, not {cells!r}")
        self.cells = tuple(as_count(count, "cells", 2) for count in cells)
        self.extent = _lengths(extent, "extent")
        self.periodic = tuple(periodic)
        self.spacing = (self.extent[0] / cells[0], self.extent[1] / cells[1])
        self.field_shape = (len(VARIABLES), *self.cells)
        self.size = math.prod(self.field_shape)

    @property
    def centres(self) -> Tensor:
        """x and y of every cell's centre, (2, nx, ny)."""
        return torch.stack(torch.meshgrid(self._axis(0), self._axis(1), indexing="ij"))

    @property
    def coordinates(self) -> Coordinates:
        """Where each state lies, for localization. A cell's six variables share its centre."""
        period = [
            size if wraps else None for size, wraps in zip(self.extent, self.periodic, strict=True)
        ]
        return Coordinates(self.centres.flatten(1).T.repeat(len(VARIABLES), 1), period=period)

    def fields(self, state: Tensor) -> Tensor:
        """View states as fields, without a copy.

        Args:
            state: (..., n).

        Returns:
            (..., 6, nx, ny): density, vx, vy, bx, by and pressure.
        """
        if state.shape[-1:] != (self.size,):
            raise ValueError(
                f"an MHD state on {self.cells[0]}×{self.cells[1]} cells has shape "
                f"(..., {self.size}), not {tuple(state.shape)}"
            )
        return state.unflatten(-1, self.field_shape)

    def divergence(self, state: Tensor) -> Tensor:
        """div B from the four cells around each inner corner: the form that `MHD` keeps.

        Args:
            state: (..., n).

        Returns:
            (..., nx − 1, ny − 1), in units of field per length.
        """
        bx, by = self.fields(state)[..., 3:5, :, :].unbind(-3)
        return self._derivative(bx, 0) + self._derivative(by, 1)

    def sensors(
        self, sites: Sequence[Sequence[float]] | Tensor, variables: Sequence[str] = VARIABLES
    ) -> Tensor:
        """The states that sensors at `sites` read, for `rk.Select`: those of the cell around each.

        Args:
            sites: Places (x, y) in the domain, (count, 2).
            variables: Names of the fields that each site measures.

        Returns:
            Indices (count × variables,), site by site.
        """
        places = self._places(sites)
        index = (places / places.new_tensor(self.spacing)).long()
        column, row = index.clamp(max=torch.tensor(self.cells) - 1).unbind(-1)
        return self._indices(column * self.cells[1] + row, variables)

    def lattice(self, columns: int, rows: int) -> Tensor:
        """Sites at the centres of equal rectangles that tile the domain.

        Args:
            columns: Number of sites along x, at most nx.
            rows: Number of sites along y, at most ny.

        Returns:
            Places (x, y), (columns × rows, 2).
        """
        if not (1 <= columns <= self.cells[0] and 1 <= rows <= self.cells[1]):
            raise ValueError(f"a lattice of {columns}×{rows} sites does not fit {self.cells} cells")
        return torch.cartesian_prod(self._axis(0, columns), self._axis(1, rows))

    def region(
        self,
        sites: Sequence[Sequence[float]] | Tensor,
        reach: Sequence[float],
        downstream: float = 0.0,
        variables: Sequence[str] = VARIABLES,
    ) -> Tensor:
        """The states in a box around each site, for scoring a part of the domain.

        Args:
            sites: Places (x, y) in the domain, (count, 2).
            reach: Half-widths of a box in x and in y.
            downstream: Length by which a box reaches further in x.
            variables: Names of the fields to include.

        Returns:
            Rising indices of the states whose cell's centre lies in any box.
        """
        reach_x, reach_y = _lengths(reach, "reach")
        x, y = (self.centres.flatten(1).T - self._places(sites).unsqueeze(1)).unbind(-1)
        inside = (x >= -reach_x) & (x <= reach_x + downstream) & (y.abs() <= reach_y)
        return self._indices(inside.any(0).nonzero().squeeze(-1), variables).sort().values

    def smooth_factor(
        self,
        rank: int,
        length: Sequence[float],
        *,
        density: float = 0.0,
        velocity: float = 0.0,
        field: float = 0.0,
        pressure: float = 0.0,
        seed: int = 0,
    ) -> Tensor:
        """Smooth random fields as a factor for `rk.LowRank`. Adding them leaves div B unchanged.

        The correlation is exp(−d²/2 length²); for B it is that of the potential whose curl B is.
        Standard deviations are root mean squares over the grid and the components.

        Args:
            rank: Number of fields drawn.
            length: Correlation lengths in x and in y.
            density: Standard deviation of the density.
            velocity: That of vx and vy.
            field: That of bx and by.
            pressure: That of the pressure.
            seed: Seed of the draw.

        Returns:
            The factor F, (rank, n), of the covariance FᵀF.
        """
        rank = as_count(rank, "rank")
        sizes = {"density": density, "velocity": velocity, "field": field, "pressure": pressure}
        for name, size in sizes.items():
            if not 0 <= size < math.inf:
                raise ValueError(f"{name} is a standard deviation and cannot be {size}")
        length_x, length_y = _lengths(length, "length")
        generator = torch.Generator().manual_seed(seed)
        white = torch.randn(rank, 5, *self.cells, generator=generator, dtype=torch.float64)
        corners = self._smoother(0, length_x) @ white @ self._smoother(1, length_y).T
        scalars = _midpoints(_midpoints(corners[:, :4], -1), -2)
        curl = self._curl(corners[:, 4], length_x)
        parts = scalars[:, :1], scalars[:, 1:3], curl, scalars[:, 3:]
        scaled = [
            part * (size / part.square().sum(0).mean().sqrt().clamp(min=1e-300))
            for part, size in zip(parts, sizes.values(), strict=True)
        ]
        return torch.cat(scaled, 1).flatten(1)

    def _curl(self, potential: Tensor, length_x: float) -> Tensor:
        """B (rank, 2, nx, ny) from a potential at the corners, correlated over `length_x`."""
        return torch.stack([self._derivative(potential, 1), -self._derivative(potential, 0)], 1)

    def _axis(self, axis: int, count: int | None = None) -> Tensor:
        count = count or self.cells[axis]
        return (torch.arange(count, dtype=torch.float64) + 0.5) * (self.extent[axis] / count)

    def _derivative(self, values: Tensor, axis: int) -> Tensor:
        """The derivative in the middle of each square of four neighbours."""
        return _midpoints(values.diff(dim=axis - 2), -1 - axis) / self.spacing[axis]

    def _smoother(self, axis: int, length: float) -> Tensor:
        """Maps white noise in the cells to unit variance on the faces, (cells + 1, cells)."""
        extent = self.extent[axis]
        faces = torch.linspace(0, extent, self.cells[axis] + 1, dtype=torch.float64)
        distance = faces.unsqueeze(-1) - self._axis(axis)
        if self.periodic[axis]:
            distance = (distance * (math.pi / extent)).sin() * (extent / math.pi)
        return (-2 * (distance / length).square()).softmax(-1).sqrt()

    def _places(self, sites: Sequence[Sequence[float]] | Tensor) -> Tensor:
        places = torch.as_tensor(sites, dtype=torch.float64, device="cpu")
        if places.ndim != 2 or places.shape[1] != 2:
            raise ValueError(f"sites must have shape (count, 2), not {tuple(places.shape)}")
        inside = ((places >= 0) & (places <= places.new_tensor(self.extent))).all(-1)
        if not inside.all():
            raise ValueError(
                f"site {places[~inside][0].tolist()} is outside the domain, "
                f"[0, {self.extent[0]}] × [0, {self.extent[1]}]"
            )
        return places

    def _indices(self, cells: Tensor, variables: Sequence[str]) -> Tensor:
        if not variables or not set(variables) <= set(VARIABLES):
            raise ValueError(f"variables must be a list drawn from {VARIABLES}, not {variables!r}")
        starts = torch.tensor([VARIABLES.index(name) for name in variables]) * math.prod(self.cells)
        return (cells.unsqueeze(-1) + starts).flatten()


def _midpoints(values: Tensor, dim: int) -> Tensor:
    return values.unfold(dim, 2, 1).mean(-1)


def _lengths(values: Sequence[float], name: str) -> tuple[float, float]:
    pair = isinstance(values, Sequence) and len(values) == 2
    if not pair or not all(0 < value < math.inf for value in values):
        raise ValueError(f"{name} must be two positive lengths, in x and in y, not {values!r}")
    return float(values[0]), float(values[1])
