"""The places of a history: their areas, and which of them an observation falls in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from torchrrkf.grids.axes import Axis
from torchrrkf.grids.cf import in_degrees
from torchrrkf.grids.geometry import Geometry, is_on_earth
from torchrrkf.grids.meshes import EARTH_RADIUS, Mesh, on_sphere
from torchrrkf.grids.placeholders import without_marks
from torchrrkf.io.observations.gridded import flattened, position_names, station_labels


@dataclass(frozen=True)
class Location:
    """Each position's `place` (−1 for none), and the `corners` and `weights` that interpolate."""

    place: np.ndarray
    corners: np.ndarray
    weights: np.ndarray

    @staticmethod
    def at(place: np.ndarray) -> "Location":
        return Location(place, place[:, None], np.ones((len(place), 1)))


class Places:
    """The flattened cells of a grid, or stations. `layout` is one record of the history.

    `land` numbers the cells that hold values, but are not to be observed.
    """

    def __init__(self, layout: xr.DataArray, land: np.ndarray | None = None) -> None:
        self.layout, self.land = layout, np.empty(0, int) if land is None else land
        self.labels = station_labels(layout)
        self.names = layout[self.labels[0]].to_numpy() if self.labels else None
        names = position_names(layout)
        self.axes = [layout[name] for name in names]
        self.lat = self.lon = np.full(layout.size, np.nan)
        if names:
            own = (in_degrees(layout[n], flattened(layout, n).astype(float)) for n in names)
            self.lat, self.lon = without_marks(*own)
        self.rectilinear = layout.ndim == 2 and [axis.ndim for axis in self.axes] == [1, 1]
        self._lon_first = self.rectilinear and self.axes[0].dims != layout.dims[:1]
        if layout.ndim > 1 and not np.isfinite(self.lat + self.lon).any():
            raise ValueError("the history has no latitudes and longitudes; read it with read_grid")

    @cached_property
    def _lines(self) -> list[Axis]:
        """The latitudes and the longitudes of a rectilinear grid."""
        if not np.isfinite(self.lat + self.lon).all():
            raise ValueError("the history's latitudes or longitudes have gaps")
        pairs = zip(("lat", "lon"), self.axes, strict=True)
        return [
            Axis(role, in_degrees(axis, axis.to_numpy()), as_cells=True) for role, axis in pairs
        ]

    @property
    def _mesh(self) -> Mesh:
        dims, shape = tuple(map(str, self.layout.dims)), self.layout.shape
        columns = {"lat": self.lat.reshape(shape), "lon": self.lon.reshape(shape)}
        return Mesh(dims, columns, True, nearest="station" if dims == ("station",) else "cell")

    def areas(self) -> np.ndarray:
        """Relative areas; equal for stations and lists of points."""
        if self.rectilinear:
            height, width = (axis.widths() for axis in self._lines)
            middle = self._lines[0].values
            south, north = (np.radians(np.clip(middle + s * height / 2, -90, 90)) for s in (-1, 1))
            cells = np.outer(np.sin(north) - np.sin(south), width)
            areas = cells.ravel("F" if self._lon_first else "C")
        elif sides := self._mesh.sides():
            areas = np.linalg.norm(np.cross(sides[0], sides[1]), axis=-1)
        else:
            return np.ones(self.layout.size)
        areas = np.nan_to_num(areas / np.nanmean(areas), nan=1.0)
        return np.maximum(areas, 1e-6)

    def positions(self) -> np.ndarray:
        """(places, 3), in km from the Earth's centre; NaN where it is not known."""
        return EARTH_RADIUS * on_sphere(self.lat, self.lon)

    def by_name(self, names: np.ndarray) -> np.ndarray:
        """Each name's station or −1. Case, and zeros that a spreadsheet took, do not matter."""
        places = np.full(len(names), -1)
        for label in self.labels:  # a file may have both numbers and names
            known = [str(name) for name in self.layout[label].to_numpy()]
            places = np.where(places >= 0, places, match_names(names, known))
        return places

    def locate(self, names: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Location:
        """Where sites with these names and positions lie. Either may be lacking."""
        location = self.by_position(lat, lon)
        if self.names is None:
            return location
        named, near = self.by_name(names), location.place
        if self.layout.dims != ("station",):
            # In a list of points the position counts, and a name tells apart those that share it.
            apart = (self.lat[named] != self.lat[near]) | (self.lon[named] != self.lon[near])
            named = np.where(apart & (near >= 0), -1, named)
        return Location.at(np.where(named >= 0, named, near))

    def describe(self, place: int) -> str:
        """A station's name, or a cell's position."""
        if self.names is not None:
            return str(self.names[place])
        return f"{self.lat[place]:g}N {self.lon[place]:g}E"

    def by_position(self, lat: np.ndarray, lon: np.ndarray) -> Location:
        valid = is_on_earth(lat, lon)
        order = slice(None, None, -1 if self._lon_first else 1)
        geometry = Geometry(self._lines[order] if self.rectilinear else [self._mesh], None, None)
        corners, weights = geometry.locate(np.where(valid[:, None], np.c_[lat, lon][:, order], 0))
        nearest = corners[np.arange(len(corners)), weights.argmax(1)]
        return Location(np.where(valid & weights.any(1), nearest, -1), corners, weights)


def match_names(names: np.ndarray, known: list[str]) -> np.ndarray:
    """The index of each name in `known`, or −1."""
    exact = {name: place for place, name in enumerate(known) if name}
    loose: dict[str, int] = {}
    for name, place in exact.items():
        loose[_loosely(name)] = -1 if _loosely(name) in loose else place
    return np.array([exact.get(name, loose.get(_loosely(name), -1)) for name in names], int)


def _loosely(name: str) -> str:
    whole = name.removesuffix(".0")
    return whole.lstrip("0") if whole.isdigit() else name.casefold()
