"""Where the cells of a grid are, whatever is stored in them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from torchrrkf.grids.axes import Axis, Stencil
from torchrrkf.grids.cf import STANDARD_NAMES, VERTICAL_AXES
from torchrrkf.grids.meshes import Mesh
from torchrrkf.grids.placeholders import FURTHEST_LONGITUDE
from torchrrkf.systems.coordinates import Coordinates

LATITUDES, LONGITUDES = ((role, STANDARD_NAMES[role]) for role in ("lat", "lon"))


def named(names: Iterable[str], usual: Sequence[str]) -> str | None:
    """The first of `names` that is one of the `usual`, in any case."""
    return next((name for name in names if name.lower() in usual), None)


def is_on_earth(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Which of these are places, rather than NaN or a mark for a gap."""
    return np.asarray((np.abs(lat) <= 90) & (np.abs(lon) <= FURTHEST_LONGITUDE))


class Geometry:
    """The product of `parts`, in the order of a field's axes.

    `sphere` names the latitude and the longitude, if there are such.
    """

    def __init__(
        self, parts: Sequence[Axis | Mesh], sphere: tuple[str, str] | None, vertical: str | None
    ) -> None:
        self.parts, self.sphere = list(parts), sphere
        self.dims = tuple(dim for part in parts for dim in part.dims)
        self.shape = tuple(length for part in parts for length in part.shape)
        self.axes = {
            name: values
            for part in parts
            for name, values in zip(part.names, part.columns(), strict=True)
        }
        self.vertical = self._vertical(vertical)
        if sphere and (np.abs(self.axes[sphere[0]]) > 90).any():
            worst = np.nanmax(np.abs(self.axes[sphere[0]]))
            raise ValueError(f"axis {sphere[0]!r} must lie within ±90°, but reaches {worst:g}")
        # The columns of `Coordinates`, which on a sphere start with latitude and longitude.
        self.columns = [*(sphere or ()), *(n for n in self.axes if n not in (sphere or ()))]
        self.periods = {p.names[0]: p.period for p in parts if isinstance(p, Axis) and p.period}
        if sphere and self.vertical in self.periods:
            raise ValueError(f"the vertical axis {self.vertical!r} of a sphere takes no period")

    @classmethod
    def of_axes(
        cls, axes: Mapping[str, Any], period: Mapping[str, float] | None, vertical: str | None
    ) -> "Geometry":
        if not isinstance(axes, Mapping) or not axes or not all(isinstance(n, str) for n in axes):
            raise TypeError("axes must map each name to its values, as in {'y': ys, 'x': xs}")
        north, east = named(axes, LATITUDES), named(axes, LONGITUDES)
        sphere = (north, east) if north and east else None
        periods = checked_periods(period, list(axes), sphere)
        parts = [
            Axis(name, values, periods.get(name), name == east) for name, values in axes.items()
        ]
        return cls(parts, sphere, vertical)

    def _vertical(self, chosen: str | None) -> str | None:
        free = [p.names[0] for p in self.parts if isinstance(p, Axis)]
        free = [name for name in free if name not in (self.sphere or ())]
        if self.sphere and len(free) > 1:
            raise ValueError(f"a sphere takes one axis beside latitude and longitude, not {free}")
        if chosen is not None and chosen not in free:
            raise ValueError(f"vertical is {chosen!r}, but must be one of {free}")
        likely = [n for n in free if re.fullmatch(VERTICAL_AXES, n.lower()) and len(self.axes) > 1]
        if len(self.axes) == 3:
            likely += [name for name in free if name.lower() not in ("x", "y")] + free
        return chosen or next(iter(likely), None)

    def places(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Each coordinate of the cells with these numbers."""
        numbers = np.unravel_index(cells, [math.prod(part.shape) for part in self.parts])
        return {
            name: values.ravel()[number]
            for part, number in zip(self.parts, numbers, strict=True)
            for name, values in zip(part.names, part.columns(), strict=True)
        }

    def share_level(self, cells: np.ndarray) -> np.ndarray:
        """Which of `cells` (count, corners) lie on the level of the first in their row."""
        sizes = [math.prod(part.shape) for part in self.parts]
        axis = [self.vertical in part.names for part in self.parts].index(True)
        levels = cells // math.prod(sizes[axis + 1 :]) % sizes[axis]
        return np.asarray(levels == levels[:, :1])

    def coordinates(self, cells: np.ndarray) -> Coordinates:
        places = self.places(cells)
        columns = [places[name] for name in self.columns]
        if self.sphere:
            found = Coordinates.spherical(
                columns[0], columns[1], level=columns[2] if self.vertical else None
            )
        else:
            vertical = self.columns.index(self.vertical) if self.vertical else None
            periods = [self.periods.get(name) for name in self.columns]
            found = Coordinates(np.stack(columns, -1), periods, vertical=vertical)
        if all(isinstance(part, Axis) for part in self.parts):
            found.axes = [self.axes[name] for name in self.columns]
        return found

    def locate(self, places: np.ndarray) -> Stencil:
        """Interpolation to finite `places` (count, axes), whose columns follow `axes`."""
        count, names = len(places), list(self.axes)
        cells, weights = np.zeros((count, 1), int), np.ones((count, 1))
        for part in self.parts:
            own = part.locate(places[:, [names.index(name) for name in part.names]])
            shape = (count, cells.shape[1] * own.cells.shape[1])
            cells = (cells[..., None] * math.prod(part.shape) + own.cells[:, None]).reshape(shape)
            weights = (weights[..., None] * own.weights[:, None]).reshape(shape)
        if self.sphere:
            weights[~is_on_earth(*(places[:, names.index(name)] for name in self.sphere))] = 0
        return Stencil(cells, weights)


def checked_periods(
    period: Mapping[str, float] | None, names: list[str], sphere: tuple[str, str] | None
) -> dict[str, float]:
    if not isinstance(period, Mapping | None):
        raise TypeError(f"period must map an axis to its length, as in {{{names[-1]!r}: 1.0}}")
    periods = {name: length for name, length in (period or {}).items() if length is not None}
    for name, length in periods.items():
        if name not in names:
            raise ValueError(f"period names {name!r}, but the axes are {', '.join(names)}")
        if not (isinstance(length, Real) and 0 < length < math.inf):
            raise ValueError(f"the period of {name!r} must be a positive number, not {length!r}")
        if sphere and name in sphere and (name, length) != (sphere[1], 360):
            raise ValueError(f"{name!r} lies on a sphere, so its period cannot be {length:g}")
    return {name: float(length) for name, length in periods.items()}
