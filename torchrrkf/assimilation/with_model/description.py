"""The config of an analysis: its keys in their usual spelling, its clock, and its files."""

import glob
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrrkf.assimilation.clock import Clock
from torchrrkf.config.errors import ConfigError, brief, check_keys
from torchrrkf.config.reading import ConfigSource, find_config, load_config, merged
from torchrrkf.io.calendars import REAL_CALENDAR
from torchrrkf.io.netcdf.times import calendar_named
from torchrrkf.io.tables.dates import Dating, parse_dates
from torchrrkf.warnings import SetupWarning, warn

_SYSTEM_KEYS = ("dynamics", "process_noise", "observation_noise", "prior", "angles")
_KEYS = ["version", "description", "dtype", "define", "grid", "states", "units", "clock"]
_KEYS += ["system", "inputs", "filter", "bounds"]
_SPELLINGS = {
    "": {"time": "clock", "filters": "filter", "state": "states"},
    "system": {"model": "dynamics", "initial": "prior", "model_error": "process_noise"},
    "clock": {"dt": "step", "time_step": "step", "begin": "start", "stop": "end"},
}
_EXAMPLES = {
    "clock.start": "clock: {start: 2024-05-01, step: 6h}",
    "clock.step": "clock: {start: 2024-05-01, step: 6h}",
    "system.dynamics": "dynamics: {function: my_model.advance}",
    "system.prior": "prior: {file: start.nc, std: 1.0, length: 300}",
    "filter": "filter: {class_path: ETKF, init_args: {members: 30}}",
}


@dataclass(frozen=True)
class ModelConfig:
    """A checked `config`, the `folder` of its file, its `clock`, and the step of its `end`."""

    config: dict[str, Any]
    folder: Path
    clock: Clock
    end: int | None

    @staticmethod
    def load(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> "ModelConfig":
        config = _respelled(load_config(source))
        for path, value in (overrides or {}).items():
            config = _respelled(load_config(config, {_usual_path(path): value}))
        _check(config)
        folder = Path.cwd() if isinstance(source, Mapping) else find_config(source).parent
        return ModelConfig(config, folder, *_clock(config["clock"]))

    def find(self, names: Any, where: str) -> list[Path]:
        """The files of a name, a pattern, or a list of them: beside the config, or else here."""
        if isinstance(names, list) and names:
            return [path for name in names for path in self.find(name, where)]
        if not isinstance(names, str):
            raise ConfigError(f"{where} must name a file, not {brief(names)}")
        beside, here = (_matches(names, folder) for folder in (self.folder, Path()))
        if not beside + here:
            raise ConfigError(f"{where}: there is no file {names}, beside the config or here")
        if beside and here and not beside[0].samefile(here[0]):
            warn(f"{where}: reading {beside[0]}, not {here[0]} here", SetupWarning)
        return beside or here

    def files(self, but: str = "") -> list[Path]:
        """Every file that some text in the config names, `but` under that key."""
        texts = texts_in({key: node for key, node in self.config.items() if key != but})
        names = [text for _, text in texts if "." in text and len(text) < 250]
        return [p for name in names for p in _matches(name, self.folder) or _matches(name, Path())]


def texts_in(node: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text in a part of a config, after the key that it stands under."""
    if isinstance(node, str):
        yield key, node
    elif isinstance(node, dict | list):
        for own, child in node.items() if isinstance(node, dict) else ((key, c) for c in node):
            yield from texts_in(child, own)


def _matches(name: str, folder: Path) -> list[Path]:
    name = str(Path(name).expanduser()) if name.startswith("~/") else name
    names = [name] if (folder / name).is_file() else sorted(glob.glob(name, root_dir=folder))
    return [folder / match for match in names if (folder / match).is_file()]


def _usual_path(path: str) -> str:
    keys = path.split(".")
    keys = ["system", *keys] if keys[0] in _SYSTEM_KEYS else keys
    keys[0] = _SPELLINGS[""].get(keys[0], keys[0])
    keys[1:2] = [_SPELLINGS.get(keys[0], {}).get(key, key) for key in keys[1:2]]
    return ".".join(keys)


def _respelled(config: dict[str, Any]) -> dict[str, Any]:
    config = _renamed(config, "")
    loose = {k: config.pop(k) for k in (*_SYSTEM_KEYS, *_SPELLINGS["system"]) if k in config}
    for section, more in (("system", loose), ("clock", {})):
        own = config.get(section) or {}
        if isinstance(own, dict):
            for key in own.keys() & more.keys():
                raise ConfigError(f"{key} is given twice: under system, and beside it")
            config[section] = _renamed(merged(own, more), section)
    entry = config.get("filter")
    if isinstance(entry, list):
        if len(entry) != 1:
            raise ConfigError(f"an analysis takes one filter, and the config lists {len(entry)}")
        entry = config["filter"] = entry[0]
    if isinstance(entry, str):
        config["filter"] = {"class_path": entry}
    return config


def _renamed(node: dict[str, Any], section: str) -> dict[str, Any]:
    for other, usual in _SPELLINGS[section].items():
        if other in node and usual in node:
            raise ConfigError(f"{other} and {usual} mean the same: give one")
        node = {usual if key == other else key: value for key, value in node.items()}
    return node


def _check(config: dict[str, Any]) -> None:
    if isinstance(config["system"], dict) and "observation" in config["system"]:
        raise ConfigError(
            "system.observation: the table says what is observed, and where. Remove "
            "this key, and give a grid or the names of the states."
        )
    check_keys(config, _KEYS, "")
    check_keys(config["system"], _SYSTEM_KEYS, "system")
    check_keys(config["clock"], ("start", "step", "end", "calendar"), "clock")
    missing = [
        f"{path}, as in `{example}`"
        for path, example in _EXAMPLES.items()
        for section, _, key in [path.rpartition(".")]
        if config.get(section, config).get(key) is None
    ]
    if missing:
        raise ConfigError("the config lacks " + "; and ".join(missing))
    if isinstance(config["filter"], dict) and config["filter"].get("system"):
        raise ConfigError("filter.system: there is one filter, so put these keys under system")


def _clock(given: dict[str, Any]) -> tuple[Clock, int | None]:
    calendar = calendar_named(given.get("calendar", "standard"))
    calendar = REAL_CALENDAR if calendar == "standard" else calendar

    def date(key: str, dating: Dating) -> np.ndarray:
        try:
            return parse_dates([str(given[key])], None, dating, lambda _: f"clock.{key}")
        except ValueError as error:  # A config means the same, whatever the options for files.
            advice = "Write it as 1995-01-31."
            raise ConfigError(re.sub("Settle it with --date-order.*", advice, str(error))) from None

    def starting(local_days: bool) -> Clock:
        start = date("start", Dating(calendar, local_days))
        return Clock.starting(start, str(given["step"]), calendar, "clock.step")

    clock = starting(local_days=True)
    if not clock.months and (exact := starting(local_days=False)) != clock:
        clock = replace(exact, zoned=True)
    end = None if given.get("end") is None else int(clock.steps(date("end", clock.dating))[0])
    if end is not None and end < 0:
        raise ConfigError(f"clock.end, {given['end']}, is before clock.start, {given['start']}")
    return clock, end
