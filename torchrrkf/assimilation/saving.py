"""Who may save a restart file, and how often it is saved."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from torchrrkf.runtime.launching import join_processes, process_count
from torchrrkf.runtime.posix.locks import locked
from torchrrkf.runtime.team import Team

_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")
_SECONDS_BETWEEN_SAVES = 2.0
_WORK_PER_SAVE = 10  # keeps the whole cost linear, though the file grows


def team_for(restart: object) -> Team | None:
    """The processes that torchrun or srun started, if there are several."""
    join_processes()
    if process_count() == 1:
        return None
    if restart is None:
        raise ValueError("several processes need `restart`, a file that all of them can reach")
    return Team(None)


def locking_restart(analyse: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """`analyse`, with the lock on the file that its keyword `restart` names."""

    @wraps(analyse)
    def locking(*arguments: _Given.args, **keywords: _Given.kwargs) -> _Result:
        restart: Any = keywords.get("restart")
        if restart is None:
            return analyse(*arguments, **keywords)
        team = team_for(restart) if keywords.get("distribute") else None
        # Processes of one launch that each make the whole analysis take turns.
        with locked(restart, team, patience=math.inf if process_count() > 1 and not team else 0):
            return analyse(*arguments, **keywords)

    return locking


class Pace:
    """Says when the next save is `due`, from how long the last one took."""

    def __init__(self) -> None:
        self._next = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        now = time.monotonic()
        self._next = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))
