"""Which variables are fields, and which coordinates go with each, staggered or not."""

import re
from collections.abc import Iterable, Mapping, Sequence

from torchrrkf.assimilation.on_members.fields import Field, Surface
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.grids import cf
from torchrrkf.io.stores.base import Variable


class Catalogue:
    """Sorts the variables of a member, with those of a grid file, into coordinates and fields."""

    def __init__(
        self,
        held: Mapping[str, Variable],
        grid: Iterable[Variable],
        member_axes: Iterable[str],
        options: Options,
    ) -> None:
        self.held, self.member_axes, self.options = held, set(member_axes), options
        self._known = [*grid, *held.values()]
        self._surfaces: dict[tuple[object, ...], Surface] = {}
        self._claims = {
            role: {item: sure for item in self._known if (sure := _evidence(item, role))}
            for role in ("lat", "lon", "y", "x")
        }

    @property
    def level_names(self) -> list[str]:
        """The names of the vertical axes."""
        return [d for item in self.held.values() for d in item.sizes if self._is_vertical(item, d)]

    def fields(self, roles: Sequence[str]) -> dict[str, Field]:
        """The variables of real numbers that have a coordinate for each of `roles`."""
        if unknown := self.options.period.keys() - (set(roles) - {"lat", "lon"}):
            raise ValueError(f"--period is for x and y on a plane, not {unknown.pop()!r} here")
        placing = {item for role in roles for item in self._claims[role]}
        found = {
            path: self._field(item, surface)
            for path, item in self.held.items()
            if item.is_real and item not in placing and (surface := self._surface(item, roles))
        }
        if not found:
            has = [role for role, claims in self._claims.items() if claims]
            raise ValueError(
                f"the observations have {' and '.join(roles)}, but no floating-point field of "
                f"{next((item.file for item in self.held.values()), 'the members')} has such "
                f"coordinates{'; it has ' + ', '.join(has) if has else ''}. If another file "
                "holds them, give it with --grid; or name the table's columns with --columns"
            )
        return found

    def times(self, item: Variable) -> list[str]:
        """Its axes of time."""

        def is_time(dim: str) -> bool:
            own = self._along(item, dim)
            if cf.is_model_name(dim, "time") or any(cf.signs(c, "time").stated for c in own):
                return True
            placed = any(other in claims for other in own for claims in self._claims.values())
            spatial = placed or dim.lower() in ("x", "y") or self._is_vertical(item, dim)
            return dim in item.unlimited and not spatial

        return [dim for dim in item.sizes if dim not in self.member_axes and is_time(dim)]

    def _along(self, item: Variable, dim: str) -> list[Variable]:
        """The variables that may give an axis its values, the likeliest first."""
        wanted = {dim: item.sizes[dim]}
        found = [
            other
            for other in self._known
            if other.sizes == wanted and (other.name == dim or other is not item)
        ]
        own = [other for other in found if other.name == dim]
        return sorted(own or found, key=lambda other: -_kinship(item, other))

    def _level(self, item: Variable, dim: str) -> Variable | None:
        stated = str(item.attrs.get("coordinates", "")).split()
        found = [
            other
            for other in self._along(item, dim)
            if other.name == dim or (_is_level(other) and "thick" not in other.name.lower())
        ]
        return max(found, key=lambda other: other.name in stated, default=None)

    def _is_vertical(self, item: Variable, dim: str) -> bool:
        level = self._level(item, dim)
        return cf.sounds_vertical(dim) or (level is not None and _is_level(level))

    def _space(self, item: Variable) -> dict[str, int]:
        apart = {*self.times(item), *self.member_axes}
        return {dim: length for dim, length in item.sizes.items() if dim not in apart}

    def _surface(self, item: Variable, roles: Sequence[str]) -> Surface | None:
        space, stated = self._space(item), str(item.attrs.get("coordinates", "")).split()
        chosen = {}
        for role in roles:
            ranks = {
                other: (other.name in stated, _kinship(item, other), _suits(item, other), sure)
                for other, sure in self._claims[role].items()
                if (own := self._space(other)) and own.items() <= space.items()
            }
            if not ranks:
                return None
            chosen[role] = max(ranks, key=ranks.__getitem__)
        sizes = {d: n for d, n in space.items() if any(d in c.sizes for c in chosen.values())}
        if len(sizes) > 2 or not all(sizes.values()):
            return None
        surface = Surface(chosen, sizes, self.options.period, self.options.record, self._known)
        return self._surfaces.setdefault((*chosen.values(), *sizes), surface)

    def _field(self, item: Variable, surface: Surface) -> Field:
        rest = [dim for dim in self._space(item) if dim not in surface.sizes]
        vertical = next((dim for dim in rest if self._is_vertical(item, dim)), None)
        level = self._level(item, vertical) if vertical else None
        others = tuple(dim for dim in rest if dim != vertical)
        times = tuple(self.times(item))
        return Field(item, surface, vertical, level, others, times, self.options.record)


def _evidence(item: Variable, role: str) -> int:
    """A latitude in another unit than an angle's is none."""
    return cf.evidence(item, role) if role in ("y", "x") or cf.may_be_angle(item) else 0


def _is_level(item: Variable) -> bool:
    return any(cf.signs(item, "vertical"))


def _kinship(item: Variable, other: Variable) -> int:
    """A field's coordinates are likeliest in its own group, and then in those around it."""
    own, theirs = item.path.split("/")[:-1], other.path.split("/")[:-1]
    return len(theirs) if own[: len(theirs)] == theirs else -1


def _suits(item: Variable, coordinate: Variable) -> bool:
    """Where all share their axes, u goes with lat_u, and a tracer with lat or lat_t.

    The B-grids of POP and CICE have both velocities at ULAT and ULONG.
    """
    velocity = re.fullmatch(r"([uv])(o|n|b|bar|vel|vel\w+|_\w+)?", item.name.lower())
    if re.fullmatch(r"ul(at|ong?)", coordinate.name.lower()):
        return bool(velocity)
    staggered = re.fullmatch(r"(?:\w+_|gphi|glam|[xy])([uvf])", coordinate.name.lower())
    return (velocity and velocity[1]) == (staggered and staggered[1])
