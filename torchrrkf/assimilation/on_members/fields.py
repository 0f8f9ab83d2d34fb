"""A field of the members, and where its cells are."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from torchrrkf.grids import cf, masks
from torchrrkf.grids.axes import Axis
from torchrrkf.grids.geometry import Geometry
from torchrrkf.grids.meshes import Mesh
from torchrrkf.grids.topology import listed_mesh
from torchrrkf.io.names import listed
from torchrrkf.io.stores.base import Index, Variable
from torchrrkf.io.stores.blocks import Box, shape_of
from torchrrkf.io.stores.opening import read_values
from torchrrkf.io.units import spelled


@dataclass(frozen=True, eq=False)
class Surface:
    """The horizontal cells of a field. `coordinates` are by role: lat and lon, or y and x."""

    coordinates: dict[str, Variable]
    sizes: dict[str, int]
    period: Mapping[str, float]
    record: int | None
    beside: Sequence[Variable]  # all of the members and the grid file, such as masks and faces

    @property
    def units(self) -> set[str]:
        return {unit_of(item) for item in self.coordinates.values()}

    @property
    def has_masks_or_faces(self) -> bool:
        meshes = [part for part in self.geometry.parts if isinstance(part, Mesh)]
        faced = any(mesh.faces is not None or mesh.within for mesh in meshes)
        return faced or any(map(masks.is_mask, self.beside))

    @cached_property
    def geometry(self) -> Geometry:
        dims, sphere = tuple(self.sizes), "lat" in self.coordinates
        found = {
            role: ([d for d in item.sizes if d in dims], read_coordinate(item, dims, self.record))
            for role, item in self.coordinates.items()
        }
        for role in found if sphere else ():
            found[role] = found[role][0], cf.in_degrees(self.coordinates[role], found[role][1])
        along = {own[0]: role for role, (own, _) in found.items() if len(own) == 1}
        names = " and ".join(item.path for item in self.coordinates.values())
        try:
            if len(along) == len(found):
                parts: list[Axis | Mesh] = [
                    Axis(role, found[role][1], self.period.get(role), role == "lon")
                    for role in (along[dim] for dim in dims)
                ]
            elif self.period:
                raise ValueError("--period needs axes, and these are a mesh")
            else:
                columns = {role: self._spread(*found[role]) for role in found}
                parts = [self._mesh(columns, sphere)]
            return Geometry(parts, ("lat", "lon") if sphere else None, None)
        except ValueError as error:
            source = next(iter(self.coordinates.values())).file
            raise ValueError(f"{source}: the coordinates {names}: {error}") from None

    def _mesh(self, columns: dict[str, np.ndarray], sphere: bool) -> Mesh:
        if len(dims := tuple(self.sizes)) > 1:
            return Mesh(dims, columns, sphere)
        own, read = list(self.coordinates.values()), partial(read_values, index={})
        return listed_mesh(dims[0], columns, sphere, own, self.beside, read)

    def _spread(self, own: list[str], values: np.ndarray) -> np.ndarray:
        values = values.transpose([own.index(dim) for dim in self.sizes if dim in own])
        shape = [length if dim in own else 1 for dim, length in self.sizes.items()]
        return np.ascontiguousarray(np.broadcast_to(values.reshape(shape), [*self.sizes.values()]))

    def points(self, box: Box) -> np.ndarray:
        """(cells, roles) in a box, which may have steps, in the order of `coordinates`."""
        spans = np.ix_(*(range(length)[box[dim]] for dim, length in self.sizes.items()))
        places = self.geometry.places(np.ravel_multi_index(spans, [*self.sizes.values()]).ravel())
        return np.stack([places[role] for role in self.coordinates], -1)


@dataclass(frozen=True, eq=False)
class Field:
    """A variable on a surface. Its values are (rows, cells), and its rows (*others, level)."""

    variable: Variable
    surface: Surface
    vertical: str | None
    level: Variable | None  # the coordinate of `vertical`
    others: tuple[str, ...]  # axes without a distance, such as the categories of ice
    times: tuple[str, ...]
    record: int | None

    @property
    def name(self) -> str:
        return self.variable.path

    @property
    def dims(self) -> tuple[str, ...]:
        return (*self.others, *([self.vertical] if self.vertical else []), *self.surface.sizes)

    @property
    def shape(self) -> tuple[int, int]:
        cells = math.prod(self.surface.sizes.values())
        return math.prod(self.variable.sizes[dim] for dim in self.dims) // cells, cells

    @cached_property
    def index(self) -> dict[str, int]:
        """The record, on each axis of time."""
        self.require_record()
        return record_of(self.variable, self.times, self.record)

    def at(self, box: Box) -> Index:
        """A box, at the record."""
        return {**self.index, **box}

    def require_record(self) -> None:
        for dim in self.times:
            length = self.variable.sizes[dim]
            if dim not in record_of(self.variable, [dim], self.record):
                raise ValueError(
                    f"{self.variable.file}: {self.name!r} has {length} records on the axis "
                    f"{dim!r}. Choose one of them with --record: 0 is the first, and -1 the last"
                )

    @cached_property
    def levels(self) -> np.ndarray | None:
        """Without a coordinate, the levels are counted from 0."""
        if self.vertical is None:
            return None
        if self.level is not None:
            return read_coordinate(self.level, [self.vertical], self.record)
        staggered = self.vertical.endswith("_stag") or self.vertical == "s_w"
        return np.arange(self.variable.sizes[self.vertical]) - 0.5 * staggered

    @property
    def coordinates(self) -> list[Variable]:
        """The variables that say where its cells are."""
        return [*([self.level] if self.level else []), *self.surface.coordinates.values()]

    @property
    def geometry_values(self) -> list[np.ndarray]:
        """All the numbers that say where its cells are."""
        levels = [] if self.levels is None else [self.levels]
        return [*self.surface.geometry.axes.values(), *levels]

    def over(self, box: Box) -> Box:
        """A box of its surface with all the rows, in the file's order of axes."""
        sizes = self.variable.sizes
        return {dim: box.get(dim, slice(0, sizes[dim])) for dim in sizes if dim in self.dims}

    def rows_of(self, values: np.ndarray) -> np.ndarray:
        """(rows, cells) of a box of its surface, from the file's order of axes."""
        return values.transpose(self._order).reshape(self.shape[0], -1)

    def in_file_order(self, rows: np.ndarray, box: Box) -> np.ndarray:
        shape = np.take(shape_of(self.over(box)), self._order)
        return rows.reshape(shape).transpose(np.argsort(self._order))

    @property
    def _order(self) -> list[int]:
        own = [dim for dim in self.variable.sizes if dim in self.dims]
        return [own.index(dim) for dim in self.dims]


def record_of(item: Variable, times: Iterable[str], record: int | None) -> dict[str, int]:
    """The record on each of these axes on which it is settled."""
    lengths = {dim: item.sizes[dim] for dim in times}
    if record is None:
        return {dim: 0 for dim, length in lengths.items() if length == 1}
    return {dim: int(record % n) for dim, n in lengths.items() if -n <= record < n}


def read_coordinate(item: Variable, dims: Iterable[str], record: int | None) -> np.ndarray:
    """Along `dims`, at the record if it has that, since a grid may move. The members agree."""
    others = item.sizes.keys() - set(dims)
    return read_values(item, dict.fromkeys(others, 0) | record_of(item, others, record))


def is_land(values: np.ndarray, land: float | None) -> np.ndarray:
    """Where they hold the number that marks land, also in single precision."""
    if land is None:
        return np.zeros(values.shape, bool)
    return np.isclose(values, land, rtol=1e-6, atol=0)


def unit_of(item: Variable) -> str:
    return spelled(item.units)


def find_field(name: str, fields: Mapping[str, Field]) -> str | None:
    """By its path, or else without its group, or else in any case; None unless one fits."""
    for spell in (str, lambda path: path.rpartition("/")[2], str.casefold):
        wanted = name.casefold() if spell is str.casefold else name
        if fitting := [path for path in fields if spell(path) == wanted.lstrip("/")]:
            return fitting[0] if len(fitting) == 1 else None
    return None


def require_field(name: str, fields: Mapping[str, Field], option: str) -> str:
    if (found := find_field(name, fields)) is None:
        raise ValueError(
            f"{option} names {name!r}, but the floating-point fields on the grid are "
            f"{listed(list(fields))}"
        )
    return found
