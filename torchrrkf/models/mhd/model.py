"""The solar wind meeting a solid plate, with the magnetic field at the cells' centres."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrrkf.models.mhd.fluid import HALO, Numerics
from torchrrkf.models.mhd.scheme import advance
from torchrrkf.models.mhd.wind import SolarWind, extend, per_variable
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import Value


@pure
class MHD(SolarWind):
    """Ideal MHD with μ₀ = 1, by second-order Rusanov finite volumes: (..., n) -> (..., n).

    The state is density, vx, vy, bx, by and pressure on `cells`, n = 6 nx ny. The defaults are the
    space-weather example of Barrero, Bernstein and De Moor, with an obstacle of our own choosing.
    A member that breaks the CFL limit, or whose density is not positive, comes back as NaN.

    B lies at the cells' centres (Tóth 2000), and the obstacle is a solid plate. The field before
    it grows as the grid is refined, and bx has a checkerboard: prefer `StaggeredMHD`.

    Args:
        cells: Number of cells in x, along the wind, and in y.
        extent: Size of the domain in x and in y.
        time_step: Time that one call advances.
        substeps: Equal steps that a call is divided into.
        gamma: Ratio of specific heats; may be batched or learned.
        boundaries: In x and in y, "outflow" or "periodic". In x also "wind": inflow on the left,
            and outflow around the obstacle on the right.
        wind: The six variables of the quiet wind. They also set the size of tolerances.
        storm_speed: vx at the inflow during a storm; may be batched or learned.
        storm_field: by at the inflow during a storm; may be batched or learned.
        storm_period: Calls in one period of the square wave, whose second half is the storm.
            None keeps the wind quiet.
        obstacle: Width of the plate in the middle of the right boundary, as a fraction of it.
        divergence_damping: Diffusion number of div B, from 0 to 0.5.
    """

    damping: Tensor
    mirror: Tensor
    gap: Tensor

    def __init__(
        self,
        cells: Sequence[int] = (34, 54),
        extent: Sequence[float] = (0.2, 1.0),
        *,
        time_step: float = 1e-4,
        substeps: int = 1,
        gamma: Value = 5 / 3,
        boundaries: Sequence[str] = ("wind", "outflow"),
        wind: Sequence[float] = (1.0, 20.0, 0.0, 0.0, 1.0, 1.0),
        storm_speed: Value = 30.0,
        storm_field: Value = 1.5,
        storm_period: int | None = 100,
        obstacle: float = 0.1,
        divergence_damping: float = 0.2,
    ) -> None:
        super().__init__(
            cells,
            extent,
            time_step=time_step,
            substeps=substeps,
            gamma=gamma,
            boundaries=boundaries,
            wind=wind,
            storm_speed=storm_speed,
            storm_field=storm_field,
            storm_period=storm_period,
            obstacle=obstacle,
        )
        if not 0 <= divergence_damping <= 0.5:
            raise ValueError(
                f"divergence_damping is stable from 0 to 0.5, and cannot be {divergence_damping}"
            )
        plate = ((self._axis(1) / self.extent[1] - 0.5).abs() < obstacle / 2).double()
        if obstacle and boundaries[0] == "wind" and not plate.any():
            raise ValueError(f"an obstacle of {obstacle} covers none of the {cells[1]} cells in y")
        buffers = {
            "damping": divergence_damping * self._inner_corners(),
            # The plate stops the flow, and holds the tangential field at zero.
            "mirror": plate * per_variable([1, -1, 1, 1, -1, 1]),
            "gap": 1 - plate,
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def _substep(self, fields: Tensor, inflow: Tensor, numerics: Numerics) -> tuple[Tensor, Tensor]:
        return advance(self._pad(fields, inflow), numerics, self.damping.to(fields.dtype))

    def _pad(self, fields: Tensor, inflow: Tensor) -> Tensor:
        """Add the ghost cells, (..., 6, nx, ny) -> (..., 6, nx + 4, ny + 4)."""
        if self.boundaries[0] == "wind":
            last = fields[..., -HALO:, :].flip(-2)
            outflow = last[..., :1, :] * self.gap.to(fields.dtype)
            right = outflow.addcmul(last, self.mirror.to(fields.dtype))
            fields = torch.cat([inflow.expand_as(right), fields, right], -2)
        else:
            fields = extend(fields, -2, self.periodic[0])
        return extend(fields, -1, self.periodic[1])

    def _inner_corners(self) -> Tensor:
        """1 at the corners whose div B involves no made-up ghost cell, in the scheme's layout."""
        inner = torch.ones([count + 2 * HALO for count in self.cells], dtype=torch.float64)
        for axis, count in enumerate(self.cells):
            if not self.periodic[axis]:
                inner.select(axis, HALO - 1).zero_()
                inner.select(axis, HALO - 1 + count).zero_()
        margin = inner.shape[1] + 1
        return inner.flatten()[margin : -2 * margin]
