"""The output folder of a run, and the pieces in it from which a killed run goes on."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

import torch

from torchrrkf.config.reading import load_config
from torchrrkf.config.syntax import dump
from torchrrkf.engine.distributed.saving import load_state, save_state
from torchrrkf.io.atomic import atomic_write, writing
from torchrrkf.io.restart import changed_inputs, load_restart, save_restart
from torchrrkf.runtime.team import Team
from torchrrkf.twin.plan import Plan

TRUTH = "truth"
_KIND = "twin"
_APART = True  # stands for a state that several processes have saved


class Folder:
    """`config.yaml`, `result.nc`, `plots/`, `tensorboard/`, and `restart/` while the run lasts.

    A piece's owner is the truth or a filter's position. For each owner, chunk and window,
    `restart/` gets what the next window needs and then the scores, which mark the piece as done.
    """

    def __init__(self, path: Path, device: torch.device) -> None:
        self.path, self._device = path, device
        self.config = path / "config.yaml"
        self.result = path / "result.nc"
        self.plots = path / "plots"
        self.tensorboard = path / "tensorboard"
        self.restart = path / "restart"
        self._plan = self.restart / "plan"

    def check(self, config: dict[str, Any], resume: bool) -> None:
        """Refuse to write over anything but this same run, and that only to resume it."""
        for path in (self.path, *self.path.parents):
            if path.exists() and not path.is_dir():
                raise NotADirectoryError(f"{path} is a file. Give a folder to --out.")
        outputs = (self.result, self.config, self.restart, self.plots, self.tensorboard)
        found = next((path for path in outputs if path.exists() or path.is_symlink()), None)
        if found is None:
            return
        if not (resume and self.config.exists()):
            advice = ", or add --resume to go on with that run" if self.config.exists() else ""
            raise FileExistsError(f"{found} exists. Give another --out{advice}.")
        both = load_config(self.config), config
        texts = ({k: dump({k: v}) for k, v in own.items() if v is not None} for own in both)
        if changed := changed_inputs(*texts):
            raise ValueError(
                f"cannot resume: {changed[0]!r} differs from {self.config}. Repeat the first "
                "command, or give another --out."
            )

    def stored_plan(self) -> Plan | None:
        return Plan(**self._load(self._plan)) if self._plan.exists() else None

    def start(self, config: dict[str, Any], plan: Plan) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if not self.config.exists():
            with atomic_write(self.config) as temporary:
                temporary.write_text(dump(config), encoding="utf-8")
        self.clear_restart()
        self.restart.mkdir()
        save_restart(self._plan, _KIND, dataclasses.asdict(plan))

    def clear_restart(self) -> None:
        self._plan.unlink(missing_ok=True)  # first, so that what a kill leaves is never trusted
        if self.restart.exists():
            shutil.rmtree(self.restart)

    def is_done(self, owner: int | str, experiments: range, steps: range) -> bool:
        return self._piece("scores", owner, experiments, steps.stop).exists()

    def save(
        self,
        owner: int | str,
        experiments: range,
        steps: range,
        scores: dict[str, Any],
        carried: dict[str, Any],
        team: Team | None = None,
    ) -> None:
        """All of a `team` must call it: each process saves its own members."""
        if team and carried["state"]:
            members = self._piece("members", owner, experiments, steps.stop)
            save_state(carried["state"], members, team)
            carried = carried | {"state": _APART}
        if team and team.rank:
            return
        with writing(window := self._piece("scores", owner, experiments, steps.stop).parent):
            window.mkdir(exist_ok=True)
        save_restart(self._piece("carried", owner, experiments, steps.stop), _KIND, carried)
        save_restart(self._piece("scores", owner, experiments, steps.stop), _KIND, scores)
        self._piece("carried", owner, experiments, steps.start).unlink(missing_ok=True)
        shutil.rmtree(self._piece("members", owner, experiments, steps.start), ignore_errors=True)

    def scores(self, owner: int | str, experiments: range, steps: range) -> dict[str, Any]:
        return self._load(self._piece("scores", owner, experiments, steps.stop))

    def carried(
        self, owner: int | str, experiments: range, step: int, team: Team | None = None
    ) -> dict[str, Any]:
        """What the window that ended before `step` left for the next."""
        carried = self._load(self._piece("carried", owner, experiments, step))
        if carried.get("state") is not _APART:
            return carried
        state = load_state(self._piece("members", owner, experiments, step), team, self._device)
        return carried | {"state": state}

    def _piece(self, kind: str, owner: int | str, experiments: range, step: int) -> Path:
        # A folder for each window, since every atomic write lists the folder that it is in.
        return self.restart / f"step-{step}" / f"{kind}-{owner}-{experiments.start}"

    def _load(self, path: Path) -> dict[str, Any]:
        again = f"To start again, give another --out, or remove {self.restart} and --resume."
        try:
            return load_restart(path, _KIND)
        except FileNotFoundError:
            raise ValueError(f"the restart file {path} is missing. {again}") from None
        except ValueError as error:
            raise ValueError(f"{str(error).split('. ')[0]}. {again}") from None
