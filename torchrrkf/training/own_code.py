"""Which classes and functions are the user's own, and what a checkpoint may do with them."""

import importlib
import importlib.util
import inspect
import site
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchrrkf.config.names import add_import_folder, parameters
from torchrrkf.models.outside import OutsideModel

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def find(name: str) -> Any:
    """What the dotted `name` means in a module of the user's; None if it leads anywhere else.

    Importing runs code, so each package on the way is judged before it is imported.
    """
    *path, last = name.split(".")
    if not path or not all(key.isidentifier() and key[0] != "_" for key in (*path, last)):
        return None
    add_import_folder(Path.cwd())
    for count in range(1, len(path) + 1):
        module = ".".join(path[:count])
        if not _is_users(module):
            return None
        found = importlib.import_module(module)
    return getattr(found, last)


def _is_users(module: str) -> bool:
    """Whether it is neither torchrrkf, nor part of Python, nor installed into it."""
    package = module.partition(".")[0]
    if package == "torchrrkf" or package.startswith("_") or package in sys.stdlib_module_names:
        return False
    spec = importlib.util.find_spec(module)
    if spec is None:
        raise ModuleNotFoundError(f"No module named {module!r}")
    places = [spec.origin] if spec.has_location else list(spec.submodule_search_locations or ())
    return bool(places) and not any(_is_installed(Path(str(p)).resolve()) for p in places)


def _is_installed(path: Path) -> bool:
    roots = (*site.getsitepackages(), site.getusersitepackages(), Path(inspect.__file__).parent)
    in_root = any(path.is_relative_to(Path(str(root)).resolve()) for root in roots)
    return in_root or bool({"site-packages", "dist-packages"} & set(path.parts))


def _is_defined_by_user(value: Any) -> bool:
    """What a user's module has merely imported does not count."""
    try:
        return _is_users(value.__module__ or "")
    except (ImportError, ValueError):
        return False


def is_module_class(value: Any) -> bool:
    """Whether this is a subclass of `nn.Module` that the user wrote, and that runs in PyTorch."""
    is_module = isinstance(value, type) and issubclass(value, nn.Module)
    return is_module and not issubclass(value, OutsideModel) and _is_defined_by_user(value)


def is_function(value: Any) -> bool:
    """Whether this is a function that the user wrote, or such a method of one of their modules."""
    if inspect.ismethod(value) and is_module_class(type(value.__self__)):
        value = value.__func__
    return inspect.isfunction(value) and _is_defined_by_user(value)


def needs_a_state(function: Callable[..., Any]) -> bool:
    """Whether it cannot run without a first argument, as a model cannot."""
    first = next(iter(parameters(function).values()), None)
    return first is not None and first.kind in _POSITIONAL and first.default is first.empty


def makes_a_part(function: Callable[..., Any]) -> bool:
    """Whether its annotation says that it returns a module or an array."""
    kind = function.__annotations__.get("return")
    if isinstance(kind, str):
        first, *rest = kind.split(".")
        names = inspect.unwrap(function).__globals__
        kind = reduce(lambda owner, key: getattr(owner, key, None), rest, names.get(first))
    return isinstance(kind, type) and issubclass(kind, nn.Module | Tensor | np.ndarray)


def spells_out(function: Callable[..., Any], text: str) -> bool:
    """Whether `text` stands in quotes in its source, as the name of a choice does."""
    with suppress(OSError, TypeError):
        source = inspect.getsource(function)
        return f'"{text}"' in source or f"'{text}'" in source
    return False
