"""The processes that share a run: one, or those that torchrun or SLURM started."""

from collections import deque
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchrrkf.runtime.launching import Launch, find_launch, join_processes
from torchrrkf.runtime.resources import usable_device
from torchrrkf.runtime.team import Team, first_of

_Result = TypeVar("_Result")
_Task = TypeVar("_Task")
_TOLD = (ValueError, TypeError, OSError, MemoryError)  # the errors that all the processes share
_PATIENCE = timedelta(days=1)  # The others wait while one writes a result, however large.


class Processes:
    """This process's `rank` among `count`, and its `device`. All must make the same calls.

    `explain` words an error for the other processes. One that works `alone` joins no other.
    """

    def __init__(
        self,
        device: str | torch.device = "cpu",
        explain: Callable[[Any], str] = str,
        alone: bool = False,
    ) -> None:
        device, launch = usable_device(device), Launch() if alone else find_launch()
        self.device = device if alone else join_processes(device, _PATIENCE)
        self.rank, self.count, self._explain = launch.rank, launch.size, explain
        self.team = Team(None) if self.count > 1 else None

    def wait(self) -> None:
        if self.team:
            self.team.sum(torch.zeros(1))

    def gather(self, own: _Result) -> list[_Result]:
        """What each process gives."""
        return self.team.collected(own) if self.team else [own]

    def first(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` in the first process, and give all of them its result or its error."""
        return first_of(self.team, work, _TOLD, self._portable)

    def share(
        self, tasks: Sequence[_Task], work: Callable[[_Task], None], told: Callable[[int], None]
    ) -> None:
        """Do `work` on every `count`-th task, until all are done or one has failed anywhere.

        `told` gets the number done in all. The counts are summed in the background, so no
        process waits for a slower one before the end, and each soon learns of a death.
        """
        own, done, failure = deque(tasks[self.rank :: self.count]), 0, None
        if self.team is None:
            for done, task in enumerate(own, 1):
                work(task)
                told(done)
            return
        while True:
            totals = torch.tensor([done, failure is not None])
            with self.team.talking():
                summing = dist.all_reduce(totals, async_op=True)
            while own and failure is None:
                try:
                    work(own.popleft())
                    done += 1
                except _TOLD as error:
                    failure = self._portable(error)
                if summing.is_completed():
                    break
            with self.team.talking():
                summing.wait()
            if totals[1]:
                raise next(error for error in self.gather(failure) if error is not None)
            told(int(totals[0]))
            if totals[0] == len(tasks):
                return

    def _portable(self, error: Exception) -> Exception:
        """An error of a plain type, which any process can unpickle."""
        kind = next(
            (kind for kind in (OSError, MemoryError) if isinstance(error, kind)), ValueError
        )
        return kind(self._explain(error))
