"""A filter's state in a folder of `torch.distributed.checkpoint`, for any number of processes.

Each save is a numbered folder of its own. It counts once its metadata is there, which is written
last, and only then is the one before it removed.
"""

import shutil
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrrkf.runtime.team import Team, first_of, is_sharded


def save_state(stored: dict[str, Tensor], folder: Path, team: Team | None) -> None:
    if team and (factor := stored.get("factor")) is not None and not is_sharded(factor):
        stored = stored | {"factor": team.sharded(team.own_rows(factor), factor.shape[-2])}
    target = first_of(team, lambda: _fresh_folder(folder))
    try:
        _checkpoint("save", stored, target, team)
    except OSError:
        if not (team and team.rank) and not (target / ".metadata").exists():
            shutil.rmtree(target, ignore_errors=True)
        raise
    first_of(team, lambda: _keep_only(target))


def load_state(folder: Path, team: Team | None, device: torch.device) -> dict[str, Tensor]:
    from torch.distributed.checkpoint import FileSystemReader

    source = first_of(team, lambda: _last_whole(folder))
    stored: dict[str, Tensor] = {}
    described: dict[str, Any] = FileSystemReader(source).read_metadata().state_dict_metadata
    for name, entry in described.items():
        blank = torch.empty((), dtype=entry.properties.dtype, device=device).expand(entry.size)
        if team and name == "factor":
            stored[name] = team.sharded(team.own_rows(blank), blank.shape[-2])
        else:
            stored[name] = blank.clone()
    _checkpoint("load", stored, source, team)
    return stored


def _checkpoint(verb: str, stored: dict[str, Tensor], folder: Path, team: Team | None) -> None:
    from torch.distributed import checkpoint  # slow to import

    options = {"process_group": team.group} if team else {"no_dist": True}
    with warnings.catch_warnings(), team.talking() if team else nullcontext():
        warnings.filterwarnings("ignore", "torch.distributed is (disabled|unavailable)")
        try:
            getattr(checkpoint, verb)(stored, checkpoint_id=folder, **options)
        except checkpoint.CheckpointException as error:  # It is no `Exception`.
            cause = next(iter(error.failures.values()))[0]
            if isinstance(cause.__context__, OSError):  # `torch.save` hides a full disk.
                cause = cause.__context__
            raise OSError(f"cannot {verb} the state in {folder}: {cause}") from error


def _saves(folder: Path) -> list[Path]:
    return sorted(folder.glob("state-" + "[0-9]" * 9))


def _fresh_folder(folder: Path) -> Path:
    number = 1 + max((int(each.name[-9:]) for each in _saves(folder)), default=0)
    (target := folder / f"state-{number:09}").mkdir(parents=True)
    return target


def _keep_only(save: Path) -> None:
    for each in _saves(save.parent):
        if each != save:
            shutil.rmtree(each)


def _last_whole(folder: Path) -> Path:
    whole = [each for each in _saves(folder) if (each / ".metadata").exists()]
    if not whole:
        raise FileNotFoundError(f"{folder} holds no saved state")
    return whole[-1]
