"""The grid as users meet it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrrkf.grids import labelled
from torchrrkf.grids.axes import as_array
from torchrrkf.grids.covariance import Smooth
from torchrrkf.grids.datasets import as_dataset
from torchrrkf.grids.geometry import Geometry
from torchrrkf.grids.layout import FieldModel, Layout, field_model
from torchrrkf.grids.sensors import Footprints, Sensors, TrainedSensors, footprints
from torchrrkf.runtime.memory import require_memory
from torchrrkf.systems.coordinates import Coordinates, Placement
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Array, Value, as_tensor
from torchrrkf.warnings import QualityControlWarning, warn


class Grid:
    """Fields on a grid, and what a `System` needs to work on them.

    A field is (..., variables, *shape), or (..., *shape) without `variables`. The state holds one
    variable after another, each over the unmasked cells in C order.

    Args:
        axes: The values of each axis by name, rising or falling, evenly spaced or not. Axes named
            `lat` and `lon` lie on the Earth: distances are in km, longitudes in either convention,
            and a full circle wraps.
        variables: The names of the fields.
        period: For each axis that wraps around, the length after which it does.
        mask: True where a cell is in the state. It has the grid's shape or its last axes, or is
            (variables, *shape) if the variables differ.
        vertical: The axis that has its own half-width and length. By default it is the one with a
            name such as `z` or `depth`, or else the third beside `lat` and `lon` or `y` and `x`.
        name: What the one field of a grid without `variables` is called.

    Attributes:
        size: The number of states.
        shape: The lengths of the axes, whose names are `dims`.
        axes: The coordinates by name, in the order of the columns of places.
        names: `variables`, or else `name` alone.
    """

    def __init__(
        self,
        axes: Mapping[str, Array],
        variables: Sequence[str] | None = None,
        period: Mapping[str, float] | None = None,
        mask: Any = None,
        *,
        vertical: str | None = None,
        name: str = "state",
    ) -> None:
        geometry = Geometry.of_axes(axes, period, vertical)
        names = _checked_names(variables, geometry)
        cells = math.prod(geometry.shape) * len(names or [name])
        require_memory(8 * cells, f"one state on a grid of {cells:,} cells", "use a coarser grid")
        kept = _checked_mask(mask, geometry, names)
        self._set_up(labelled.GridDescription(geometry, names, kept, name, {}, {}))

    def _set_up(self, description: labelled.GridDescription) -> None:
        self._description, self.geometry = description, description.geometry
        self.variables, self.mask = description.variables, description.mask
        self.names = self.variables or [description.name]
        self.axes, self.vertical = self.geometry.axes, self.geometry.vertical
        self.dims, self.shape = self.geometry.dims, self.geometry.shape
        if not self.mask.any():
            raise ValueError("the mask leaves no cell in the state; it is True where a cell is in")
        whole = (len(self.variables), *self.shape) if self.variables else self.shape
        kept = np.broadcast_to(self.mask, whole)
        self._layout, self._kept = Layout(kept), kept.reshape(-1, math.prod(self.shape))
        self.size = self._layout.size

    @classmethod
    def from_xarray(
        cls,
        data: Any,
        variables: Sequence[str] | None = None,
        *,
        dims: Sequence[str] | None = None,
        period: Mapping[str, float] | None = None,
        vertical: str | None = None,
    ) -> Grid:
        """The grid of a `DataArray`, or of a `Dataset`, whose fields become the variables.

        A cell is masked where a variable is NaN at all times and in all members. Latitude and
        longitude (or `y` and `x`) may be axes, two-dimensional, or along one list of points.
        Sensors do not read cells that a mask in `data`, such as `mask_rho`, marks as land.

        Args:
            data: Its names, units and coordinates come back in `to_xarray`.
            variables: Which to take; by default the floating-point ones with the most axes.
            dims: The axes of space; by default all but those of time and members.
            period: As for `Grid`.
            vertical: As for `Grid`.
        """
        grid, found = cls.__new__(cls), labelled.describe(data, variables, dims, period, vertical)
        if found.variables and (found.mask == found.mask[0]).all():
            found = found._replace(mask=found.mask[0])
        grid._set_up(found)
        return grid

    @cached_property
    def coordinates(self) -> Coordinates:
        """Where each state is. On a sphere the columns are latitude, longitude and the level."""
        return self.geometry.coordinates(np.nonzero(self._kept)[1])

    def flatten(self, fields: Any) -> Tensor:
        """States (..., size) from `fields`: a tensor, an array or an xarray object."""
        if labelled.is_labelled(fields):
            fields = labelled.values_of(fields, self.geometry, self.variables)
        return self._layout.flatten(as_tensor(fields, "fields"), "fields")

    def unflatten(self, states: Array, fill: float = math.nan) -> Tensor:
        """Fields from `states` (..., size), with `fill` in the masked cells."""
        return self._layout.unflatten(as_tensor(states, "states"), fill)

    def model(self, f: Model) -> FieldModel:
        """Dynamics for a `System`, which carry the grid's coordinates.

        Args:
            f: A function or module from fields to fields, or a `NumPyModel` of a function that
                takes one member's fields. If it refuses the leading axes (members, *batch), as
                `Conv2d` does, it gets them as one. Masked cells read 0, and what it writes there is
                dropped. It gets `inputs` and `step` if it declares them as keyword-only.
        """
        model = field_model(f, self._layout, self.coordinates)
        model.grid = self
        return model

    def sensors(self, places: Array, variable: str | Sequence[Any] | None = None) -> Sensors:
        """An observation operator that interpolates multilinearly, and carries its places.

        Masked corners are left out, and the other weights rescaled to sum to 1. A sensor outside
        the grid, or with no weight on an unmasked corner, counts as missing, with one warning.

        Args:
            places: (p, axes), or (T, p, axes) for sensors that move, with NaN where there is none.
                The columns follow `axes`. If they require a gradient they get one, through the
                interpolation but not the localization, and the sensors follow their changes.
            variable: The name of what they measure, or one for each sensor, (p,) or (T, p).

        Returns:
            A module from states (..., size) to H(x) (..., p), which takes `step=` if the
            sensors move. A missing sensor reads 0, and is False in `.exists`.
        """
        points, axes = as_array(places, "places"), len(self.axes)
        points = points[:, None] if points.ndim == axes == 1 else points
        if points.ndim not in (2, 3) or points.shape[-1] != axes or not points.size:
            raise ValueError(
                f"places has shape {points.shape}, but must be (p, {axes}) or (T, p, {axes}), with "
                f"the columns {', '.join(self.axes)}"
            )
        if np.isinf(points).any():
            raise ValueError("places holds an infinite value; mark a missing sensor with NaN")
        found = self.footprints(points, variable)
        if lost := int(found.outside.sum() + found.on_land.sum()):
            warn(
                f"{lost} of {lost + found.usable.sum()} sensors count as missing: "
                f"{found.outside.sum()} outside the grid and {found.on_land.sum()} on land "
                f"(the columns of places are {', '.join(self.axes)})",
                QualityControlWarning,
            )
        sensors = Sensors(points, found, self._placement(points, found))
        if isinstance(places, Tensor) and places.requires_grad:
            sensors = TrainedSensors(places, partial(self._located, variable))
        sensors.grid = self
        return sensors

    def _placement(self, points: np.ndarray, found: Footprints) -> Placement:
        ordered = points[..., [list(self.axes).index(name) for name in self.geometry.columns]]
        sites = torch.from_numpy(np.where(found.usable[..., None], ordered, np.nan))
        return Placement(self.coordinates, sites)

    def _located(self, variable: Any, points: np.ndarray) -> tuple[Footprints, Placement]:
        found = self.footprints(points, variable)
        return found, self._placement(points, found)

    def footprints(self, places: np.ndarray, variable: Any = None) -> Footprints:
        """What `sensors` reads at `places` (..., axes), and which lie `outside` or `on_land`."""
        names = self.names
        if variable is None and len(names) > 1:
            raise ValueError(f"say which variable the sensors measure: {', '.join(names)}")
        given = np.asarray(names[0] if variable is None else variable).astype(str)
        if given.shape not in ((), places.shape[-2:-1], places.shape[:-1]):
            raise ValueError(
                f"variable has shape {given.shape}, but there are {places.shape[-2]} sensors"
            )
        matches = given[..., None] == np.array(names)
        unknown = ~matches.any(-1) & ~np.isnan(places).any(-1)
        if unknown.any():
            wrong = str(np.broadcast_to(given, unknown.shape)[unknown][0])
            has = f"only {', '.join(names)}" if self.variables else "and names none"
            raise ValueError(f"the grid has no variable {wrong!r}, {has}")
        land = self._description.land
        return footprints(self.geometry, self._kept, places, matches.argmax(-1), land)

    def covariance(self, std: Value, length: Value, *, vertical: Value | None = None) -> Smooth:
        """std² exp(−d²/2 length²), for a prior, a process noise or a background.

        It is an operator, never an n×n matrix: call it on vectors (..., n) to multiply them. The
        variables are independent, and distances go straight across land. Correlations are right to
        2e-4, unless the length reaches round a period or the globe. Each argument may be `Learned`.

        Args:
            std: A number, or one for each variable (..., variables).
            length: In the unit of the axes, or in km on a sphere.
            vertical: The length along the vertical axis. Without it, a flat grid has one length
                for all axes, and on a sphere each column moves as one.
        """
        return Smooth(self.geometry, self._kept, self.variables is not None, std, length, vertical)

    def to_xarray(self, estimate: Any, time: Any = None, *, parameters: Iterable[str] = ()) -> Any:
        """A CF `Dataset` with `NAME` and `NAME_std` for each variable, and NaN where masked.

        Args:
            estimate: A filter's result, whose batch axes become `experiment`; or bare states, (n,)
                or (..., T, n), which give no `NAME_std`.
            time: A date or a number for each step.
            parameters: For a system from `augment`, the names that it was given, in their order.
                Each becomes a variable without the grid's axes.
        """
        if hasattr(estimate, "records"):
            mean, variance = estimate.mean, estimate.records.get("variance")
            timed = mean.ndim > estimate.log_likelihood.ndim + 1
        else:
            mean, variance = as_tensor(estimate, "estimate"), None
            timed = mean.ndim > 1

        names = [parameters] if isinstance(parameters, str) else list(parameters)
        if mean.shape[-1:] != (self.size + len(names),):
            raise ValueError(
                f"the states have shape {tuple(mean.shape)}, but the grid has {self.size} states, "
                f"and {len(names)} are named in `parameters`, which is for the result of `augment`"
            )

        def fields(states: Tensor) -> np.ndarray:
            values = self.unflatten(states[..., : self.size].detach().cpu()).numpy()
            return values.reshape(*states.shape[:-1], -1, *self.shape)

        std = None if variance is None else fields(variance.sqrt())
        dataset = as_dataset(self._description, fields(mean), std, timed, time)
        parts = {"": mean} if variance is None else {"": mean, "_std": variance.sqrt()}
        dims = dataset[self.names[0]].dims[: mean.ndim - 1]
        for column, name in enumerate(names, self.size):
            for suffix, part in parts.items():
                if name + suffix in dataset.variables:
                    raise ValueError(f"{name + suffix!r} is taken: give the parameter another name")
                dataset[name + suffix] = dims, part[..., column].detach().cpu().numpy()
        return dataset

    def __repr__(self) -> str:
        axes = " × ".join(f"{n} {dim}" for dim, n in zip(self.dims, self.shape, strict=True))
        variables = f", variables {', '.join(self.variables)}" if self.variables else ""
        return f"Grid({axes}{variables}, {self.size} states)"


def without_variables(grid: Grid) -> Grid:
    """The grid of one variable, for fields that have no axis of variables."""
    alone = Grid.__new__(Grid)
    alone._set_up(grid._description._replace(variables=None, name=grid.names[0]))
    return alone


def _checked_names(variables: Sequence[str] | None, geometry: Geometry) -> list[str] | None:
    if variables is None:
        return None
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"variables must be a list of names, not {variables!r:.60}")
    for name in names:
        if names.count(name) > 1 or name in geometry.axes:
            raise ValueError(f"{name!r} is the name of two variables, or of a variable and an axis")
    return names


def _checked_mask(mask: Any, geometry: Geometry, names: list[str] | None) -> np.ndarray:
    shape = geometry.shape
    if mask is None:
        return np.ones(shape, bool)
    if labelled.is_labelled(mask):
        mask = mask.transpose(..., *geometry.dims, missing_dims="ignore")
    values = as_array(mask, "mask")
    if not np.isin(values, (0, 1)).all():
        raise ValueError("mask must hold only True and False")
    if names and values.shape == (len(names), *shape):
        return values.astype(bool)
    if not values.ndim or values.shape != shape[-values.ndim :]:
        raise ValueError(f"mask has shape {values.shape}, but the grid {shape}")
    return np.broadcast_to(values, shape).astype(bool)
