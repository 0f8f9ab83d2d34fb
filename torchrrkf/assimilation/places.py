"""The places of a history: their areas, and which of them an observation falls in."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from torchrrkf.io.netcdf.axes import find_axis, find_names

_RADIUS = 6371  # km
_SAME_STATION = 0.2 / _RADIUS  # radians: 200 m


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
    """The flattened cells of a grid, or stations. `layout` is one record of the history."""

    def __init__(self, layout: xr.DataArray) -> None:
        self.layout = layout
        self.labels = [name for name in find_names(layout) if layout[name].dims == layout.dims]
        self.labels += ["station"] if layout.dims == ("station",) else []
        self.labels = self.labels if layout.ndim == 1 else []
        self.names = layout[self.labels[0]].to_numpy() if self.labels else None
        self.axes = [layout[name] for role in ("lat", "lon") if (name := find_axis(layout, role))]
        self.lat = self.lon = np.full(layout.size, np.nan)
        if len(self.axes) == 2:
            self.lat, self.lon = (
                axis.broadcast_like(layout).transpose(*layout.dims).to_numpy().astype(float).ravel()
                for axis in self.axes
            )
        self.rectilinear = layout.ndim == 2 and [axis.ndim for axis in self.axes] == [1, 1]
        if layout.ndim > 1 and not np.isfinite(self.lat + self.lon).any():
            raise ValueError("the history has no latitudes and longitudes; read it with read_grid")

    def areas(self) -> np.ndarray:
        """Relative areas; equal for stations and lists of points."""
        if self.rectilinear:
            height, width = (_Axis(axis.to_numpy()).widths() for axis in self.axes)
            middle = self.axes[0].to_numpy().astype(float)
            south, north = (np.radians(np.clip(middle + s * height / 2, -90, 90)) for s in (-1, 1))
            areas = np.outer(np.sin(north) - np.sin(south), width).ravel()
        elif sides := self._sides():
            areas = np.linalg.norm(np.cross(sides[0], sides[1]), axis=-1)
        else:
            return np.ones(self.layout.size)
        areas = np.nan_to_num(areas / np.nanmean(areas), nan=1.0)
        return np.maximum(areas, 1e-6)

    def positions(self) -> np.ndarray:
        """(places, 3), in km from the Earth's centre; NaN where it is not known."""
        return _RADIUS * _on_sphere(self.lat, self.lon)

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
        valid = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
        lat, lon = np.where(valid, lat, 0), np.where(valid, lon, 0)
        if not self.rectilinear:
            return Location.at(np.where(valid, self._nearest(lat, lon), -1))
        rows, row_weights, in_rows = _Axis(self.axes[0].to_numpy()).bracket(lat)
        columns, column_weights, in_columns = _Axis(self.axes[1].to_numpy()).bracket(lon)
        corners = (rows[:, :, None] * self.layout.shape[1] + columns[:, None]).reshape(-1, 4)
        weights = (row_weights[:, :, None] * column_weights[:, None]).reshape(-1, 4)
        nearest = corners[np.arange(len(corners)), weights.argmax(1)]
        return Location(np.where(valid & in_rows & in_columns, nearest, -1), corners, weights)

    def _nearest(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        placed = np.flatnonzero(np.isfinite(self.lat + self.lon))
        if not placed.size:
            return np.full(len(lat), -1)
        tree = KDTree(_on_sphere(self.lat[placed], self.lon[placed]))
        distance, nearest = tree.query(_on_sphere(lat, lon))
        reach = np.full(len(placed), _SAME_STATION)
        if sides := self._sides():
            reach = 0.55 * np.sqrt(sum(np.square(side).sum(-1) for side in sides))[placed]
        elif self.layout.dims != ("station",):
            reach = 0.75 * tree.query(tree.data, [2])[0][:, 0]
        return np.where(distance <= np.fmax(reach, _SAME_STATION)[nearest], placed[nearest], -1)

    def _sides(self) -> list[np.ndarray]:
        """The two sides of each cell of a curvilinear grid, as vectors; none for other layouts."""
        if self.layout.ndim != 2 or min(self.layout.shape) < 2:
            return []
        points = _on_sphere(self.lat, self.lon).reshape(*self.layout.shape, 3)
        return [side.reshape(-1, 3) for side in np.gradient(points, axis=(0, 1))]


class _Axis:
    """Degrees on a circle, so that neither their order nor their convention matters.

    An axis that does not go all the way round has a hole: its one outstanding gap.
    """

    def __init__(self, degrees: np.ndarray) -> None:
        if not np.isfinite(degrees).all():
            raise ValueError("the history's latitudes or longitudes have gaps")
        self.points, self.index, self.inverse = np.unique(
            np.round(degrees.astype(float), 6) % 360, return_index=True, return_inverse=True
        )
        self.gaps = np.diff(self.points, append=self.points[0] + 360)
        self.above, self.below = self.gaps / 2, np.roll(self.gaps, 1) / 2
        widest = int(self.gaps.argmax())
        after = (widest + 1) % len(self.gaps)
        self.hole = -1
        if len(self.gaps) == 1:
            self.hole, self.above[0], self.below[0] = 0, 0.5, 0.5
        elif self.gaps[widest] > 1.5 * max(self.gaps[widest - 1], self.gaps[after]):
            self.hole = widest
            self.above[widest], self.below[after] = self.below[widest], self.above[after]

    def widths(self) -> np.ndarray:
        return (self.above + self.below)[self.inverse]

    def bracket(self, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two indices around each position, their weights, and whether it is in a cell."""
        degrees = np.round(degrees, 6) % 360
        low = (np.searchsorted(self.points, degrees, "right") - 1) % len(self.points)
        high = (low + 1) % len(self.points)
        past = (degrees - self.points[low]) % 360
        near_low, near_high = past <= self.above[low], self.gaps[low] - past <= self.below[high]
        share = np.where(low == self.hole, near_high, past / self.gaps[low])
        inside = (low != self.hole) | near_low | near_high
        return self.index[np.stack([low, high], 1)], np.stack([1 - share, share], 1), inside


def _on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    north, east = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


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
