"""Grids and fields from xarray objects."""

import re
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from torchrrkf.grids import cf, masks
from torchrrkf.grids.axes import Axis, as_array
from torchrrkf.grids.cf import Named, evidence, is_model_name, signs, sounds_vertical
from torchrrkf.grids.geometry import Geometry, checked_periods
from torchrrkf.grids.meshes import Mesh
from torchrrkf.grids.topology import listed_mesh

_NOT_SPACE = re.compile(r"month|year|experiment(_\d+)?|batch|sample|run")  # nor time or members
_SPHERE = ("lat", "lon")
_KEPT = ("standard_name", "long_name", "units", "positive", "axis")


class GridDescription(NamedTuple):
    """What `describe` finds."""

    geometry: Geometry
    variables: list[str] | None
    mask: np.ndarray
    name: str
    attributes: dict[str, dict[str, Any]]  # of variables and coordinates
    labels: dict[str, Any]  # other coordinates on the grid, such as the names of stations
    land: np.ndarray | None = None  # (variables, *shape): states that the file's own mask covers


def is_labelled(data: Any) -> bool:
    return type(data).__module__.startswith("xarray.")


def variables_of(data: Any) -> dict[str, Named]:
    """All that a `Dataset` holds, or the coordinates of a `DataArray`."""
    held = data.variables if hasattr(data, "data_vars") else data.coords.variables
    return {str(n): Named(n, own.attrs, own.sizes, own.dtype, own) for n, own in held.items()}


def grid_mapping(field: Any, beside: Mapping[Any, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """That attribute of a field, and as coordinates the variables that it names; or neither."""
    stated = field.attrs.get("grid_mapping", field.encoding.get("grid_mapping", ""))
    if not (names := cf.mapping_names(stated)) or not all(name in beside for name in names):
        return {}, {}
    # Only their attributes mean anything.
    kept = {n: {k: v for k, v in beside[n].attrs.items() if k != "_FillValue"} for n in names}
    return {"grid_mapping": stated}, {n: ((), np.int32(0), own) for n, own in kept.items()}


def describe(
    data: Any,
    variables: Sequence[str] | None,
    dims: Sequence[str] | None,
    period: Mapping[str, float] | None,
    vertical: str | None,
) -> GridDescription:
    import xarray as xr

    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"from_xarray takes a DataArray or a Dataset, not {type(data).__name__}")
    if isinstance(data, xr.DataArray):
        name, names, fields = str(data.name or "state"), None, {str(data.name or "state"): data}
    else:
        found = [n for n in data.data_vars if any(evidence(data[n], role) for role in _SPHERE)]
        data = data.set_coords(found)
        name, names = "state", _chosen(data, variables, dims)
        fields = {n: data[n] for n in names}
    first = next(iter(fields.values()))
    space = _space(first, dims)
    for other, field in fields.items():
        if set(_space(field, dims)) != set(space):
            raise ValueError(
                f"{other!r} lies on {_space(field, dims)}, but {next(iter(fields))!r} on {space}: "
                "the variables of one grid share their axes"
            )
    beside = variables_of(data)
    geometry = _geometry(first, space, period, vertical, list(beside.values()))
    mask = np.stack(
        [
            field.notnull().any([d for d in field.dims if d not in space]).transpose(*geometry.dims)
            for field in fields.values()
        ]
    )
    unplaced = ~np.isfinite(list(geometry.places(np.flatnonzero(mask.any(0))).values())).all(-1)
    if unplaced.any():
        raise ValueError(
            f"a cell that holds data has NaN for {list(geometry.axes)[unplaced.argmax()]!r}"
        )
    labels = {n: c.variable for n, c in first.coords.items() if c.dims and {*c.dims} <= {*space}}
    attributes = {
        str(n): {key: item.attrs[key] for key in _KEPT if key in item.attrs}
        for n, item in [*first.coords.items(), *fields.items()]
    }
    others = {
        str(n): (c.dims, c.values, attributes[str(n)])
        for n, c in labels.items()
        if n not in geometry.axes
    }
    for own, field in fields.items():
        stated, mappings = grid_mapping(field, beside)
        attributes[own] |= stated
        others |= mappings
    land = None
    if proposing := [item for item in beside.values() if masks.is_mask(item)]:
        axis = next((p.dims[0] for p in geometry.parts if p.names == (geometry.vertical,)), None)
        covered = [
            masks.constant_land(own, geometry.dims, axis, proposing) for own in fields.values()
        ]
        land = np.stack(covered) if np.any(covered) else None
    kept = mask if names else mask[0]
    return GridDescription(geometry, names, kept, name, attributes, others, land)


def _chosen(data: Any, variables: Sequence[str] | None, dims: Sequence[str] | None) -> list[str]:
    """The variables that were asked for, or else the floating-point ones with the most axes."""
    if variables is not None:
        names = [variables] if isinstance(variables, str) else list(variables)
        for name in set(names) - set(data.data_vars):
            raise ValueError(f"there is no variable {name!r}, only {list(data.data_vars)}")
        return names
    bounds = {item.attrs.get("bounds") for item in data.variables.values()}
    axes = {
        name: len(set(dims) & set(field.dims) if dims else _space(field, None, strict=False))
        for name, field in data.data_vars.items()
        if field.dtype.kind == "f"
        and name not in bounds
        and not re.search("_(bnds|bounds)$", name)
        and not (name.endswith("_std") and name.removesuffix("_std") in data)
    }
    if not any(axes.values()):
        raise ValueError("the dataset has no floating-point variable with an axis in space")
    return [name for name in axes if axes[name] == max(axes.values())]


def _sphere(field: Any) -> tuple[str, str] | None:
    stated = str(field.encoding.get("coordinates", field.attrs.get("coordinates", ""))).split()
    found = []
    for role in _SPHERE:
        names = [n for n, c in field.coords.items() if c.ndim and evidence(c, role)]
        ranks = {n: (n in stated, evidence(field[n], role), field[n].ndim) for n in names}
        found.append(max(names, key=ranks.__getitem__, default=None))
    return (found[0], found[1]) if found[0] and found[1] else None


def _space(field: Any, dims: Sequence[str] | None, strict: bool = True) -> tuple[str, ...]:
    """The field's axes that are neither time nor members."""
    if dims is not None:
        for dim in set(dims) - set(field.dims):
            raise ValueError(f"dims names {dim!r}, but {field.name!r} has {field.dims}")
        return tuple(dims)
    sphere = _sphere(field)
    surface = {dim for name in sphere or () for dim in field[name].dims}

    def in_space(dim: str) -> bool:
        values, others = field[dim], ("time", "member")
        dated = hasattr(next(values.values.flat, 0), "calendar")
        if dated or any(signs(values, role).stated for role in others):
            return False
        named = _NOT_SPACE.fullmatch(dim.lower()) or any(is_model_name(dim, r) for r in others)
        return surface == {dim} or not named

    space = tuple(dim for dim in field.dims if in_space(dim))
    if strict and not space:
        raise ValueError(f"none of the axes {field.dims} is one of space; name those in `dims`")
    extra = [dim for dim in space if sphere and dim not in surface]
    unclear = [dim for dim in extra if dim not in field.coords and not sounds_vertical(dim)]
    if strict and (unclear or len(extra) > 1):
        raise ValueError(
            f"cannot tell whether {(unclear or extra)[0]!r} is an axis of space; name those that "
            "are in `dims`"
        )
    return space


def _geometry(
    field: Any,
    space: tuple[str, ...],
    period: Mapping[str, float] | None,
    vertical: str | None,
    beside: list[Named],
) -> Geometry:
    field = field.isel({dim: 0 for dim in field.dims if dim not in space}, drop=True)
    sphere = _sphere(field)
    numeric = {n: c for n, c in field.coords.items() if c.ndim and c.dtype.kind in "fiu"}
    degrees = {n: cf.in_degrees(field[n], field[n].values) for n in sphere or ()}
    pair = sphere or _plane(numeric, space)
    lines = {dim: dim for dim in space}  # the coordinate that gives each axis its values
    mesh = None
    if (
        pair
        and len({numeric[n].dims for n in pair}) == 2
        and {numeric[n].ndim for n in pair} == {1}
    ):
        lines |= {numeric[name].dims[0]: name for name in pair}
    elif pair:
        dims = tuple(d for d in space if any(d in numeric[name].dims for name in pair))
        if len(dims) > 2:
            raise ValueError(f"{pair[0]!r} and {pair[1]!r} must lie on one axis or two, not {dims}")
        sizes = {dim: field.sizes[dim] for dim in dims}
        given = {n: numeric[n].variable.to_base_variable().copy(data=degrees.get(n)) for n in pair}
        columns = {n: as_array(own.set_dims(sizes).values, n) for n, own in given.items()}
        if len(dims) == 1:
            own, read = [numeric[name] for name in pair], attrgetter("variable.values")
            mesh = listed_mesh(dims[0], columns, sphere is not None, own, beside, read)
        else:
            mesh = Mesh(dims, columns, sphere is not None)
        lines = {dim: name for dim, name in lines.items() if dim not in dims}
    periods = checked_periods(period, list(lines.values()) or ["x"], sphere)
    parts: list[Axis | Mesh] = []
    for dim in space:
        if mesh and dim == mesh.dims[0]:
            parts.append(mesh)
        elif dim in lines:
            along = [n for n, c in numeric.items() if c.dims == (dim,)]
            name = along[0] if lines[dim] not in numeric and len(along) == 1 else lines[dim]
            if name not in numeric and name in field.coords:
                raise ValueError(
                    f"axis {name!r} holds no numbers; name the axes of space in `dims`"
                )
            east = sphere is not None and name == sphere[1]
            values = degrees.get(name, field[name].values)
            axis = Axis(name, values, periods.get(name, periods.get(dim)), east)
            axis.dims = (dim,)
            parts.append(axis)
    stated = [n for n in lines.values() if n in numeric and signs(numeric[n], "vertical").stated]
    return Geometry(parts, sphere, vertical or next(iter(stated), None))


def _plane(numeric: dict[str, Any], space: tuple[str, ...]) -> tuple[str, str] | None:
    """The coordinates y and x of a flat mesh, in the order in which the data lists them."""
    letters = {
        name: str(item.attrs.get("axis", "")).lower()
        or next((role for role in "yx" if evidence(item, role)), name[0].lower())
        for name, item in numeric.items()
        if name not in space
    }
    pair = [name for name in letters if letters[name] in ("x", "y")]
    return (pair[0], pair[1]) if sorted(letters[name] for name in pair) == ["x", "y"] else None


def values_of(data: Any, geometry: Geometry, variables: Sequence[str] | None) -> np.ndarray:
    """The fields in an xarray object, with the grid's axes last and in its order."""
    import xarray as xr

    if isinstance(data, xr.Dataset):
        if variables is None:
            raise ValueError("this grid has no variables, so it takes a DataArray, not a Dataset")
        for name in set(variables) - set(data.data_vars):
            raise ValueError(f"the dataset has no variable {name!r}")
        data = data[list(variables)].to_dataarray("variable")
    elif variables and len(variables) == 1 and "variable" not in data.dims:
        data = data.expand_dims(variable=list(variables))
    if not set(geometry.dims) <= set(data.dims):
        raise ValueError(f"the data has the axes {data.dims}, but the grid {geometry.dims}")
    for name, values in geometry.axes.items():
        if name in data.coords and set(data[name].dims) <= set(geometry.dims):
            given = data[name].transpose(*geometry.dims, missing_dims="ignore").values
            if name in (geometry.sphere or ()):
                given = cf.in_degrees(data[name], given)
            slack = 1e-6 * np.nanmax(np.abs(values))
            if given.shape != values.shape or (np.abs(given - values) > slack).any():
                raise ValueError(f"the data's {name!r} differs from the grid's")
    inner = ["variable"] if variables and "variable" in data.dims else []
    if inner and "variable" in data.coords:
        data = data.sel(variable=list(variables or ()))
    return np.asarray(data.transpose(..., *inner, *geometry.dims).values)
