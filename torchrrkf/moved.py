"""Keeps the paths of earlier releases alive: configs, checkpoints and pickles store them.

When you move a file, add its released path here.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module, or a folder of them, and where its names are now.
_MOVED = {
    "experiments.assimilation": ["assimilation"],
    "experiments.assimilation.checkpoint": ["assimilation.from_history.checkpoint"],
    "experiments.assimilation.climatology": ["assimilation.from_history.climatology"],
    "experiments.assimilation.evidence": ["assimilation.from_history.evidence"],
    "experiments.assimilation.fields": ["assimilation.from_history.fields"],
    "experiments.assimilation.filtering": ["assimilation.from_history.filtering"],
    "experiments.assimilation.history": ["assimilation.from_history.history"],
    "experiments.assimilation.model": ["assimilation.from_history.model"],
    "experiments.assimilation.noise": ["assimilation.from_history.noise"],
    "experiments.assimilation.regression": ["assimilation.from_history.regression"],
    "experiments.assimilation.run": ["assimilation.from_history.run"],
    "experiments.assimilation.summary": ["assimilation.from_history.summary"],
    "experiments.assimilation.withholding": ["assimilation.from_history.withholding"],
    "experiments.config": ["config"],
    "experiments.twin": ["twin"],
    "filters.base": ["engine.filter"],
    "filters.cycle": ["engine.cycle"],
    "filters.loop": ["engine.loop"],
    "filters.memory": ["runtime.memory"],
    "filters.request": ["engine.request"],
    "filters.results": ["engine.results"],
    "filters.smoothers": ["engine.smoothers"],
    "filters.state": ["engine.state"],
    "grids.observations": ["observations.gridded"],
    "io.axes": ["io.netcdf.axes", "io.netcdf.times"],
    "io.cells": ["io.tables.cells"],
    "io.columns": ["io.tables.columns", "io.names"],
    "io.dates": ["io.tables.dates", "io.calendars"],
    "io.grids": ["io.netcdf.grids", "io.netcdf.opening", "io.formats"],
    "linalg.pages": ["runtime.pages"],
    "steps.analysis.finite_size": ["steps.analysis.deterministic"],
    "steps.analysis.half_gain": ["steps.analysis.deterministic"],
    "steps.analysis.symmetric": ["steps.analysis.deterministic"],
    "steps.cholesky_truncation": ["steps.truncation.cholesky"],
    "steps.confined_analysis": ["steps.analysis.confined"],
    "steps.eigen_truncation": ["steps.truncation.eigen"],
    "steps.ensemble_analysis": ["steps.analysis.deterministic", "steps.analysis.perturbed"],
    "steps.fixed_basis": ["steps.truncation.fixed_basis"],
    "steps.injection": ["steps.localization.injection"],
    "steps.learned_inflation": ["steps.inflation.learned"],
    "steps.learned_network": ["steps.network"],
    "steps.learned_taper": ["steps.localization.learned"],
    "steps.local_analysis": ["steps.analysis.local"],
    "steps.members": ["steps.propagation.members"],
    "steps.ordering": ["steps.truncation.ordering"],
    "steps.sigma_points": ["steps.propagation.sigma_points"],
    "steps.taper": ["steps.localization.taper"],
}


def _homes(name: str) -> list[ModuleType]:
    """The modules that hold what the released module `name` held."""
    homes = []
    for old, places in _MOVED.items():
        if f"{name}.".startswith(f"torchrrkf.{old}."):
            rest = name.removeprefix(f"torchrrkf.{old}")
            paths = [f"torchrrkf.{place}{rest}" for place in places]
            homes += [importlib.import_module(path) for path in paths if _exists(path)]
    return homes


def _exists(path: str) -> bool:
    try:
        return importlib.util.find_spec(path) is not None
    except ModuleNotFoundError:  # its folder
        return False


class _Finder:
    """Python asks it last, so only for modules that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _homes(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _homes(module.__name__):
            for name, value in vars(home).items():
                if not name.startswith("_") and not isinstance(value, ModuleType):
                    vars(module).setdefault(name, value)


def keep_released_paths() -> None:
    sys.meta_path.append(_Finder())
