"""Find a config, read it, and apply overrides."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchrrkf.config.errors import ConfigError, brief, unknown
from torchrrkf.config.names import add_import_folder
from torchrrkf.config.spelling import respelled
from torchrrkf.config.syntax import parse, plain
from torchrrkf.io.text import read_text
from torchrrkf.warnings import SetupWarning, warn

VERSION = 1
MAX_BYTES = 4_000_000
_CALL_KEYS = ("class_path", "function", "init_args", "args")
_ENTRY_KEYS = ("system", "label", "smooth", "listed")

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(__file__).resolve().parents[1]
    in_checkout = (package.parent / "pyproject.toml").is_file()
    folder = package.parent / "configs"
    if not (in_checkout and folder.is_dir()):
        folder = package / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | os.PathLike[str]) -> Path:
    """The file `name`, or else the shipped config of that name."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path
    shipped = shipped_configs()
    stem = os.fspath(name).removeprefix("configs/").removesuffix(".yaml")
    if stem not in shipped:
        raise unknown("config or file", os.fspath(name), shipped)
    return shipped[stem]


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Read a config into a dictionary of plain data. Nothing in it is built or called.

    A file's folder is put last on `sys.path`, so that the config can name modules beside it.

    Args:
        source: A YAML file, the name of a shipped config such as "lorenz96", or a mapping, which
            is copied.
        overrides: New values by dotted path, such as `{"system.observation_noise": 0.25}`.
            `init_args` may be left out of a path, and a filter is picked by its place or its
            class: "filters.0.rank", "filters.ETKF.members".

    Returns:
        The config, for `build`, `run_twin` or `from_config`. Defaults are not filled in.

    Raises:
        ValueError: The text is not a config, or has a newer `version` than this torchrrkf reads.
    """
    config = plain(source) if isinstance(source, Mapping) else _read(find_config(source))
    _check_version(config)
    for path, value in (overrides or {}).items():
        _set(config, path.split("."), value, path)
    _check_version(config)
    config = respelled(config)
    if overrides and "steps" in overrides and not {"scores", "scores.burn_in"} & overrides.keys():
        _drop_long_burn_in(config)
    return config


def merged(first: Any, second: Any) -> Any:
    """A later config changes the keys that it names, and replaces a call of another class."""
    # A plain deep merge, such as OmegaConf's, would hand the old class's arguments to the new one.
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return second
    if second.get("class_path", first.get("class_path")) != first.get("class_path"):
        return second
    return first | {key: merged(first.get(key), value) for key, value in second.items()}


def _check_version(config: dict[str, Any]) -> None:
    version = respelled(config.get("version", VERSION), "version", {int})
    if type(version) is not int or version < 1:
        raise ConfigError(f"version must be {VERSION}, not {brief(version)}")
    if version > VERSION:
        raise ConfigError(
            f"the config has version {version}, and this torchrrkf reads up to {VERSION}. "
            "Upgrade torchrrkf."
        )


def _drop_long_burn_in(config: dict[str, Any]) -> None:
    """A quick trial with `--steps 50` should not have to shorten the burn-in as well."""
    steps, scores = config["steps"], config.get("scores")
    burn_in = scores.get("burn_in") if isinstance(scores, dict) else None
    if isinstance(steps, int | float) and isinstance(burn_in, int | float) and 0 < steps <= burn_in:
        del config["scores"]["burn_in"]
        warn(
            f"a burn-in of {burn_in} would leave no step to score; using a fifth of the steps",
            SetupWarning,
        )


def _read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_BYTES:
        raise ConfigError(
            f"{path} holds {path.stat().st_size / 1e6:.1f} MB, and a config at most "
            f"{MAX_BYTES / 1e6:.0f} MB. Keep large arrays in files of their own."
        )
    # Text copied from a web page or a word processor is often indented with no-break spaces.
    text = read_text(path).replace("\u00a0", " ")
    config = parse(re.sub(r"(?m)^(```\w*|[ \t]+)$", "", text), str(path))  # fences, stray tabs
    if not isinstance(config, dict):
        found = "nothing" if config is None else brief(config)
        raise ConfigError(f"{path} must hold 'key: value' lines, and holds {found}")
    add_import_folder(path.resolve().parent)
    return config


def _set(node: Any, keys: list[str], value: Any, option: str) -> None:
    key, rest = keys[0], keys[1:]
    places: list[Any]
    if isinstance(node, list):
        places = _positions(node, key, option)
    elif not isinstance(node, dict):
        raise ConfigError(f"{option}: cannot set {key!r} inside {brief(node)}")
    elif ("class_path" in node or "function" in node) and key not in _own_keys(option, keys):
        _set(node, ["init_args", *keys], value, option)
        return
    else:
        places = [key]
        if rest and node.get(key) is None:
            node[key] = {}
    for place in places:
        if rest:
            _set(node[place], rest, value, option)
        else:
            node[place] = plain(value)


def _own_keys(option: str, remaining: list[str]) -> tuple[str, ...]:
    """The keys of a call that are not its arguments."""
    walked = option.split(".")[: -len(remaining)]
    is_entry = walked == ["filter"] or (len(walked) == 2 and walked[0] == "filters")
    return _CALL_KEYS + _ENTRY_KEYS if is_entry else _CALL_KEYS


def _positions(items: list[Any], key: str, option: str) -> list[int]:
    if key.isdecimal():
        if int(key) >= len(items):
            raise ConfigError(f"{option}: the list has {len(items)} entries, counted from 0")
        return [int(key)]
    classes = [
        str(item.get("class_path")).rpartition(".")[2] if isinstance(item, dict) else ""
        for item in items
    ]
    if key not in classes:
        raise unknown("entry", key, filter(None, classes), option)
    return [position for position, name in enumerate(classes) if name == key]
