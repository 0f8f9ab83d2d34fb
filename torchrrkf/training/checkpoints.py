"""What a Lightning checkpoint holds for torchrrkf, and the way from one to a filter."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrrkf.config.building import Builder
from torchrrkf.config.reading import load_config
from torchrrkf.engine.state import is_stored
from torchrrkf.filters import Filter
from torchrrkf.training.guard import GuardedBuilder

VERSION = 1
_SECTION, _PREFIX = "torchrrkf", "filter."


def load_filter(
    checkpoint: str | os.PathLike[str], filter: Filter | None = None, *, trusted: bool = False
) -> Filter:
    """Load the trained filter of a checkpoint, which is read with `weights_only=True`.

    Unless it is `trusted`, the checkpoint's config may use only what is listed: torchrrkf's
    systems, models, steps and filters (no `ExternalProgram` or `NumPyModel`), the layers of
    `torch.nn`, a few functions that make arrays, the data that these hold, and listed methods of
    them. Nothing limits the time and memory that they take.

    Your own code, which is any that Python can import and that is not installed in it, is trusted
    this far. The config may import any such module, also from the working folder. It may build
    your subclasses of `nn.Module` with any arguments, and read their attributes. It may hand on a
    function or method of yours as a model, which is then called on tensors; and it may call one
    whose return annotation is a module or an array. Such a function gets no text from the file,
    except what its own source has in quotes.

    Args:
        checkpoint: A file that `torchrrkf fit` or a Trainer of a `FilterLearner` saved.
        filter: One that is built as for training, `Learned` values included. The trained values
            are put into it, and nothing that the file names is called. By default one is built
            on the CPU from the checkpoint's config; a checkpoint from a script has none.
        trusted: Let that config import and call anything.

    Returns:
        The filter, frozen and in evaluation mode. `requires_grad_()` lets it train on.

    Raises:
        ValueError: The file is damaged, too new or of another filter, or its config is refused.
    """
    stored = read_checkpoint(checkpoint)
    if filter is None:
        config = stored[_SECTION]["config"]
        if config is None:
            raise ValueError(
                f"{checkpoint} was trained from a script, so it holds no config. Build the filter "
                "as that script did, and call load_filter(checkpoint, filter)"
            )
        if not isinstance(config, dict):
            raise ValueError(f"{checkpoint} is damaged: its config is no dictionary")
        builder = Builder(load_config(config)) if trusted else GuardedBuilder(config)
        filter = builder.reference("filter", "filter")
    if not isinstance(filter, Filter):
        raise TypeError(f"filter must be a filter, not {type(filter).__name__}")
    values = {
        name.removeprefix(_PREFIX): value
        for name, value in stored["state_dict"].items()
        if name.startswith(_PREFIX)
    }
    require_same_parameters(filter.state_dict(), values)
    filter.load_state_dict(values)
    return filter.eval().requires_grad_(False)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no checkpoint {path}")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # A damaged archive raises any of a dozen types.
        raise ValueError(
            f"{path} is damaged, is no checkpoint, or holds more than tensors and plain data"
        ) from error
    section_of(stored, str(path))
    return stored


def add_section(
    checkpoint: dict[str, Any],
    config: dict[str, Any] | None,
    carried: list[dict[str, Tensor] | None],
    counts: dict[str, int],
) -> None:
    """`carried` holds the state of each process's run, in place of the filter's own."""
    for key in list(checkpoint["state_dict"]):
        if key.startswith(_PREFIX) and is_stored(key.removeprefix(_PREFIX)):
            del checkpoint["state_dict"][key]
    checkpoint[_SECTION] = {
        "version": VERSION,
        "config": config,
        "carried": carried,
        "counts": dict(counts),
    }


def section_of(checkpoint: Any, name: str) -> dict[str, Any]:
    section = checkpoint.get(_SECTION) if isinstance(checkpoint, dict) else None
    if not isinstance(section, dict) or not isinstance(section.get("version"), int):
        raise ValueError(f"{name} does not come from training a torchrrkf filter")
    if section["version"] > VERSION:
        raise ValueError(
            f"{name} has version {section['version']}, and this torchrrkf reads up to {VERSION}. "
            "Upgrade torchrrkf."
        )
    if not {"config", "carried", "counts"} <= section.keys() or "state_dict" not in checkpoint:
        raise ValueError(f"{name} is damaged: a part of it is missing")
    return section


def drop_foreign_paths(checkpoint: dict[str, Any], savers: Iterable[Any]) -> None:
    """A resumed `ModelCheckpoint` deletes the files that its stored state names as older ones.

    Lightning spares those outside its folder, but takes `..` and any URL to be inside.
    """
    states = checkpoint.get("callbacks", {})
    for saver in savers:
        state = states.get(saver.state_key, {})
        paths = [path for key, path in state.items() if key.endswith("model_path") and path]
        for path in map(str, [*paths, *state.get("best_k_models", ())]):
            elsewhere = re.search("::|://", path) and not path.startswith(f"{saver.dirpath}/")
            if elsewhere or ".." in Path(path).parts or not path.endswith(saver.FILE_EXTENSION):
                states.pop(saver.state_key, None)


def require_same_parameters(own: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> None:
    """Refuses before anything is loaded, so that a filter is never left half changed."""
    for name in sorted({*own, *stored}):
        shapes = [tuple(side[name].shape) if name in side else "absent" for side in (stored, own)]
        # Releases up to 5388b5b did not train the places of sensors, and so did not store them.
        optional = name not in stored and name.endswith(".given")
        if shapes[0] != shapes[1] and not (optional or is_stored(name.removeprefix(_PREFIX))):
            raise ValueError(
                f"the checkpoint belongs to another filter: {name} is {shapes[0]} there and "
                f"{shapes[1]} here. Build the filter as for training, Learned values included"
            )
