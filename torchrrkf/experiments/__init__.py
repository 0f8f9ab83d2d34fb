"""Twin experiments, assimilation of data, and scores."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrrkf.experiments.config.building import build
    from torchrrkf.experiments.config.reading import load_config
    from torchrrkf.experiments.twin.result import open_result
    from torchrrkf.experiments.twin.run import run_twin
    from torchrrkf.experiments.twin.summary import summarize

__all__ = ["build", "load_config", "open_result", "run_twin", "summarize"]

# Imported on first use: a twin run brings in xarray, matplotlib and TensorBoard.
_MODULES = {
    "build": "config.building",
    "load_config": "config.reading",
    "open_result": "twin.result",
    "run_twin": "twin.run",
    "summarize": "twin.summary",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
