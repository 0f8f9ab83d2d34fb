"""The restart file of an analysis: its model, its observations, and how far the filter has come."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.filtering import HistoryPass
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.small_scales.choice import Choice
from torchrrkf.assimilation.saving import Pace
from torchrrkf.assimilation.settings import Settings
from torchrrkf.io.restart import START_AGAIN, changed_inputs, load_restart, save_restart

_KIND = "assimilate"
_VERSION = 2  # adds the choice of small scales
_MODEL = ("periods", "cycle", "basis", "residual_variance", "transition", "noise_factor")
_FIXED_SETTINGS = ("rank", "noise_std", "reject", "step")


@dataclass(frozen=True)
class Earlier:
    """What an earlier run left. `model` is that of the components, to which `choice` applies."""

    model: Model
    choice: Choice | None
    observations: Anomalies
    noise_std: float
    progress: dict[str, Any]


class HistoryRestart:
    """Reads and writes the restart file at `path`, for this history and these settings."""

    def __init__(self, path: Path, history: History, settings: Settings) -> None:
        self.path, self.pace = path, Pace()
        self.history = history.fingerprint()
        self._fitted: dict[str, Any] = {}
        # As text, because a NumPy number would not load with weights_only.
        self.settings = {name: str(getattr(settings, name)) for name in _FIXED_SETTINGS}

    def load(self) -> Earlier:
        stored = load_restart(self.path, _KIND, _VERSION)
        if changed := changed_inputs(stored["settings"], self.settings):
            option, value = f"--{changed[0].replace('_', '-')}", stored["settings"][changed[0]]
            made = f"without {option}" if value == "None" else f"with {option} {value}"
            raise ValueError(f"{self.path} was made {made}. {START_AGAIN}")
        if stored["history"] != self.history:
            raise ValueError(f"{self.path} was made from another history. {START_AGAIN}")
        observations = {name: array.numpy() for name, array in stored["reports"].items()}
        observations.setdefault(
            "value", np.full(len(observations["step"]), np.nan)
        )  # not in the first release
        return Earlier(
            Model(**{name: array.numpy() for name, array in stored["model"].items()}),
            Choice.from_dict(stored["choice"]) if "choice" in stored else None,
            Anomalies(**observations),
            stored["noise_std"],
            stored["progress"],
        )

    def keep(self, model: Model, choice: Choice | None) -> None:
        """Say what the filter's model is made from, before the first save."""
        self._fitted = {"model": {name: torch.tensor(getattr(model, name)) for name in _MODEL}}
        if choice:
            self._fitted["choice"] = choice.to_dict()

    def save_if_due(self, filtering: HistoryPass) -> None:
        if self.pace.due:
            self.save(filtering)

    def save(self, filtering: HistoryPass) -> None:
        observations = filtering.observations
        payload = {
            "history": self.history,
            "settings": self.settings,
            **self._fitted,
            "reports": {name: torch.tensor(column) for name, column in vars(observations).items()},
            "noise_std": float(filtering.noise_std),
            "progress": filtering.to_dict(),
        }
        with self.pace.saving():
            save_restart(self.path, _KIND, payload, _VERSION if "choice" in payload else 1)
