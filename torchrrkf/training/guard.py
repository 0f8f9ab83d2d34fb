"""Building a config that came inside a checkpoint, where the user has not read it."""

import importlib.util
import site
import sys
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchrrkf.config.building import Builder
from torchrrkf.config.errors import ConfigError, brief
from torchrrkf.config.names import short_names
from torchrrkf.config.reading import add_import_folder
from torchrrkf.filters import Filter
from torchrrkf.grids.grid import Grid

_ARRAYS = ("arange", "array", "diag", "eye", "full", "linspace", "ones", "tensor", "tile", "zeros")
_ARITHMETIC = ("add", "getitem", "mul", "neg", "pow", "sub", "truediv")
_FUNCTIONS = {f"{library}.{name}" for library in ("numpy", "torch") for name in _ARRAYS}
_FUNCTIONS |= {f"operator.{name}" for name in _ARITHMETIC}
_GRID_METHODS = ("covariance", "flatten", "model", "sensors")
_TENSOR_METHODS = ("flatten", "mean", "repeat", "reshape", "std", "sum", "var")


class GuardedBuilder(Builder):
    """Calls only torchrrkf's parts, layers of `torch.nn`, array functions and the user's code."""

    def reference(self, name: str, where: str) -> Any:
        if any(key.startswith("_") for key in name.split(".")):
            raise _refusal(f"${name}")
        return super().reference(name, where)

    def _target(self, name: Any, where: str) -> Any:
        # Importing runs code too, so the package is checked first.
        if isinstance(name, str) and "." in name and not name.startswith("$"):
            package = name.partition(".")[0]
            known = name in _FUNCTIONS or name.startswith(("rk.", "torchrrkf.", "torch.nn."))
            if "._" in name or ":" in name or not (known or _is_users(package)):
                raise _refusal(name)
        target = super()._target(name, where)
        if name not in _FUNCTIONS and not _is_allowed(target):
            raise _refusal(name)
        return target


def _is_allowed(target: Any) -> bool:
    owner, module = getattr(target, "__self__", None), getattr(target, "__module__", None) or ""
    if isinstance(owner, Tensor):
        return target.__name__ in _TENSOR_METHODS
    if isinstance(owner, Grid):
        return target.__name__ in _GRID_METHODS
    if module.startswith("torch.nn.modules."):
        return isinstance(target, type) and issubclass(target, nn.Module)
    if module.startswith("torchrrkf."):
        # Models that run outside PyTorch may start programs, and cannot have been trained.
        inside = getattr(target if owner is None else owner, "differentiable", True)
        method = isinstance(owner, nn.Module) and not isinstance(owner, Filter)
        return inside and (method or target in short_names().values())
    return _is_users(module.partition(".")[0])


def _is_users(package: str) -> bool:
    """Whether `package` is neither part of Python nor installed into it."""
    if not package.isidentifier() or package.startswith("_") or package in sys.stdlib_module_names:
        return False
    add_import_folder(Path.cwd())
    spec = importlib.util.find_spec(package)
    if spec is None:
        return True  # The builder says that it cannot be imported.
    installed = [Path(p).resolve() for p in (*site.getsitepackages(), site.getusersitepackages())]
    places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    return not any(Path(p).resolve().is_relative_to(root) for p in places for root in installed)


def _refusal(name: str) -> ConfigError:
    return ConfigError(
        f"the checkpoint's config uses {brief(name)}, which could do more than build a filter. If "
        "you trust the file, call load_filter(checkpoint, trusted=True); in a twin config, add the "
        "filter {class_path: torchrrkf.training.load_filter, init_args: {checkpoint: FILE, "
        "trusted: true}}"
    )
