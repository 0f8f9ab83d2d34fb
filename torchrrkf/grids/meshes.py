"""Cells whose two horizontal coordinates are listed one by one: curvilinear, or scattered."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np

from torchrrkf.grids.axes import Stencil, shortest
from torchrrkf.grids.placeholders import (
    NEIGHBOURS,
    isolated,
    may_be_placeholder,
    out_of_line,
    without_marks,
)

EARTH_RADIUS = 6371.0  # km
_SAME_STATION = 0.2 / EARTH_RADIUS  # radians: 200 m
_EDGE = 1e-6  # How far outside a cell, as a share of it, a place still belongs to it.
_POLAR = 80.0  # Beyond this latitude, lines of latitude and longitude are too bent to draw cells.
_PATCH = 512  # A mesh of more than this squared is searched a patch at a time, to bound the memory.


def on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(..., 3), at a distance of 1 from the centre."""
    north, east = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


class Mesh:
    """Two coordinates over `dims`, NaN where unknown. On a sphere they are latitude, longitude.

    With `nearest`, a place on a sphere is not interpolated. It takes the value of the "cell" that
    it lies in, or of a "station" within 200 m. A list of points is interpolated in its own
    `faces` (count, corners), which are padded with −1, or else in Delaunay's triangles. Those count
    only `within` another mesh, if the points are the centres of its faces.
    """

    faces: np.ndarray | None = None
    within: "Mesh | None" = None

    def __init__(
        self,
        dims: tuple[str, ...],
        columns: Mapping[str, np.ndarray],
        spherical: bool,
        nearest: Literal["cell", "station"] | None = None,
        faces: np.ndarray | None = None,
        within: "Mesh | None" = None,
    ) -> None:
        self.dims, self.names, self.spherical, self.nearest = (
            dims,
            tuple(columns),
            spherical,
            nearest,
        )
        self._columns = without_marks(*columns.values()) if spherical else list(columns.values())
        self.shape, self.faces, self.within = self._columns[0].shape, faces, within

    @cached_property
    def placed(self) -> list[np.ndarray]:
        """The columns, with NaN also for placeholders such as (0, 0)."""
        found = may_be_placeholder(*self._columns)
        if not found.any() or self.nearest == "station" or self.faces is not None:
            return self._columns
        if found.ndim == 2:
            found[found] = out_of_line(self._columns, found, 360 if self.spherical else None)
        else:
            points = self._in_space(np.stack(self._columns, -1).reshape(-1, 2))
            found[found] = isolated(points, found.ravel())
        return [np.where(found, np.nan, own) if found.any() else own for own in self._columns]

    @cached_property
    def _points(self) -> np.ndarray:
        return np.stack(self.placed, -1).reshape(-1, 2)

    @cached_property
    def _known(self) -> np.ndarray:
        return np.asarray(np.isfinite(self._points).all(-1))

    def columns(self) -> list[np.ndarray]:
        return self._columns

    def locate(self, places: np.ndarray) -> Stencil:
        """Interpolation to `places` (count, 2): bilinear in a cell, or linear in a triangle."""
        if self.nearest:
            return self._at_nearest(places)
        large = len(self.dims) == 2 and self._columns[0].size > _PATCH**2
        return self._by_patches(places) if large else self._at_once(places)

    def sides(self) -> list[np.ndarray]:
        """The two sides of each cell of a curvilinear grid, as vectors; none for other meshes."""
        if len(self.shape) != 2 or min(self.shape) < 2:
            return []
        points = self._in_space(self._points).reshape(*self.shape, -1)
        return [_side(points, axis).reshape(len(self._points), -1) for axis in (0, 1)]

    def _at_nearest(self, places: np.ndarray) -> Stencil:
        from scipy.spatial import KDTree

        if not (known := np.flatnonzero(self._known)).size:
            return Stencil(np.zeros((len(places), 1), int), np.zeros((len(places), 1)))
        tree = KDTree(self._in_space(self._points[known]))
        apart, nearest = tree.query(self._in_space(places), [1])
        reach = np.zeros(len(known))
        if sides := self.sides():
            reach = 0.55 * np.sqrt(sum(np.square(side).sum(-1) for side in sides))[known]
        elif self.nearest == "cell":
            reach = 0.75 * tree.query(tree.data, [2])[0][:, 0]
        return Stencil(known[nearest], 1.0 * (apart <= np.fmax(reach, _SAME_STATION)[nearest]))

    def _by_patches(self, places: np.ndarray) -> Stencil:
        stencil = Stencil(np.zeros((len(places), 4), int), np.zeros((len(places), 4)))
        wanted, waiting = self._in_space(places), np.ones(len(places), bool)
        for patch in product(*map(self._spans, (0, 1))):
            at = np.ix_(*patch)
            columns = {n: own[at] for n, own in zip(self.names, self.placed, strict=True)}
            part = Mesh(self.dims, columns, self.spherical)
            part.placed = part._columns
            if not len(space := self._in_space(part._points[part._known])):
                continue
            low, high = space.min(0), space.max(0)
            margin = (high - low).max() / 4  # On a sphere, a cell bulges beyond its corners.
            near = ((wanted >= low - margin) & (wanted <= high + margin)).all(-1)
            if len(rows := np.flatnonzero(waiting & near)):
                cells, stencil.weights[rows] = part._at_once(places[rows])
                stencil.cells[rows] = np.ravel_multi_index(at, self.shape).ravel()[cells]
                waiting[rows] = ~stencil.weights[rows].any(-1)
        return stencil

    def _spans(self, axis: int) -> list[np.ndarray]:
        """Runs of indices that share their ends, and go round if the axis has a seam."""
        indices = np.arange(length := self.shape[axis])
        if length > 3:
            ends = [np.moveaxis(own, axis, 0)[[0, 1, -2, -1]] for own in self.placed]
            indices = np.append(indices, 0) if self._closes(np.stack(ends, -1)) else indices
        return [indices[start : start + _PATCH + 1] for start in range(0, length, _PATCH)]

    def _closes(self, ends: np.ndarray) -> bool:
        """From the first two and the last two rows of points, whether the last meets the first."""
        first, second, before, last = self._in_space(ends)
        seam, *steps = np.linalg.norm([last - first, second - first, last - before], axis=2)
        return bool(np.isfinite(seam).any() and not (seam > 1.5 * np.maximum(*steps) + 1e-12).any())

    def _at_once(self, places: np.ndarray) -> Stencil:
        from scipy.spatial import KDTree

        corners = 4 if len(self.dims) == 2 or self.faces is not None else 3
        stencil = Stencil(np.zeros((len(places), corners), int), np.zeros((len(places), corners)))
        if not len(known := np.flatnonzero(self._known)):
            return stencil
        tree = KDTree(space := self._in_space(self._points[known]))
        apart, nearest = tree.query(self._in_space(places))
        on_point = apart <= (1e-7 if self.spherical else 1e-7 * np.ptp(space, axis=0).max())
        stencil.cells[on_point], stencil.weights[on_point, 0] = known[nearest[on_point], None], 1
        if not on_point.all() and corners == 4:
            self._in_cells(places, stencil)
        elif not on_point.all():
            self._in_triangles(places, stencil, tree, apart)
        return stencil

    def _in_space(self, points: np.ndarray) -> np.ndarray:
        return on_sphere(points[..., 0], points[..., 1]) if self.spherical else points

    def _around(self, points: np.ndarray, places: np.ndarray, cap: float) -> np.ndarray:
        """`points` (count, corners, 2) in a plane with its origin at each of `places`."""
        offsets = points - places[:, None]
        if not self.spherical:
            return offsets
        offsets[..., 1] = shortest(offsets[..., 1], 360)
        offsets[np.ptp(offsets[..., 1], axis=1) > 180] = np.nan  # On the far side.
        polar = np.abs(places[:, 0]) > cap
        corners, centres = self._in_space(points[polar]), self._in_space(places[polar])
        offsets[polar] = corners[..., :2] / np.abs(corners[..., 2:])
        offsets[polar] -= (centres[..., :2] / np.abs(centres[..., 2:]))[:, None]
        return offsets

    def _cells(self) -> np.ndarray:
        """The corners (cells, 4), also of the seam where the last row or column meets the first."""
        if self.faces is not None:
            cells = _as_quadrilaterals(self.faces)
            return cells[self._known[cells].all(-1)]
        numbers = np.arange(len(self._points)).reshape(self.shape)
        for _ in range(2):
            if len(numbers) > 3 and self._closes(self._points[numbers[[0, 1, -2, -1]]]):
                numbers = np.concatenate([numbers, numbers[:1]])
            numbers = numbers.T
        cells = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, :-1], numbers[1:, 1:]])
        cells = cells.reshape(4, -1).T
        return cells[self._known[cells].all(-1)]

    def _in_cells(self, places: np.ndarray, stencil: Stencil) -> None:
        from scipy.spatial import KDTree

        cells = self._cells()
        if not len(cells):
            return
        corners, cap = self._in_space(self._points)[cells], _POLAR
        if self.faces is not None and self.spherical:  # A large face may have a corner at a pole.
            lat = np.abs(self._points[cells, 0])
            cap = max(45, lat[lat.max(1) > _POLAR].min(initial=_POLAR))
        centres = corners.mean(1)
        radii = 1.5 * np.linalg.norm(corners - centres[:, None], axis=-1).max(-1)
        # Cells of one size at a time, so that small ones cannot hide a large one behind them.
        sizes = np.floor(np.log2(radii.clip(1e-300)) / 2)
        for size in np.unique(sizes[radii > 0]):
            chosen = np.flatnonzero(sizes == size)
            tree, waiting = KDTree(centres[chosen]), np.flatnonzero(~stencil.weights.any(-1))
            for start in range(0, len(waiting), 4096):
                rows = waiting[start : start + 4096]
                near = KDTree(self._in_space(places[rows])).sparse_distance_matrix(
                    tree, radii[chosen].max(), output_type="ndarray"
                )
                near = near[near["v"] <= radii[chosen[near["j"]]]]
                rows, found = rows[near["i"]], cells[chosen[near["j"]]]
                weights = _bilinear(self._around(self._points[found], places[rows], cap))
                hits = np.flatnonzero(weights.any(-1))
                hits = hits[np.unique(rows[hits], return_index=True)[1]]
                stencil.cells[rows[hits]], stencil.weights[rows[hits]] = found[hits], weights[hits]

    def _in_triangles(
        self, places: np.ndarray, stencil: Stencil, tree: Any, apart: np.ndarray
    ) -> None:
        """`tree` holds the known points, and the nearest lies so far `apart` from each place."""
        from scipy.spatial import ConvexHull, Delaunay, QhullError

        known = np.flatnonzero(self._known)
        points, wanted = tree.data, self._in_space(places)
        views = [(points - points.mean(0), wanted - points.mean(0))]
        if self.spherical:
            # Stereographic maps keep Delaunay's triangles. Points all round the globe need two.
            centres = [points[np.argmax(points @ points.mean(0))]]
            with suppress(QhullError):
                if (ConvexHull(points).equations[:, -1] < 0).all():
                    centres.append(-centres[0])
            views = [(_stereographic(points, c), _stereographic(wanted, c)) for c in centres]
        for number, (flat, targets) in enumerate(views):
            usable = np.flatnonzero(np.isfinite(flat).all(-1))
            try:
                triangles = Delaunay(flat[usable])
            except QhullError:  # Too few, or in a line: only the points themselves are inside.
                continue
            waiting = ~stencil.weights.any(-1) & np.isfinite(targets).all(-1)
            if number + 1 < len(views):
                waiting &= np.hypot(*targets.T) <= 1
            rows = np.flatnonzero(waiting)
            found = triangles.find_simplex(targets[rows], tol=_EDGE)
            rows, found = rows[found >= 0], found[found >= 0]
            if self.within is None:
                near = ~_in_gap(tree, usable[triangles.simplices], found, apart[rows])
            else:
                near = np.asarray(self.within.locate(places[rows]).weights.any(-1))
            rows, found = rows[near], found[near]
            maps = triangles.transform[found]
            shares = np.einsum("pij,pj->pi", maps[:, :2], targets[rows] - maps[:, 2])
            stencil.cells[rows] = known[usable[triangles.simplices[found]]]
            stencil.weights[rows] = np.column_stack([shares, 1 - shares.sum(-1)]).clip(0)


def _as_quadrilaterals(faces: np.ndarray) -> np.ndarray:
    """(count, 4) in the order of a curvilinear cell's corners. A triangle repeats its last."""
    faces = np.take_along_axis(faces, np.argsort(faces < 0, axis=1, kind="stable"), 1)
    corners, parts = (faces >= 0).sum(1), []
    for first in range(1, faces.shape[1] - 1, 2):
        own = faces[corners > first + 1]
        last = own[:, min(first + 2, faces.shape[1] - 1)]
        last = np.where(last < 0, own[:, first + 1], last)
        parts.append(np.column_stack([own[:, 0], own[:, first], last, own[:, first + 1]]))
    return np.concatenate(parts)


def _side(points: np.ndarray, axis: int) -> np.ndarray:
    """Central differences, and one-sided ones beside a point that is not known."""
    side = np.gradient(points, axis=axis)
    if np.isnan(side).any():
        side = np.where(np.isnan(side), np.diff(points, axis=axis, prepend=np.nan), side)
        side = np.where(np.isnan(side), np.diff(points, axis=axis, append=np.nan), side)
    return np.asarray(side)


def _in_gap(tree: Any, triangles: np.ndarray, found: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Whether places, in the triangles `found`, are further from any point than points are there.

    Delaunay's triangles also fill the land between a mesh's coasts. The spacing at a point is the
    longest side of its smallest triangle, or if that is more, twice what its sixth neighbour is
    further away than its first. That is two cells on a regular coast, and more in a random scatter.
    """

    def longest_side(own: np.ndarray) -> np.ndarray:
        corners = tree.data[own]
        return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, 1), axis=-1).max(1))

    corners, spacing = triangles[found], np.zeros(tree.n)
    read = np.unique(corners)
    spacing[read] = 2 * np.diff(tree.query(tree.data[read], [2, NEIGHBOURS + 1])[0])[:, 0]
    if (far := apart > spacing[corners].max(1)).any():
        around, sides = triangles[np.isin(triangles, corners[far]).any(1)], np.full(tree.n, np.inf)
        np.minimum.at(sides, around, longest_side(around)[:, None])
        far &= apart > sides[corners].max(1)
    return np.asarray(far)


def _stereographic(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    height = 1 + points @ centre
    plane = np.linalg.svd(centre[None])[2][1:]
    return points @ plane.T / np.where(height > 1e-6, height, np.nan)[:, None]


def _bilinear(corners: np.ndarray) -> np.ndarray:
    """The weights of `corners` (count, 4, 2) that give the origin; zero if it is outside them."""
    origin, right, up, far = (corners[..., 0] + 1j * corners[..., 1]).T
    across, along, twist = right - origin, up - origin, far - right - up + origin
    first = second = np.full(len(corners), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(10):  # Newton's method
            miss = origin + first * across + second * along + first * second * twist
            one, two = across + second * twist, along + first * twist
            area = (one.conj() * two).imag
            first = first - (miss.conj() * two).imag / area
            second = second - (one.conj() * miss).imag / area
        inside = np.maximum(np.abs(first - 0.5), np.abs(second - 0.5)) <= 0.5 + _EDGE
        inside &= np.abs(miss) <= _EDGE * (np.abs(across) + np.abs(along))
    first, second = first.clip(0, 1), second.clip(0, 1)
    weights = [(1 - first) * (1 - second), first * (1 - second), (1 - first) * second]
    return np.where(inside[:, None], np.stack([*weights, first * second], -1), 0)
