"""div B of a field on the cells' faces, and its removal."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrrkf.systems.modules import pure


@pure
class DivergenceCleaning(nn.Module):
    """The nearest field without divergence, in least squares (Brackbill and Barnes 1980).

    bx and by are (..., nx, ny), on each cell's upper face. The lowest face of an axis is the last
    one if it is "periodic", and holds `inflow` if it is "wind". On an "outflow" it is free, so the
    first cells along that axis have no divergence to measure.
    """

    modes_x: Tensor
    modes_y: Tensor
    inverse: Tensor

    def __init__(
        self,
        cells: Sequence[int],
        spacing: Sequence[float],
        boundaries: Sequence[str],
        inflow: float,
    ) -> None:
        super().__init__()
        self.spacing, self.boundaries, self.inflow = tuple(spacing), tuple(boundaries), inflow
        # Poisson's equation separates, so two small eigenproblems solve it exactly.
        squares = []
        for name, count, width, kind in zip("xy", cells, spacing, boundaries, strict=True):
            identity = torch.eye(count, dtype=torch.float64)
            derivative = _difference(identity, -2, kind, 0.0) / width
            values, modes = torch.linalg.eigh(derivative @ derivative.T)
            if kind == "periodic":
                values[0] = 0
            squares.append(values)
            self.register_buffer(f"modes_{name}", modes.contiguous(), persistent=False)
        laplacian = squares[0].unsqueeze(-1) + squares[1]
        inverse = torch.where(laplacian > 0, laplacian.reciprocal(), 0)
        self.register_buffer("inverse", inverse, persistent=False)

    def divergence(self, bx: Tensor, by: Tensor) -> Tensor:
        """The net flux out of each cell whose four faces are known, per area."""
        kind_x, kind_y = self.boundaries
        along_x = _difference(bx[..., int(kind_y == "outflow") :], -2, kind_x, self.inflow)
        along_y = _difference(by[..., int(kind_x == "outflow") :, :], -1, kind_y, 0.0)
        return along_x / self.spacing[0] + along_y / self.spacing[1]

    def forward(self, bx: Tensor, by: Tensor) -> tuple[Tensor, Tensor]:
        modes_x, modes_y = self.modes_x.to(bx.dtype), self.modes_y.to(bx.dtype)
        spectrum = modes_x.T @ (self.divergence(bx, by) @ modes_y)
        potential = modes_x @ (spectrum * self.inverse.to(bx.dtype)) @ modes_y.T
        free_x, free_y = (int(kind == "outflow") for kind in self.boundaries)
        potential = nn.functional.pad(potential, (free_y, 0, free_x, 0))
        return bx + self._gradient(potential, 0), by + self._gradient(potential, 1)

    def _gradient(self, potential: Tensor, axis: int) -> Tensor:
        """On the upper faces. The potential is zero beyond an open end."""
        first = potential.narrow(axis - 2, 0, 1)
        beyond = first if self.boundaries[axis] == "periodic" else torch.zeros_like(first)
        return potential.diff(dim=axis - 2, append=beyond) / self.spacing[axis]


def _difference(faces: Tensor, dim: int, kind: str, inflow: float) -> Tensor:
    if kind == "outflow":
        return faces.diff(dim=dim)
    last = faces.narrow(dim, -1, 1)
    return faces.diff(
        dim=dim, prepend=last if kind == "periodic" else torch.full_like(last, inflow)
    )
