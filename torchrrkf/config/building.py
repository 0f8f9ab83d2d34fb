"""Build the objects that a config describes."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch

import torchrrkf as rk
from torchrrkf.config.errors import ConfigError, brief, check_keys, unknown
from torchrrkf.config.names import call, look_up, parameters
from torchrrkf.config.spelling import respelled
from torchrrkf.config.syntax import MAX_DEPTH, MAX_VALUES, too_large
from torchrrkf.systems.modules import move

DTYPES = {"float64": torch.float64, "float32": torch.float32}
SYSTEM_KEYS = (
    "dynamics",
    "observation",
    "process_noise",
    "observation_noise",
    "prior",
    "cross_covariance",
    "angles",
)
ENTRY_KEYS = ("class_path", "init_args", "system", "smooth", "label", "listed")
_FORMS = {"class_path", "function", "init_args", "sweep"}
_ARGUMENTS_HINT = " Keyword arguments go under init_args."
_Path = tuple[str, ...]
_SYSTEM: _Path = ("system",)
_TRUTH: _Path = ("truth", "system")


def build(config: Mapping[str, Any], key: str) -> Any:
    """Build one part of a config, sharing nothing with earlier calls.

    This imports and calls what the config names, so build only those that you trust.

    Args:
        config: As `load_config` gives it. It needs only the keys that this part uses.
        key: A dotted path, or a name under `define`.

    Returns:
        A `System` for "system" and "truth.system"; a filter on its system for "filter" and
        "filters.0", which may hold no sweep; for any other key, its value. Systems and filters
        are on the CPU, in the config's `dtype`.

    Raises:
        ValueError: The part cannot be built. The message names the place in the config.
    """
    return Builder(respelled(dict(config))).reference(key, key)


class Builder:
    """Builds the parts of one config, each at most once, with its systems on `device`."""

    # jsonargparse builds calls too, but has no `$` references, positional arguments or sweeps.

    def __init__(self, config: Mapping[str, Any], device: torch.device | str = "cpu") -> None:
        self.config = dict(config)
        self.config["truth"] = {"system": None, **self._section("truth")}
        self.device = device
        name = config.get("dtype", "float64")
        if not isinstance(name, str) or name not in DTYPES:
            raise unknown("dtype", name, DTYPES)
        self.dtype = DTYPES[name]
        self._built: dict[_Path, Any] = {}
        self._building: list[_Path] = []

    def reference(self, name: str, where: str) -> Any:
        """What `$name` stands for: a part of the config, then attributes or items of it."""
        keys = name.split(".")
        if keys[0] in self._section("define"):
            keys.insert(0, "define")
        elif keys[0] not in self.config:
            known = [*self._section("define"), *self.config]
            raise unknown("reference", keys[0], known, where)
        path: _Path = ()
        node: Any = self.config
        while keys:
            if path == _TRUTH and keys[0] not in (node or {}) and keys[0] in SYSTEM_KEYS:
                path, node = _SYSTEM, self.config.get("system")
            if not _has_part(node, keys[0]):
                break
            path, node = (*path, keys[0]), _item(node, keys[0])
            del keys[0]
        value = self._part(path, node)
        for key in keys:
            value = self._member(value, key, where)
        return value

    def value(self, node: Any, where: str) -> Any:
        """What a piece of the config stands for, built anew."""
        return self._value(node, where)

    def supply(self, key: str, value: Any) -> None:
        """Let `$key` stand for `value`, which was built elsewhere."""
        self.config[key] = None
        self._built[(key,)] = value

    def filter(
        self, entry: Any, where: str, parts: Mapping[str, Any] | None = None
    ) -> rk.filters.Filter:
        """The filter of an entry that holds no sweeps. `parts` of its system are already built."""
        check_entry(entry, where)
        target = self._target(entry["class_path"], where)
        keywords = self._keywords(entry, where)
        takes = parameters(target)
        # A function that loads a filter, system and all, is not given one.
        if isinstance(target, type) or "system" in takes:
            changes = entry.get("system") or {}
            changes = {k: self._value(v, f"{where}.system.{k}") for k, v in changes.items()}
            system = self._system(
                {**(parts or {}), **changes}, f"{where}.system" if changes else "system"
            )
            built = self._invoke(target, [system], keywords, where)
        elif entry.get("system"):
            raise ConfigError(f"{where}: {entry['class_path']} takes no system")
        else:
            built = self._invoke(target, [], keywords, where)
        if not isinstance(built, rk.filters.Filter):
            raise ConfigError(f"{where}: {entry['class_path']} is not a filter")
        move(built, self.device, self.dtype)
        return built

    def _section(self, name: str) -> dict[str, Any]:
        section = self.config.get(name) or {}
        if not isinstance(section, dict):
            raise ConfigError(f"{name} must hold 'key: value' lines, not {brief(section)}")
        return section

    def _part(self, path: _Path, node: Any) -> Any:
        if path not in self._built:
            if path in self._building:
                circle = [*self._building[self._building.index(path) :], path]
                raise ConfigError(f"circular reference: {' → '.join(map('.'.join, circle))}")
            if len(self._building) > MAX_DEPTH:
                raise too_large()
            self._building.append(path)
            try:
                self._built[path] = self._build(path, node)
            finally:
                self._building.pop()
        return self._built[path]

    def _build(self, path: _Path, node: Any) -> Any:
        where = ".".join(path)
        if path == _SYSTEM:
            return self._system({}, where)
        if path == _TRUTH:
            check_keys(node or {}, SYSTEM_KEYS, where)
            changes = {key: self._part((*path, key), value) for key, value in (node or {}).items()}
            return self._system(changes, where if changes else "system")
        if path == ("filter",) or (len(path) == 2 and path[0] == "filters"):
            return self.filter(node, where)
        if isinstance(node, dict) and not _FORMS & node.keys():
            value = {key: self._part((*path, key), child) for key, child in node.items()}
        else:
            value = self._value(node, where)
        _check_size(value)
        return value

    def _system(self, changes: dict[str, Any], where: str) -> rk.System:
        if "system" not in self.config:
            raise ConfigError("the config has no 'system'")
        shared = self.config["system"]
        check_keys(shared, (*SYSTEM_KEYS, *changes), "system")
        parts = {
            key: self._part(("system", key), node)
            for key, node in shared.items()
            if key not in changes
        }
        system: rk.System = call(rk.System, [], parts | changes, where)
        move(system, self.device, self.dtype)
        return system

    def _value(self, node: Any, where: str) -> Any:
        if isinstance(node, str) and node.startswith("$"):
            return node[1:] if node.startswith("$$") else self.reference(node[1:], where)
        if isinstance(node, list):
            return [self._value(item, where) for item in node]
        if not isinstance(node, dict):
            return node
        if "sweep" in node:
            raise ConfigError(f"{where}: a sweep can stand only in a filter entry of a twin run")
        if "function" in node:
            check_keys(node, ("function", "init_args"), where)
            target, keywords = self._target(node["function"], where), self._keywords(node, where)
            return functools.partial(target, **keywords) if keywords else target
        if _FORMS & node.keys():
            return self._call(node, where)
        return {key: self._value(child, f"{where}.{key}") for key, child in node.items()}

    def _call(self, node: dict[str, Any], where: str) -> Any:
        check_keys(node, ("class_path", "init_args", "args"), where, _ARGUMENTS_HINT)
        target = self._target(node.get("class_path"), where)
        if not isinstance(node.get("args", []), list):
            raise ConfigError(f"{where}: args must be a list, not {brief(node['args'])}")
        args, keywords = self._value(node.get("args", []), where), self._keywords(node, where)
        _check_size([args, keywords])
        # So that torch.linspace and its like do not round a config's numbers to float32.
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            return self._invoke(target, args, keywords, where)
        finally:
            torch.set_default_dtype(default)

    def _target(self, name: Any, where: str) -> Any:
        if not isinstance(name, str):
            raise ConfigError(f"{where}: class_path must name a class or function")
        find = self.reference if name.startswith("$") else self._look_up
        target = find(name.removeprefix("$"), where)
        if not callable(target):
            raise ConfigError(f"{where}: {brief(name)} cannot be called")
        return target

    def _look_up(self, name: str, where: str) -> Any:
        return look_up(name, where)

    def _invoke(self, target: Any, args: list[Any], keywords: dict[str, Any], where: str) -> Any:
        return call(target, args, keywords, where)

    def _member(self, value: Any, key: str, where: str) -> Any:
        try:
            return _item(value, key) if is_item(value, key) else getattr(value, key)
        except (LookupError, TypeError, AttributeError):
            known = value if isinstance(value, dict) else dir(value)
            public = [str(name) for name in known if not str(name).startswith("_")]
            raise unknown(f"part of {type(value).__name__}", key, public, where) from None

    def _keywords(self, node: dict[str, Any], where: str) -> dict[str, Any]:
        keywords = node.get("init_args") or {}
        if not isinstance(keywords, dict):
            raise ConfigError(f"{where}: init_args must hold 'key: value' lines")
        return {key: self._value(value, f"{where}.{key}") for key, value in keywords.items()}


def is_call(node: Any) -> bool:
    """Whether a piece of a config names a class or function, rather than holding plain keys."""
    return isinstance(node, dict) and bool(_FORMS & node.keys())


def check_entry(entry: Any, where: str) -> None:
    """Require the form of a filter entry."""
    check_keys(entry, ENTRY_KEYS, where, _ARGUMENTS_HINT)
    if not isinstance(entry.get("class_path"), str):
        raise ConfigError(f"{where}: class_path must name the filter")
    check_keys(entry.get("system") or {}, SYSTEM_KEYS, f"{where}.system")
    if not isinstance(entry.get("init_args") or {}, dict):
        raise ConfigError(f"{where}: init_args must hold 'key: value' lines")
    smooth = entry.get("smooth", False)
    if not isinstance(smooth, int) or smooth < 0:
        raise ConfigError(f"{where}: smooth must be true, false or a lag, not {brief(smooth)}")
    listed = entry.get("listed")
    if listed is not None and (type(listed) not in (int, float) or not 0 < listed < math.inf):
        raise ConfigError(f"{where}: listed must be a published RMSE above 0, not {brief(listed)}")


def _has_part(node: Any, key: str) -> bool:
    if isinstance(node, list):
        return key.isdecimal() and int(key) < len(node)
    return isinstance(node, dict) and key in node and not _FORMS & node.keys()


def _item(container: Any, key: str) -> Any:
    return container[key if isinstance(container, dict) else int(key)]


def is_item(value: Any, key: str) -> bool:
    """Whether `key`, in a reference, picks an item of `value` and not an attribute."""
    return isinstance(value, dict) or key.removeprefix("-").isdecimal()


def _check_size(value: Any) -> None:
    """References can share a list so often that no tensor could be made of it."""
    pending, count = [value], 0
    while pending:
        item = pending.pop()
        if isinstance(item, list | dict):
            count += len(item)
            if count > MAX_VALUES:
                raise too_large()
            pending.extend(item.values() if isinstance(item, dict) else item)
