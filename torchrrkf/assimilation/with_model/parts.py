"""The parts of the system, from the short forms that a config may use for them."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrrkf as rk
from torchrrkf.assimilation.with_model.description import ModelConfig
from torchrrkf.assimilation.with_model.space import Space
from torchrrkf.config.building import Builder, is_call
from torchrrkf.config.errors import ConfigError, brief, check_keys
from torchrrkf.config.names import call, look_up, parameters
from torchrrkf.grids.layout import FieldModel
from torchrrkf.io.netcdf.states import read_state
from torchrrkf.runtime.team import Team, even_parts
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.operators import as_module

_SPREAD = ("std", "length", "vertical")


def build_parts(
    description: ModelConfig, builder: Builder, space: Space, team: Team | None
) -> dict[str, Any]:
    """The dynamics, process noise and prior, for `System`. A `team` shares out the members."""
    system, where = description.config["system"], "system.process_noise"
    noise = system.get("process_noise")
    if isinstance(noise, dict) and not is_call(noise):
        check_keys(noise, _SPREAD, where)
        noise = _covariance(builder.value(noise, where), space, where, default=0.0)
    elif noise is not None:
        noise = builder.reference(where, where)
    prior = _prior(description, builder, space, team)
    if prior.mean.shape != (space.grid.size,):
        raise ConfigError(
            f"system.prior has a mean of shape {tuple(prior.mean.shape)}, but must be "
            f"({space.grid.size},) for {space}"
        )
    dynamics = _dynamics(system["dynamics"], builder, space)
    angles = (
        {"angles": builder.value(system["angles"], "system.angles")} if "angles" in system else {}
    )
    return {"dynamics": dynamics, "process_noise": noise, "prior": prior, **angles}


def filter_entry(description: ModelConfig, builder: Builder, space: Space) -> Any:
    """The filter's entry, with a `background` in the short form built on the grid."""
    entry, where = description.config["filter"], "filter.background"
    keywords = entry.get("init_args") if isinstance(entry, dict) else None
    given = keywords.get("background") if isinstance(keywords, dict) else None
    if not isinstance(given, dict) or is_call(given) or "sweep" in given:
        return entry
    check_keys(given, _SPREAD, where)
    background = _covariance(builder.value(given, where), space, where, default=0.0)
    return entry | {"init_args": entry["init_args"] | {"background": background}}


def noise_stds(description: ModelConfig, builder: Builder, space: Space) -> np.ndarray:
    """For each variable, the error of a row that states none; NaN if the config is silent."""
    where = "system.observation_noise"
    if description.config["system"].get("observation_noise") is None:
        return np.full(len(space.names), np.nan)
    given = builder.reference(where, where)
    is_std = isinstance(given, dict) and "std" in given
    if is_std:
        check_keys(given, ["std"], where)
    values = space.numbers(given["std"] if is_std else given, where, np.nan)
    if ((values <= 0) | np.isinf(values)).any():
        raise ConfigError(f"{where} must be positive, not {brief(given)}")
    return values if is_std else np.sqrt(values)


def _dynamics(node: Any, builder: Builder, space: Space) -> Any:
    where = "system.dynamics"
    spelled = _as_meant(node, where)
    model = builder.reference(where, where) if spelled is node else builder.value(spelled, where)
    if space.flat or isinstance(model, FieldModel | rk.TimeVarying):
        return model
    module = call(as_module, [model, "it"], {}, where)
    # The models that come with torchrrkf, and matrices, work on states.
    return space.grid.model(module) if Operator(module).runs_users_code else module


def _as_meant(node: Any, where: str) -> Any:
    """A bare name, or a `class_path`, of a function that takes the state means that function."""
    spelled = {"class_path": node} if isinstance(node, str) and node[:1] != "$" else node
    name = spelled.get("class_path") if isinstance(spelled, dict) else None
    if not isinstance(name, str) or name[:1] == "$" or spelled.get("args"):
        return spelled
    target = look_up(name, where)
    first = next(iter(parameters(target).values()), None)
    unfilled = (
        first and first.default is first.empty and first.name not in spelled.get("init_args", {})
    )
    is_model = isinstance(target, torch.nn.Module) or inspect.isbuiltin(target)
    if not inspect.isclass(target) and (unfilled or is_model):
        return {"function" if key == "class_path" else key: v for key, v in spelled.items()}
    return spelled


def _covariance(given: dict[str, Any], space: Space, where: str, default: float | None) -> Any:
    if "std" not in given:
        raise ConfigError(f"{where} lacks std, the standard deviation of its error")
    std = space.numbers(given["std"], f"{where}.std", default)
    if not (np.isfinite(std) & (std >= 0)).all():
        raise ConfigError(f"{where}.std must be finite and not negative: {brief(given['std'])}")
    if space.placed and "length" not in given:
        unit = "km" if space.grid.geometry.sphere else "the unit of the axes"
        raise ConfigError(
            f"{where} lacks length, the distance over which its errors are alike, in {unit}. With "
            "0, each cell's error is its own."
        )
    if not space.placed or given["length"] == 0:
        return rk.Diagonal(torch.from_numpy(std[space.owners] ** 2))
    spread = given | {"std": torch.from_numpy(std) if space.grid.variables else float(std[0])}
    return call(space.grid.covariance, [], {k: spread[k] for k in _SPREAD if k in spread}, where)


def _prior(description: ModelConfig, builder: Builder, space: Space, team: Team | None) -> Any:
    node, where = description.config["system"]["prior"], "system.prior"
    if is_call(node) or str(node).startswith("$"):
        prior = builder.reference(where, where)
        if not isinstance(prior, rk.Gaussian):
            raise ConfigError(f"{where} must give a Gaussian or an Ensemble, not {brief(prior)}")
        return prior
    given = {"file": node} if isinstance(node, str | list) else builder.value(node, where)
    check_keys(given, ("file", "members", "mean", *_SPREAD), where)
    sources = [key for key in ("file", "members", "mean") if key in given]
    if len(sources) != 1:
        raise ConfigError(f"{where} takes one of file, members and mean")
    source = given[sources[0]]
    if sources == ["mean"] and not isinstance(source, str):
        states = _mean(source, space, f"{where}.mean")[None]
    else:
        paths = description.find(source, f"{where}.{sources[0]}")
        states = _states(paths, description, space, team)
    if len(states) == 1 and sources != ["members"]:
        return rk.Gaussian(states[0], _covariance(given, space, where, default=None))
    if len(states) == 1:
        raise ConfigError(f"{where}.members: {brief(source)} holds one state, and no ensemble")
    if given.keys() & set(_SPREAD):
        raise ConfigError(f"{where}: {brief(source)} holds {len(states)} members, so takes no std")
    return rk.Ensemble(states)


def _mean(given: Any, space: Space, where: str) -> Tensor:
    shape = call(np.shape, [given], {}, where)
    if shape in ((), (len(space.names),)):
        return torch.from_numpy(space.numbers(given, where)[space.owners])
    values = torch.as_tensor(given, dtype=torch.float64)
    return values if shape == (space.grid.size,) else call(space.grid.flatten, [values], {}, where)


def _states(paths: list[Path], description: ModelConfig, space: Space, team: Team | None) -> Tensor:
    """Where each file is one member, each process of a `team` reads only its own."""
    if team and len(paths) > 1:
        own = paths[team.own(even_parts(len(paths), team.count))]
        found = [_read(path, description, space) for path in own]
        if all(team.collected(all(len(states) == 1 for states in found))):
            none = torch.empty(0, space.grid.size, dtype=torch.float64)
            return team.sharded(torch.cat([none, *found]), len(paths))
    return torch.cat([_read(path, description, space) for path in paths])


def _read(path: Path, description: ModelConfig, space: Space) -> Tensor:
    """The states (count, n) in a file."""
    data: Any = read_state(path, lambda dates: description.clock.steps(dates) == 0)
    where, grid = f"system.prior: {path}", space.grid
    if not grid.variables:
        fields = [n for n, field in data.data_vars.items() if set(grid.dims) <= set(field.dims)]
        name = fields[0] if space.names == ["state"] and len(fields) == 1 else space.names[0]
        if name not in data:
            raise ConfigError(f"{where} has no variable {name!r}, only {list(data.data_vars)}")
        data = data[name]
    data = data if space.placed else data.expand_dims(grid.dims[0])
    states = call(grid.flatten, [data], {}, where).double().reshape(-1, grid.size)
    if gaps := int((~states.isfinite()).any(0).sum()):
        raise ConfigError(f"{where} has no value in {gaps:,} cells that are in the grid")
    return states
