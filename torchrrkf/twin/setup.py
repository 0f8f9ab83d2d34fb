"""Check a twin config, and build its truth and filters."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchrrkf as rk
from torchrrkf.config.building import Builder, check_entry
from torchrrkf.config.errors import ConfigError, brief, check_keys
from torchrrkf.config.sweeps import MAX_COMBINATIONS, Variant, expand
from torchrrkf.config.values import state_indices
from torchrrkf.engine.filter import Filter
from torchrrkf.runtime.devices import has_float64
from torchrrkf.runtime.team import Team
from torchrrkf.steps.analysis.open import MeanAnalysis
from torchrrkf.steps.analysis.transform import EnsembleTransform, KernelTransform
from torchrrkf.twin.maps import Chart, chart_of_grid

FREE = "free"
DEFAULTS: dict[str, Any] = {
    "version": 1,
    "description": "",
    "experiments": 16,
    "steps": 1000,
    "seed": 0,
    "dtype": "float64",
    "save_states": False,
    "compile": "auto",
    "chunk": None,
    "window": None,
    "define": {},
    "system": None,
    "inputs": None,
    "truth": {"system": {}, "inputs": None, "initial": None, "spin_up": 0},
    "scores": {
        "burn_in": None,
        "scale": None,
        "regions": {},
        "crps": True,
        "grid": None,
        "fields": None,
    },
    "filters": None,
}
_LARGEST_COUNT = 2**31 - 1


def resolve(config: dict[str, Any]) -> dict[str, Any]:
    """`config` with its plain settings checked and every default written out."""
    if {"filter", "trainer"} <= config.keys():
        raise ConfigError("this config is for training: run it with `torchrrkf fit --config`")
    config = _with_defaults(config, DEFAULTS, "")
    for section in ("truth", "scores"):
        config[section] = _with_defaults(config[section], DEFAULTS[section], section)
    scores = config["scores"]
    for key in ("system", "filters"):
        if not config[key]:
            raise ConfigError(f"the config has no {key!r}")
    for key in ("experiments", "steps", "chunk", "window"):
        _check_count(config[key], key, 1)
    _check_count(config["seed"], "seed", 0)
    _check_count(config["truth"]["spin_up"], "truth.spin_up", 0)
    _check_count(scores["burn_in"], "scores.burn_in", 0)
    if scores["burn_in"] is None:
        scores["burn_in"] = config["steps"] // 5
    if scores["burn_in"] >= config["steps"]:
        raise ConfigError(
            f"scores.burn_in is {scores['burn_in']}, which leaves none of the {config['steps']} "
            "steps to score. Lower it, or raise steps."
        )
    for name, value in (("save_states", config["save_states"]), ("scores.crps", scores["crps"])):
        if not isinstance(value, bool):
            raise ConfigError(f"{name} must be true or false, not {brief(value)}")
    if not isinstance(config["compile"], bool) and config["compile"] != "auto":
        raise ConfigError(f"compile must be true, false or auto, not {brief(config['compile'])}")
    if not isinstance(config["filters"], list):
        raise ConfigError("filters must be a list: begin each entry with '- class_path:'")
    for position, entry in enumerate(config["filters"]):
        check_entry(entry, f"filters.{position}")
    return config


@dataclass
class Candidate:
    """One call of a filter, which fills the `rows` of the result with one label each."""

    filter: rk.filters.Filter
    labels: list[str]
    rows: slice
    variant: Variant

    @property
    def smooth(self) -> bool | int:
        return self.variant.entry.get("smooth", False)

    @property
    def smooths(self) -> bool:
        return self.smooth is not False

    @property
    def team(self) -> Team | None:
        """The processes over which it is distributed."""
        return self.filter.share.team if self.filter.share else None

    @property
    def name(self) -> str:
        return self.labels[0] + (f" and {len(self.labels) - 1} more" if self.labels[1:] else "")


class Setup:
    """All that a resolved config describes, on one device."""

    def __init__(self, config: dict[str, Any], device: torch.device) -> None:
        self.config = config
        self.device = device
        self.steps: int = config["steps"]
        self.experiments: int = config["experiments"]
        self.burn_in: int = config["scores"]["burn_in"]
        variants = variants_of(config["filters"])
        self.builder = Builder(config, device)
        if self.builder.dtype == torch.float64 and not has_float64(device):
            raise ConfigError(f"{device} has no float64: give --dtype float32, or --device cpu")
        self.truth = self._get("truth.system")
        self.size: int = self.truth.prior.mean.shape[-1]
        self.candidates = self._candidates(variants)
        self.labels = [label for candidate in self.candidates for label in candidate.labels]

        self.inputs = self._inputs("inputs")
        self.truth_inputs = self._inputs("truth.inputs")
        if self.truth_inputs is None:
            self.truth_inputs = self.inputs
        self.initial = self._array("truth.initial")
        if self.initial is not None and self.initial.shape != (self.size,):
            raise ConfigError(f"truth.initial must hold {self.size} values, one per state")
        self.scale = self._scale()
        self.regions = self._regions()
        self.chart: Chart | None = None
        self.grid, self.fields = self._grid()

    @property
    def distributed(self) -> bool:
        """Whether all processes work on the same experiments."""
        return any(candidate.team for candidate in self.candidates)

    def _get(self, key: str) -> Any:
        return self.builder.reference(key, key)

    def _candidates(self, variants: list[Variant]) -> list[Candidate]:
        candidates, row = [], 0
        seen: Counter[str] = Counter()
        for variant in variants:
            built = self.builder.filter(variant.entry, variant.where).eval()
            name = FREE if variant.where == FREE else _name_of(built)
            labels = []
            for settings in variant.settings:
                label = base = printable(f"{name} {settings}")
                while label in seen:
                    seen[base] += 1
                    label = f"{base} ({seen[base]})"
                seen[label] += 1
                labels.append(label)
            candidates.append(Candidate(built, labels, slice(row, row + len(labels)), variant))
            row += len(labels)
        return candidates

    def _array(self, key: str) -> Tensor | None:
        value = self._get(key)
        if value is None:
            return None
        try:
            array = torch.as_tensor(value, dtype=self.builder.dtype).detach()
        except (TypeError, ValueError, RuntimeError):
            raise ConfigError(f"{key} must be an array of numbers, not {brief(value)}") from None
        if not array.isfinite().all():
            raise ConfigError(f"{key} holds NaN or infinity")
        return array.to(self.device)

    def _inputs(self, key: str) -> Tensor | None:
        inputs = self._array(key)
        if inputs is not None and inputs.ndim == 1:
            inputs = inputs.unsqueeze(-1)
        if inputs is not None and (inputs.ndim != 2 or len(inputs) < self.steps):
            raise ConfigError(
                f"{key} has shape {tuple(inputs.shape)}, and needs a row for each of the "
                f"{self.steps} steps"
            )
        return inputs

    def _scale(self) -> Tensor | None:
        scale = self._array("scores.scale")
        if scale is not None and (scale.shape not in ((), (self.size,)) or (scale <= 0).any()):
            raise ConfigError(f"scores.scale must hold {self.size} positive values, one per state")
        return scale

    def _regions(self) -> dict[str, Tensor]:
        regions = self._get("scores.regions")
        if not isinstance(regions, dict):
            raise ConfigError("scores.regions must give each region's name and its state indices")
        checked = {}
        for name, selection in regions.items():
            indices = state_indices(selection, self.size, f"scores.regions.{name}")
            if not len(indices):
                raise ConfigError(f"scores.regions.{name} holds no state")
            checked[printable(name)] = indices.to(self.device)
        return checked

    def _grid(self) -> tuple[list[int], list[str]]:
        grid, fields = self._get("scores.grid"), self._get("scores.fields")
        if grid is None:
            parts = (self.truth.dynamics, self.truth.observation)
            own = (getattr(part, "grid", None) for part in parts)
            grid = next((g for g in own if isinstance(g, rk.Grid) and g.size <= self.size), None)
        if grid is None:
            return [], []
        if isinstance(grid, rk.Grid):
            if grid.size > self.size:
                raise ConfigError(f"scores.grid has {grid.size} states, and the truth {self.size}")
            self.chart = chart_of_grid(grid)
            return [], [printable(name) for name in grid.names] if self.chart else []
        is_shape = isinstance(grid, list | tuple) and all(type(n) is int and n > 0 for n in grid)
        if not is_shape or len(grid) not in (2, 3) or math.prod(grid) != self.size:
            raise ConfigError(
                f"scores.grid must be a Grid, or [x, y] or [fields, x, y] with the product "
                f"{self.size}, not {brief(grid)}"
            )
        grid = [1, *grid][-3:]
        fields = fields or [f"field {number}" for number in range(grid[0])]
        if not isinstance(fields, list | tuple) or len(fields) != grid[0]:
            raise ConfigError(f"scores.fields must list {grid[0]} names, one per field of the grid")
        return grid, [printable(str(field)) for field in fields]


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def variants_of(entries: list[dict[str, Any]]) -> list[Variant]:
    variants, remaining = [], MAX_COMBINATIONS
    for position, entry in enumerate(entries):
        expanded = expand(entry, f"filters.{position}", remaining)
        remaining -= sum(len(variant.settings) for variant in expanded)
        variants += expanded
    return [*variants, Variant({"class_path": "FreeRun"}, FREE, [""], batched=False)]


def _with_defaults(given: Any, defaults: dict[str, Any], where: str) -> dict[str, Any]:
    check_keys(given, defaults, where)
    return {key: value if given.get(key) is None else given[key] for key, value in defaults.items()}


def _check_count(value: Any, name: str, least: int) -> None:
    if value is not None and (type(value) is not int or not least <= value <= _LARGEST_COUNT):
        raise ConfigError(
            f"{name} must be a whole number from {least} to {_LARGEST_COUNT:,}, not {brief(value)}"
        )


def _name_of(filt: Filter) -> str:
    """A filter that only holds a user's analysis goes by the name of that."""
    analysis = filt.analysis
    own_weights = isinstance(analysis, EnsembleTransform) and not isinstance(
        analysis, KernelTransform
    )
    is_users = own_weights or isinstance(analysis, MeanAnalysis) or analysis.wants_states()
    return type(analysis if type(filt) is Filter and is_users else filt).__name__
