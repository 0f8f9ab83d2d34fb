"""The solar wind meeting an absorbing obstacle, with the magnetic field on the cells' faces."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrrkf.models.mhd.fluid import HALO, Numerics
from torchrrkf.models.mhd.projection import DivergenceCleaning
from torchrrkf.models.mhd.transport import advance
from torchrrkf.models.mhd.wind import SolarWind, extend
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import Value


@pure
class StaggeredMHD(SolarWind):
    """Ideal MHD with μ₀ = 1, by upwind constrained transport: (..., n) -> (..., n).

    The state is density, vx, vy, bx, by and pressure on `cells`, n = 6 nx ny. bx lies on each
    cell's right face and by on its upper face (Evans and Hawley 1988; Londrillo and Del Zanna
    2004), and div B stays at round-off. The defaults are the space-weather example of Barrero,
    Bernstein and De Moor, with an obstacle of our own choosing. A member that breaks the CFL
    limit, or whose density is not positive, comes back as NaN.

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
        obstacle: Fraction of the right boundary, around its middle, through which the gas must
            leave slower than the quiet wind. The limit on its speed is a parabola in y.
        absorption: That limit in the middle, as a fraction of the quiet wind's vx. A steady field
            there is the wind's by over `absorption`; at 0 there is no steady field.
        project: Whether each call first removes any div B that an analysis or noise has put in.
            Without this, div B keeps the value that it has.
    """

    speed_limit: Tensor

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
        obstacle: float = 0.5,
        absorption: float = 0.1,
        project: bool = True,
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
        if not 0 <= absorption <= 1:
            raise ValueError(
                f"absorption is a fraction of the wind's speed, from 0 to 1, not {absorption}"
            )
        if self.boundaries[0] == "wind" and self.wind[1] <= 0:
            raise ValueError(f"the wind enters on the left, so its vx cannot be {self.wind[1]}")
        if self.boundaries[0] == "wind" and 0 < obstacle * self.cells[1] < 2:
            raise ValueError(
                f"an obstacle of {obstacle} covers fewer than two of the {self.cells[1]} cells in y"
            )
        self.absorption, self.project = absorption, project
        self.projection = DivergenceCleaning(
            self.cells, self.spacing, self.boundaries, self.wind[3]
        )
        # A parabola has no edge, at which the flow would be singular.
        offset = (2 * self._axis(1) / self.extent[1] - 1) / (obstacle or 1)
        limit = self.wind[1] * (absorption + (1 - absorption) * offset.square())
        limit = limit if obstacle else torch.full_like(limit, math.inf)
        self.register_buffer("speed_limit", limit, persistent=False)

    def centred(self, state: Tensor) -> Tensor:
        """The fields with B averaged from the faces to the cells' centres, as for a plot.

        Args:
            state: (..., n).

        Returns:
            (..., 6, nx, ny), in the order of `variables`. This is not a state.
        """
        fields = self.fields(state)
        return _at_centres(fields, *self._all_faces(fields))

    def divergence(self, state: Tensor) -> Tensor:
        """div B as the net flux out of each cell, per area: the form that the scheme keeps.

        Args:
            state: (..., n). At the inflow, bx is taken to be the wind's.

        Returns:
            (..., nx, ny), less the first cells along an "outflow" axis. Their outer face is not
            in the state, and is whatever makes their div B zero.
        """
        return self.projection.divergence(*self.fields(state)[..., 3:5, :, :].unbind(-3))

    def remove_divergence(self, state: Tensor) -> Tensor:
        """The nearest states, in least squares, without div B (Brackbill and Barnes 1980).

        Args:
            state: (..., n), such as a localized filter's analysis.

        Returns:
            (..., n), changed only in bx and by.
        """
        return self._projected(self.fields(state)).flatten(-3)

    def _projected(self, fields: Tensor) -> Tensor:
        *flow, bx, by, pressure = fields.unbind(-3)
        return torch.stack([*flow, *self.projection(bx, by), pressure], -3)

    def _curl(self, potential: Tensor, length_x: float) -> Tensor:
        if self.boundaries[0] == "wind":
            # bx at the inflow is known, so the potential is conditioned on being zero there.
            x = torch.arange(self.cells[0] + 1, dtype=torch.float64) * self.spacing[0]
            correlation = (-0.5 * (x / length_x).square()).exp().unsqueeze(-1)
            potential = potential - correlation * potential[:, :1]
        bx = potential[:, 1:].diff(dim=-1) / self.spacing[1]
        return torch.stack([bx, -potential[..., 1:].diff(dim=-2) / self.spacing[0]], 1)

    def _admit(self, fields: Tensor) -> Tensor:
        return self._projected(fields) if self.project else fields

    def _substep(self, fields: Tensor, inflow: Tensor, numerics: Numerics) -> tuple[Tensor, Tensor]:
        bx, by = self._all_faces(fields)
        cells = _at_centres(fields, bx, by)
        windy = self.boundaries[0] == "wind"
        if windy:
            beyond = self._downstream(cells[..., -1:, :], numerics)
            upstream = inflow.expand_as(beyond)
            cells = torch.cat([*[upstream] * HALO, cells, *[beyond] * HALO], -2)
            last = by[..., -1:, :]
            by = torch.cat([*[inflow[..., 4, :, :].expand_as(last)] * HALO, by, *[last] * HALO], -2)
        else:
            cells, by = (extend(values, -2, self.periodic[0]) for values in (cells, by))
        cells, bx = (extend(values, -1, self.periodic[1]) for values in (cells, bx))
        # No interior cell reads the faces that these copies stand for.
        faces = (
            torch.cat([bx[..., : HALO - 1, :], bx, bx[..., -HALO:, :]], -2),
            torch.cat([by[..., : HALO - 1], by, by[..., -HALO:]], -1),
        )
        return advance(cells, faces, numerics, inflow=windy)

    def _downstream(self, last: Tensor, numerics: Numerics) -> Tensor:
        """The ghost cells on the right: copies of the `last`, with vx mirrored about its goal.

        A flow slower than its fastest wave needs one condition from outside. Beside the obstacle
        it is that of an exit into empty space, which the gas leaves at the speed of that wave.
        """
        density, vx, vy, bx, by, pressure = last.unbind(-3)
        stiffness = numerics.gamma.unsqueeze(-1) * pressure + bx * bx + by * by
        sonic = (stiffness / density).sqrt().clamp(max=self.wind[1])
        goal = vx.maximum(sonic).minimum(self.speed_limit.to(vx.dtype))
        return torch.stack([density, 2 * goal - vx, vy, bx, by, pressure], -3)

    def _all_faces(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """bx (..., nx + 1, ny) and by (..., nx, ny + 1). Faces not in the state have div B = 0."""
        bx, by = fields[..., 3, :, :], fields[..., 4, :, :]
        aspect = self.spacing[0] / self.spacing[1]
        if self.boundaries[0] == "outflow":
            first = by[..., :1, :]
            below = first[..., -1:] if self.periodic[1] else first[..., :1]
            left = bx[..., :1, :] + aspect * first.diff(dim=-1, prepend=below)
        else:
            left = bx[..., -1:, :]
            left = left if self.periodic[0] else torch.full_like(left, self.wind[3])
        bx = torch.cat([left, bx], -2)
        if self.periodic[1]:
            return bx, torch.cat([by[..., -1:], by], -1)
        return bx, torch.cat([by[..., :1] + bx[..., :1].diff(dim=-2) / aspect, by], -1)


def _at_centres(fields: Tensor, bx: Tensor, by: Tensor) -> Tensor:
    *flow, _, _, pressure = fields.unbind(-3)
    field = (bx[..., 1:, :] + bx[..., :-1, :]) / 2, (by[..., 1:] + by[..., :-1]) / 2
    return torch.stack([*flow, *field, pressure], -3)
