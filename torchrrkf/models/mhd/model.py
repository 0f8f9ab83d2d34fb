"""The solar wind meeting an obstacle, in two-dimensional ideal MHD."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrrkf.models.mhd.grid import PlasmaGrid
from torchrrkf.models.mhd.scheme import HALO, Numerics, advance
from torchrrkf.systems.constraints import Bounds
from torchrrkf.systems.settings import POSITIVE, PerState, Setting, Value, as_count

# Both are fractions of the wind's own values, so that they follow the units.
PRESSURE_FLOOR = 1e-6
LIMITER_SMOOTHING = 1e-3


class MHD(PlasmaGrid):
    """Ideal MHD with μ₀ = 1, by second-order Rusanov finite volumes: (..., n) -> (..., n).

    The state is density, vx, vy, bx, by and pressure on `cells`, n = 6 nx ny. The defaults are the
    space-weather example of Barrero, Bernstein and De Moor, with an obstacle of our own choosing.
    A member that breaks the CFL limit, or whose density is not positive, comes back as NaN.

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

    quiet: Tensor
    lower: Tensor
    smoothing: Tensor
    damping: Tensor
    mirror: Tensor
    gap: Tensor
    stormy: Tensor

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
        _check_boundaries(boundaries)
        super().__init__(cells, extent, [kind == "periodic" for kind in boundaries])
        _check_flow(wind, storm_period, obstacle)
        _check_stepping(time_step, substeps, divergence_damping)
        self.time_step, self.substeps, self.storm_period = time_step, substeps, storm_period
        self.boundaries = tuple(boundaries)
        self.wind = tuple(float(value) for value in wind)
        self.gamma = Setting(gamma, "gamma", domain=POSITIVE)
        self.storm_speed = Setting(storm_speed, "storm_speed")
        self.storm_field = Setting(storm_field, "storm_field")
        if (self.gamma(self.centres) <= 1).any():
            raise ValueError("gamma, the ratio of specific heats, must be above 1")

        density, *_, pressure = self.wind
        sound, field = math.sqrt(pressure / density), math.sqrt(pressure)
        plate = ((self._axis(1) / self.extent[1] - 0.5).abs() < obstacle / 2).double()
        if obstacle and boundaries[0] == "wind" and not plate.any():
            raise ValueError(f"an obstacle of {obstacle} covers none of the {cells[1]} cells in y")
        buffers = {
            "quiet": _per_variable(self.wind),
            "lower": _per_variable([-math.inf] * 5 + [PRESSURE_FLOOR * pressure]),
            "smoothing": LIMITER_SMOOTHING
            * _per_variable([density, sound, sound, field, field, pressure]).squeeze(-1),
            "damping": divergence_damping * self._inner_corners(),
            # The plate stops the flow but lets field lines through. In two dimensions they cannot
            # slip round a conductor, and would pile up for ever.
            "mirror": plate * _per_variable([1, -1, 1, 1, -1, 1]),
            "gap": 1 - plate,
            "stormy": torch.eye(6, dtype=torch.float64)[[1, 4], :, None, None],
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, state: Tensor, *, step: Tensor | int = 0) -> Tensor:
        """Advance by `time_step`. `step` counts the calls so far, and times the storm."""
        return self._advance(state, step)[0]

    def courant_number(self, state: Tensor, *, step: Tensor | int = 0) -> Tensor:
        """The Courant number (...) of the first substep from `state`; above 1 a member fails."""
        return self._advance(state, step)[1]

    def _advance(self, state: Tensor, step: Tensor | int) -> tuple[Tensor, Tensor]:
        if not state.is_floating_point():
            raise TypeError(f"an MHD state must be floating point, not {state.dtype}")
        gamma, inflow = self.gamma(state).unsqueeze(-1), self._inflow(state, step)
        fields = self.fields(state)
        batch = torch.broadcast_shapes(state.shape[:-1], gamma.shape[:-1], inflow.shape[:-3])
        lower = self.lower.to(state.dtype)
        fields = fields.clamp(min=lower).expand(*batch, *self.field_shape)
        interval = self.time_step / self.substeps
        numerics = Numerics(
            (interval / self.spacing[0], interval / self.spacing[1]),
            gamma,
            self.smoothing.to(state.dtype),
            self.damping.to(state.dtype),
        )
        courants = []
        for _ in range(self.substeps):
            fields, courant = advance(self._pad(fields, inflow), numerics)
            thinnest = fields.detach()[..., 0, :, :].amin((-2, -1))
            # A bound of NaN makes the whole member NaN, in the pass that floors the pressure.
            valid = ((courant <= 1) & (thinnest > 0))[..., None, None, None]
            fields = fields.clamp(min=torch.where(valid, lower, math.nan))
            courants.append(courant)
        return fields.flatten(-3), courants[0]

    def _inflow(self, like: Tensor, step: Tensor | int) -> Tensor:
        """The fields upstream, (*batch, 6, 1, 1)."""
        quiet = self.quiet.to(like.dtype)
        if self.storm_period is None or self.boundaries[0] != "wind":
            return quiet
        speed_axis, field_axis = self.stormy.to(like.dtype)
        faster = (self.storm_speed(like) - self.wind[1])[..., None, None, None]
        stronger = (self.storm_field(like) - self.wind[4])[..., None, None, None]
        raging = 2 * (step % self.storm_period) >= self.storm_period
        return quiet + (faster * speed_axis + stronger * field_axis) * raging

    def _pad(self, fields: Tensor, inflow: Tensor) -> Tensor:
        """Add the ghost cells, (..., 6, nx, ny) -> (..., 6, nx + 4, ny + 4)."""
        if self.boundaries[0] == "wind":
            last = fields[..., -HALO:, :].flip(-2)
            outflow = last[..., :1, :] * self.gap.to(fields.dtype)
            right = outflow.addcmul(last, self.mirror.to(fields.dtype))
            fields = torch.cat([inflow.expand_as(right), fields, right], -2)
        else:
            fields = _extend(fields, -2, self.periodic[0])
        return _extend(fields, -1, self.periodic[1])

    def _inner_corners(self) -> Tensor:
        """1 at the corners whose div B involves no made-up ghost cell, in the scheme's layout."""
        inner = torch.ones([count + 2 * HALO for count in self.cells], dtype=torch.float64)
        for axis, count in enumerate(self.cells):
            if not self.periodic[axis]:
                inner.select(axis, HALO - 1).zero_()
                inner.select(axis, HALO - 1 + count).zero_()
        margin = inner.shape[1] + 1
        return inner.flatten()[margin : -2 * margin]

    @property
    def scale(self) -> Tensor:
        """A typical size per state, (n,). That of pressure is the wind's, thermal plus ram."""
        density, vx, vy, bx, by, pressure = self.wind
        speed = max(math.hypot(vx, vy), math.sqrt(pressure / density))
        field = max(math.hypot(bx, by), math.sqrt(pressure))
        ram = density * (vx**2 + vy**2)
        return self._uniform([density, speed, speed, field, field, pressure + ram])

    def initial_state(self, spin_up: int = 0) -> Tensor:
        """The wind everywhere, (n,), after `spin_up` quiet calls in which the bow shock forms."""
        state = self._uniform(self.wind).to(self.quiet.device)
        with torch.no_grad():
            for _ in range(as_count(spin_up, "spin_up", 0)):
                state = self(state, step=0)
        if state.isnan().any():
            raise ValueError("the spin-up broke the CFL limit: lower time_step or raise substeps")
        return state

    def constraint(self, fraction: float = 0.1) -> Bounds:
        """For a filter's `constraint`: density and pressure stay above `fraction` of the wind's."""
        if not 0 < fraction < math.inf:
            raise ValueError(f"fraction must be positive, not {fraction}")
        density, *_, pressure = self.wind
        unbounded = [torch.finfo(torch.float32).min] * 4
        return Bounds(
            PerState(self._uniform([fraction * density, *unbounded, fraction * pressure]))
        )

    def _uniform(self, values: Sequence[float]) -> Tensor:
        return _per_variable(values).expand(self.field_shape).flatten()


def _per_variable(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64).view(6, 1, 1)


def _extend(fields: Tensor, dim: int, periodic: bool) -> Tensor:
    """Ghost cells along one axis: the far side's cells, or copies of the last."""
    if periodic:
        return torch.cat(
            [fields.narrow(dim, -HALO, HALO), fields, fields.narrow(dim, 0, HALO)], dim
        )
    first, last = fields.narrow(dim, 0, 1), fields.narrow(dim, -1, 1)
    return torch.cat([*[first] * HALO, fields, *[last] * HALO], dim)


def _check_boundaries(boundaries: Sequence[str]) -> None:
    kinds = ("outflow", "periodic")
    if len(boundaries) != 2 or boundaries[0] not in ("wind", *kinds) or boundaries[1] not in kinds:
        raise ValueError(
            "boundaries must be 'wind', 'outflow' or 'periodic' in x, then 'outflow' or "
            f"'periodic' in y, not {boundaries!r}"
        )


def _check_flow(wind: Sequence[float], storm_period: int | None, obstacle: float) -> None:
    if len(wind) != 6 or not all(map(math.isfinite, wind)) or min(wind[0], wind[5]) <= 0:
        raise ValueError(
            "wind must be six finite numbers (density, vx, vy, bx, by, pressure) with positive "
            f"density and pressure, not {wind!r}"
        )
    if storm_period is not None:
        as_count(storm_period, "storm_period", 2)
    if not 0 <= obstacle <= 1:
        raise ValueError(f"obstacle is a fraction of the boundary, from 0 to 1, not {obstacle}")


def _check_stepping(time_step: float, substeps: int, divergence_damping: float) -> None:
    if not 0 < time_step < math.inf:
        raise ValueError(f"time_step must be positive, not {time_step}")
    as_count(substeps, "substeps")
    if not 0 <= divergence_damping <= 0.5:
        raise ValueError(
            f"divergence_damping is stable from 0 to 0.5, and cannot be {divergence_damping}"
        )
