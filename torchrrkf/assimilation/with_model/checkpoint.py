"""The restart file of an analysis with a model: what it was made from, and how far it has come."""

import inspect
import json
import shutil
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchrrkf.assimilation.saving import Pace
from torchrrkf.assimilation.settings import Settings
from torchrrkf.assimilation.with_model.description import ModelConfig, texts_in
from torchrrkf.assimilation.with_model.filtering import ModelPass
from torchrrkf.assimilation.with_model.screening import in_order
from torchrrkf.config.building import is_call
from torchrrkf.engine.distributed.saving import load_state, save_state
from torchrrkf.engine.state import FilterState
from torchrrkf.io.restart import START_AGAIN, changed_inputs, digest, load_restart, save_restart
from torchrrkf.runtime.team import Team
from torchrrkf.systems.ensemble import Ensemble
from torchrrkf.warnings import RestartWarning, warn

_KIND, _VERSION = "assimilate-with-model", 1
_PER_OBSERVATION = ("innovation", "expected_std", "rejected")
_FREE = ["version", "description", "units", "bounds", "inputs"]  # keys that may change
_FREE += ["clock.end", "filter.smooth", "filter.label"]


def fingerprint(
    description: ModelConfig, settings: Settings, parts: dict[str, Any]
) -> dict[str, str]:
    """All that the estimates rest on but observations and inputs, by its name in a message."""
    found = {"--noise-std": str(settings.noise_std), "--reject": str(settings.reject)}
    for key, node in description.config.items():
        sections = node.items() if isinstance(node, dict) and key not in _FREE else [("", node)]
        for name, value in ((f"{key}.{inner}".rstrip("."), value) for inner, value in sections):
            if name not in _FREE:
                found[name] = json.dumps(value, sort_keys=True)
    for path in [*description.files(but="inputs"), *_sources(description.config)]:
        found[f"file {path.name}"] = found.get(f"file {path.name}", "") + digest(path)
    prior = description.config["system"]["prior"]
    from_files = isinstance(parts["prior"], Ensemble) and not (is_call(prior) or "$" in str(prior))
    for name, part in parts.items():  # what they were built from may be in no file named here
        if isinstance(part, nn.Module) and not (name == "prior" and from_files):
            tensors = (own for own in part.state_dict().values() if isinstance(own, Tensor))
            dense = (own for own in tensors if own.layout == torch.strided)
            found[f"value of system.{name}"] = digest(*dense)
    return found


def _sources(config: dict[str, Any]) -> list[Path]:
    """The user's modules that the config names, and those beside them that they import."""
    names = [
        text for key, text in texts_in(config) if key in ("class_path", "function", "dynamics")
    ]
    dotted = [name.replace(":", ".").split(".") for name in names]
    pending = [sys.modules.get(".".join(n[:k])) for n in dotted for k in range(1, len(n))]
    found: set[Path] = set()
    while pending:
        module = pending.pop()
        path = Path(getattr(module, "__file__", None) or "")
        installed = {"site-packages", "dist-packages"} & set(path.parts)
        if installed or path in found or not path.is_file() or module is None:
            continue
        if module.__name__.partition(".")[0] in ("torchrrkf", "__main__", *sys.stdlib_module_names):
            continue
        found.add(path)
        pending += map(inspect.getmodule, vars(module).values())
        # A constant that it imports does not say where it came from.
        words = set(path.read_text(errors="replace").split())
        pending += [sys.modules.get(p.stem) for p in path.parent.glob("*.py") if p.stem in words]
    return sorted(found)


class ModelRestart:
    """Reads and writes the restart file at `path`, for a run with this `fingerprint`."""

    def __init__(self, path: Path, fingerprint: dict[str, str]) -> None:
        self.path, self.fingerprint, self.pace = path, fingerprint, Pace()
        self._stored: dict[str, Any] = {}
        self._members = Path(f"{path}.members")

    def load(self, observations: pd.DataFrame) -> pd.DataFrame:
        """The new `observations`, and the earlier ones that they do not replace."""
        stored = self._stored = load_restart(self.path, _KIND)
        if stored["version"] > _VERSION:
            raise ValueError(f"{self.path} is from a later torchrrkf. Upgrade, or drop --resume.")
        if changed := changed_inputs(stored["fingerprint"], self.fingerprint):
            raise ValueError(f"{self.path} was made with another {changed[0]}. {START_AGAIN}")
        columns = {name: np.asarray(column) for name, column in stored["readings"].items()}
        earlier = stored["readings"] = pd.DataFrame(columns).astype(observations.dtypes)
        keys = list(observations.columns.drop(["value", "error"]))
        own, new = (pd.MultiIndex.from_frame(table[keys]) for table in (earlier, observations))
        kept = earlier[~own.isin(new)]
        if lacking := int(
            kept["stamp"].between(*observations["stamp"].agg(["min", "max"]), "neither").sum()
        ):
            warn(
                f"{lacking:,} observations of the earlier run are not among these, and are kept. "
                "To remove them, run without --resume.",
                RestartWarning,
            )
        return in_order(pd.concat([kept, observations]))

    def restore(self, filtering: ModelPass, observations: pd.DataFrame) -> None:
        """Take up the stored progress, unless what led to it has changed."""
        stored, done = self._stored, self._stored["done"]
        old, new = (table[table["step"] < done] for table in (stored["readings"], observations))
        before, now = stored["inputs"], filtering.problem.inputs
        reopen = partial(filtering.records.reopen, done, stored["checksum"])
        if not old.equals(new):
            step = old.merge(new, "outer", indicator=True).query("_merge != 'both'")["step"].min()
            date = filtering.problem.date(0 if pd.isna(step) else int(step))
            reason = (
                f"observations at steps already analysed have changed, or are new, from {date} on"
            )
        elif (before is None) != (now is None) or (
            now is not None and not now[:done].equal(before)
        ):
            reason = "the inputs have changed"
        elif done and not filtering.problem.agreed(reopen):
            reason = f"{filtering.records.path} is missing or damaged"
        else:
            filtering.records.count = done
            filtering.state = self._state(filtering.problem.team) if done else None
            for name in _PER_OBSERVATION:
                getattr(filtering, name)[: len(old)] = stored[name][: len(old)].numpy()
            return
        warn(f"{reason}; starting from the beginning", RestartWarning)

    def save(self, filtering: ModelPass, observations: pd.DataFrame) -> None:
        """Several processes all call it, and each saves its own members."""
        problem, state, apart = filtering.problem, filtering.state, None
        with self.pace.saving():
            checksum = problem.agreed(filtering.records.secure)
            if problem.team and state is not None:
                # A folder of its own, so that the restart file always names a whole one.
                apart = checksum[:16]
                save_state(state.to_dict(), self._members / apart, problem.team)
            problem.agreed(lambda: self._write(filtering, observations, checksum, apart))

    def _state(self, team: Team | None) -> FilterState:
        if self._stored["state"] is not None:
            return FilterState.from_dict(self._stored["state"])
        folder = self._members / self._stored["checksum"][:16]
        return FilterState.from_dict(load_state(folder, team, torch.device("cpu")))

    def _write(
        self, filtering: ModelPass, observations: pd.DataFrame, checksum: str, apart: str | None
    ) -> None:
        inputs, state = filtering.problem.inputs, None if apart else filtering.state
        payload = {
            "version": _VERSION,
            "fingerprint": self.fingerprint,
            "readings": {name: _storable(column) for name, column in observations.items()},
            "inputs": None if inputs is None else inputs[: filtering.done].clone(),
            "done": filtering.done,
            "checksum": checksum,
            "state": None if state is None else state.to_dict(),
            **{name: torch.tensor(getattr(filtering, name)) for name in _PER_OBSERVATION},
        }
        save_restart(self.path, _KIND, payload)
        for earlier in self._members.glob("[0-9a-f]" * 16):
            if earlier.name != apart:
                shutil.rmtree(earlier)


def _storable(column: pd.Series) -> Tensor | list[str]:
    if pd.api.types.is_numeric_dtype(column):
        return torch.tensor(column.to_numpy())
    codes, texts = pd.factorize(column)  # equal texts as one object, which is stored once
    return np.array(texts.tolist(), object)[codes].tolist()
