"""What the state stands for: fields on a grid, or a few named numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from torchrrkf.assimilation.with_model.description import ModelConfig
from torchrrkf.config.building import Builder, is_call
from torchrrkf.config.errors import ConfigError, brief, check_keys, unknown
from torchrrkf.config.names import call
from torchrrkf.grids.grid import Grid, without_variables
from torchrrkf.io.netcdf.states import read_state
from torchrrkf.runtime.memory import require_memory

_GRID_KEYS = ("file", "axes", "variable", "variables", "period", "mask", "vertical", "dims", "flat")
_POINT = "point"  # the axis of the one cell in which named states lie


@dataclass(frozen=True)
class Space:
    """A `grid` whose fields have these `names` and `units`.

    Unless `placed`, it has one cell, and each name is a state. If `flat`, the model takes states.
    """

    grid: Grid
    names: list[str]
    units: dict[str, str]
    placed: bool = True
    flat: bool = False

    @cached_property
    def axes(self) -> dict[str, str]:
        """The table's column for each axis of the grid."""
        usual = dict(zip(self.grid.geometry.sphere or (), ("lat", "lon"), strict=False))
        return {axis: usual.get(axis, axis) for axis in self.grid.axes}

    @cached_property
    def owners(self) -> np.ndarray:
        """The number of each state's field."""
        return np.nonzero(~np.isnan(self.fields(np.zeros(self.grid.size))))[0]

    def fields(self, states: np.ndarray) -> np.ndarray:
        """(..., names, cells), with NaN on land."""
        return self.grid.unflatten(states).numpy().reshape(*states.shape[:-1], len(self.names), -1)

    def layouts(self) -> list[xr.DataArray]:
        """One record of each field, with its coordinates and attributes."""
        fields = self.grid.to_xarray(np.zeros(self.grid.size)).data_vars.values()
        layouts = []
        for name, field in zip(self.names, fields, strict=True):
            attrs = {"long_name": name} if field.attrs["long_name"] == field.name else {}
            attrs |= {"units": self.units[name]} if name in self.units else {}
            field = field if self.placed else field.squeeze(_POINT, drop=True)
            layouts.append(field.rename(name).assign_attrs(attrs))
        return layouts

    def each(self, given: Any, where: str, default: Any = None) -> list[Any]:
        """A value for each name: from one for all, a list in their order, or a mapping."""
        if isinstance(given, dict):
            for name in given.keys() - set(self.names):
                raise unknown("variable", name, self.names, where)
            if default is None and (lacking := [n for n in self.names if n not in given]):
                raise ConfigError(f"{where} has no value for {', '.join(lacking)}")
            return [given.get(name, default) for name in self.names]
        given = given.tolist() if hasattr(given, "tolist") else given
        values = given if isinstance(given, list) else [given] * len(self.names)
        if len(values) != len(self.names):
            raise ConfigError(f"{where} has {len(values)} values, for {', '.join(self.names)}")
        return values

    def numbers(self, given: Any, where: str, default: float | None = None) -> np.ndarray:
        """As `each`, for numbers."""
        values = self.each(given, where, default)
        if not all(isinstance(value, int | float) for value in values):
            raise ConfigError(f"{where} must be a number, or one for each variable: {brief(given)}")
        return np.array(values, float)

    def __str__(self) -> str:
        names = ", ".join(self.names[:12]) + ", ..." * (len(self.names) > 12)
        if not self.placed:
            return f"the states {names}"
        shape = zip(self.grid.shape, self.grid.dims, strict=True)
        return (
            f"{names} on {' × '.join(f'{n} {dim}' for n, dim in shape)}, {self.grid.size:,} states"
        )


def build_space(description: ModelConfig, builder: Builder) -> Space:
    """From the config's `states` or `grid`, or else from the file of its prior."""
    config = description.config
    if config.get("states") is not None:
        if config.get("grid") is not None:
            raise ConfigError("give grid or states, not both")
        states = builder.reference("states", "states")
        grid = call(Grid, [{_POINT: [0.0]}, states], {}, "states")
        space = Space(grid, list(grid.variables), {}, placed=False, flat=True)
    else:
        space = _on_grid(description, builder)
    units = space.each(config.get("units", {}), "units", "")
    space.units.update({n: str(unit) for n, unit in zip(space.names, units, strict=True) if unit})
    builder.supply("grid", space.grid)
    return space


def _on_grid(description: ModelConfig, builder: Builder) -> Space:
    node = description.config.get("grid") or {}
    if is_call(node) or str(node).startswith("$"):
        grid = builder.reference("grid", "grid")
        if not isinstance(grid, Grid):
            raise ConfigError(f"grid must give a Grid, not {type(grid).__name__}")
        return Space(grid, _names(grid), {})
    given = {"file": node} if isinstance(node, str) else builder.value(node, "grid")
    if isinstance(given, dict) and not given.keys() & {"axes", "file"}:
        axes = {k: v for k, v in given.items() if k not in _GRID_KEYS and not isinstance(v, str)}
        given = {key: value for key, value in given.items() if key not in axes}
        given |= {"axes": axes} if axes else {"file": _file_of_prior(description)}
    check_keys(given, _GRID_KEYS, "grid")
    flat, name = given.pop("flat", False), given.pop("variable", None)
    if isinstance(given.get("variables"), str):
        name = given.pop("variables")
    if name and given.get("variables"):
        raise ConfigError("grid: give variable or variables, not both")
    if "axes" in given:
        check_keys(given, ("axes", "variables", "period", "mask", "vertical"), "grid with axes")
        if isinstance(given["axes"], dict):
            given["axes"] = {k: _axis(v, f"grid.axes.{k}") for k, v in given["axes"].items()}
        grid = call(Grid, [], given, "grid")
    else:
        check_keys(given, ("file", "variables", "period", "vertical", "dims"), "grid with a file")
        path = description.find(given.pop("file"), "grid.file")[0]
        data, where = read_state(path), f"grid: {path}"
        grid = call(
            Grid.from_xarray, [data], given | ({"variables": [name]} if name else {}), where
        )
        if "variables" not in given and len(grid.variables) == 1:
            field = data[grid.variables[0]]
            # A field on axes of its own stays on them, if it does not name the file's latitudes.
            if set(field.dims) <= set(field.coords) and not set(grid.axes) <= set(field.coords):
                data = data.drop_vars(set(grid.axes) - set(field.coords))
                grid = call(Grid.from_xarray, [data, grid.variables], given, where)
            grid = without_variables(grid)
    return Space(grid, [str(name)] if name else _names(grid), {}, flat=bool(flat))


def _names(grid: Grid) -> list[str]:
    return list(grid.to_xarray(np.zeros(grid.size)).data_vars)


def _file_of_prior(description: ModelConfig) -> Any:
    prior = description.config["system"]["prior"]
    names = prior.get("file", prior.get("members")) if isinstance(prior, dict) else prior
    if not isinstance(names[0] if isinstance(names, list) and names else names, str):
        raise ConfigError(
            "the config lacks a grid, as in `grid: {file: start.nc}` or `grid: {axes: {x: {start: "
            "0, stop: 9, count: 10}}}`; or the names of the states, as in `states: [level, flow]`"
        )
    return names


def _axis(given: Any, where: str) -> Any:
    if not isinstance(given, dict):
        return given
    given = {
        {"num": "count", "size": "count", "end": "stop"}.get(k, k): v for k, v in given.items()
    }
    check_keys(given, ("start", "stop", "step", "count"), where)
    start, stop, step, count = (given.get(key) for key in ("start", "stop", "step", "count"))
    numbers = all(isinstance(value, int | float) and np.isfinite(value) for value in given.values())
    if start is None or len(given) != 3 or not numbers or step == 0:
        raise ConfigError(f"{where} takes numbers: start, and two of stop, step and count")
    count = (stop - start) / step + 1 if count is None else count
    if count < 1 or abs(count - round(count)) > 1e-6:
        raise ConfigError(f"{where} would have {count:g} points; stop is the last of them")
    require_memory(8 * count, f"{where}, of {count:,.0f} points,", "check its step")
    return np.linspace(start, start + step * (count - 1) if stop is None else stop, round(count))
