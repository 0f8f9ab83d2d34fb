"""Training a filter's parameters by gradient, with Lightning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrrkf.training.checkpoints import load_filter
    from torchrrkf.training.config import from_config
    from torchrrkf.training.data import RecordedData, TwinData
    from torchrrkf.training.learner import FilterLearner
    from torchrrkf.training.windows import Window

__all__ = ["FilterLearner", "RecordedData", "TwinData", "Window", "from_config", "load_filter"]

# Imported on first use: Lightning takes seconds, and `load_filter` does not need it.
_MODULES = {
    "FilterLearner": "learner",
    "RecordedData": "data",
    "TwinData": "data",
    "Window": "windows",
    "from_config": "config",
    "load_filter": "checkpoints",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
