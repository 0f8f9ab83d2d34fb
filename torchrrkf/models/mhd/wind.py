"""The wind, its storm and the stepping in time, for either MHD scheme."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrrkf.models.mhd.fluid import HALO, Numerics
from torchrrkf.models.mhd.grid import PlasmaGrid
from torchrrkf.systems.constraints import Bounds
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import POSITIVE, PerState, Setting, Value, as_count

# Both are fractions of the wind's own values, so that they follow the units.
PRESSURE_FLOOR = 1e-6
LIMITER_SMOOTHING = 1e-3


@pure
class SolarWind(PlasmaGrid):
    """What `MHD` and `StaggeredMHD` share. They add the scheme and the obstacle."""

    quiet: Tensor
    lower: Tensor
    smoothing: Tensor
    stormy: Tensor

    def __init__(
        self,
        cells: Sequence[int],
        extent: Sequence[float],
        *,
        time_step: float,
        substeps: int,
        gamma: Value,
        boundaries: Sequence[str],
        wind: Sequence[float],
        storm_speed: Value,
        storm_field: Value,
        storm_period: int | None,
        obstacle: float,
    ) -> None:
        _check_boundaries(boundaries)
        super().__init__(cells, extent, [kind == "periodic" for kind in boundaries])
        _check_flow(wind, storm_period, obstacle)
        _check_stepping(time_step, substeps)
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
        buffers = {
            "quiet": per_variable(self.wind),
            "lower": per_variable([-math.inf] * 5 + [PRESSURE_FLOOR * pressure]),
            "smoothing": LIMITER_SMOOTHING
            * per_variable([density, sound, sound, field, field, pressure]).squeeze(-1),
            "stormy": torch.eye(6, dtype=torch.float64)[[1, 4], :, None, None],
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, state: Tensor, *, step: Tensor | int = 0) -> Tensor:
        """Advance states by `time_step`.

        Args:
            state: (..., n), whose leading axes broadcast with those of batched settings.
            step: Calls so far, a scalar. It times the storm.

        Returns:
            (..., n). A member that broke the CFL limit or lost its density is all NaN.
        """
        return self._advance(state, step)[0]

    def courant_number(self, state: Tensor, *, step: Tensor | int = 0) -> Tensor:
        """The cells that the fastest wave crosses in the first substep, in x plus in y.

        Args:
            state: (..., n).
            step: Calls so far, which decides whether the inflow is stormy.

        Returns:
            The largest number on the grid, (...). Above 1 a member fails.
        """
        return self._advance(state, step)[1]

    def _advance(self, state: Tensor, step: Tensor | int) -> tuple[Tensor, Tensor]:
        if not state.is_floating_point():
            raise TypeError(f"an MHD state must be floating point, not {state.dtype}")
        gamma, inflow = self.gamma(state).unsqueeze(-1), self._inflow(state, step)
        fields = self._admit(self.fields(state))
        batch = torch.broadcast_shapes(state.shape[:-1], gamma.shape[:-1], inflow.shape[:-3])
        lower = self.lower.to(state.dtype)
        fields = fields.clamp(min=lower).expand(*batch, *self.field_shape)
        interval = self.time_step / self.substeps
        numerics = Numerics(
            (interval / self.spacing[0], interval / self.spacing[1]),
            gamma,
            self.smoothing.to(state.dtype),
        )
        courants = []
        for _ in range(self.substeps):
            fields, courant = self._substep(fields, inflow, numerics)
            thinnest = fields.detach()[..., 0, :, :].amin((-2, -1))
            # A bound of NaN makes the whole member NaN, in the pass that floors the pressure.
            valid = ((courant <= 1) & (thinnest > 0))[..., None, None, None]
            fields = fields.clamp(min=torch.where(valid, lower, math.nan))
            courants.append(courant)
        return fields.flatten(-3), courants[0]

    def _admit(self, fields: Tensor) -> Tensor:
        """What a scheme does to the fields that it is given, once in a call."""
        return fields

    def _substep(self, fields: Tensor, inflow: Tensor, numerics: Numerics) -> tuple[Tensor, Tensor]:
        """The fields (..., 6, nx, ny) one substep later, and its Courant number (...)."""
        raise NotImplementedError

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

    @property
    def scale(self) -> Tensor:
        """A typical size per state, (n,). That of pressure is the wind's, thermal plus ram."""
        density, vx, vy, bx, by, pressure = self.wind
        speed = max(math.hypot(vx, vy), math.sqrt(pressure / density))
        field = max(math.hypot(bx, by), math.sqrt(pressure))
        ram = density * (vx**2 + vy**2)
        return self._uniform([density, speed, speed, field, field, pressure + ram])

    def initial_state(self, spin_up: int = 0) -> Tensor:
        """The quiet wind everywhere, or the flow that has formed from it.

        Args:
            spin_up: Calls without a storm, in which the bow shock forms.

        Returns:
            A state (n,) in float64, or (*batch, n) after a spin-up with batched settings.
        """
        state = self._uniform(self.wind).to(self.quiet.device)
        with torch.no_grad():
            for _ in range(as_count(spin_up, "spin_up", 0)):
                state = self(state, step=0)
        if state.isnan().any():
            raise ValueError("the spin-up broke the CFL limit: lower time_step or raise substeps")
        return state

    def constraint(self, fraction: float = 0.1) -> Bounds:
        """Bounds that keep an analysis from making density or pressure negative.

        Args:
            fraction: The least density and pressure, as a fraction of the quiet wind's.

        Returns:
            A filter's `constraint`. It leaves the velocity and the field alone.
        """
        if not 0 < fraction < math.inf:
            raise ValueError(f"fraction must be positive, not {fraction}")
        density, *_, pressure = self.wind
        unbounded = [torch.finfo(torch.float32).min] * 4
        return Bounds(
            PerState(self._uniform([fraction * density, *unbounded, fraction * pressure]))
        )

    def _uniform(self, values: Sequence[float]) -> Tensor:
        return per_variable(values).expand(self.field_shape).flatten()


def per_variable(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64).view(6, 1, 1)


def extend(fields: Tensor, dim: int, periodic: bool) -> Tensor:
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


def _check_stepping(time_step: float, substeps: int) -> None:
    if not 0 < time_step < math.inf:
        raise ValueError(f"time_step must be positive, not {time_step}")
    as_count(substeps, "substeps")
