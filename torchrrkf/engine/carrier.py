"""The state that a filter carries from call to call, and where it is kept."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchrrkf.engine.distributed import saving
from torchrrkf.engine.distributed.limits import refuse_obstacle
from torchrrkf.engine.method import Method
from torchrrkf.engine.state import Analyses, FilterState, from_stored, is_stored, to_stored
from torchrrkf.runtime.launching import join_processes
from torchrrkf.runtime.posix.locks import locked
from torchrrkf.runtime.team import Team, is_sharded
from torchrrkf.systems.modules import KeepsKinds


class Carrier(Method, KeepsKinds):
    """A method with its carried state. `Filter` adds the calls."""

    state: FilterState | None = None
    _analysed: Analyses = (0, None)

    @property
    def mean(self) -> Tensor | None:
        """The last estimate (*batch, n), or None before the first run."""
        return None if self.state is None else self.state.mean

    @property
    def factor(self) -> Tensor | None:
        """Its factor (*batch, rows, n); the covariance is `factor.mT @ factor`."""
        return None if self.state is None else self.state.factor

    def reset(self, experiments: Tensor | None = None) -> None:
        """Forgets the carried state, so that the next `step` starts from the prior.

        Args:
            experiments: A boolean mask `(*batch)`. If given, only those start again, and time goes
                on.
        """
        if experiments is None:
            self._analysed = (0, None)
        self.state = (
            None if experiments is None or not self.state else self.state.reset(experiments)
        )

    def distribute(self, group: dist.ProcessGroup | None = None) -> Self:
        """Distributes the ensemble over processes: the forecast by member, the analysis by place.

        For the ensemble Kalman filters, local or not. Every process then makes the same calls with
        the same data, and gets the same whole `mean` and `variance`. The factor of its `state` is a
        DTensor, sharded by member. It has no gradients and does not smooth. See docs/large.md.

        Args:
            group: Of `torch.distributed`. By default all processes: those that torchrun or srun
                started are joined if need be, and one that is alone stays as it is.

        Returns:
            The filter itself.

        Raises:
            ValueError: This filter cannot be distributed; the message says why.
        """
        self.refresh()
        refuse_obstacle(self)
        if group is None and not dist.is_initialized():
            self.to(join_processes(self.system.prior.mean.device.type))
        if group is not None or dist.is_initialized():
            self._team, self._watch, self._checked = Team(group), None, []
            self.refresh()
        return self

    def save_state(self, folder: str | os.PathLike[str]) -> None:
        """Saves the carried state by `torch.distributed.checkpoint`. All processes must call it.

        Args:
            folder: One that all can reach. The state that it held is whole until the new one is.
                If another run is saving there, this waits for up to a minute.
        """
        if not (stored := to_stored(self.state, self._analysed)):
            raise ValueError("there is no state to save: the filter has not run")
        with locked(folder, self._team, folder=True, patience=60):
            saving.save_state(stored, Path(folder), self._team)

    def load_state(self, folder: str | os.PathLike[str]) -> None:
        """Takes up a saved state, to go on with `resume=True`, `step` or `analyse`.

        Args:
            folder: Of `save_state`, by any number of processes. It holds a pickle, so trust it.
        """
        like = self.system.prior.mean
        stored = saving.load_state(Path(folder), self._team, like.device)
        state, self._analysed = from_stored(stored)
        self.state = state and state.to(like)

    def check(self) -> None:
        super().check()
        if self._team is not None:
            refuse_obstacle(self)

    # The carried state is no buffer: its batch shape varies, and DDP must not synchronize it.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.state = None if self.state is None else self.state.map(self._conversion(fn))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        stored = to_stored(self.state or self._blank_state(), self._analysed)
        destination.update({prefix + key: value for key, value in stored.items()})

    def _blank_state(self) -> FilterState | None:
        """`torch.distributed.checkpoint.load` fills only the tensors that it is given."""
        if self.share is None:
            return None
        team, like = self.share.team, self.system.prior.mean
        rows = team.own_rows(like.new_zeros(()).expand(self.share.total, self.system.size))
        numbers = (like.new_zeros((), dtype=torch.long), like.new_ones(()))
        mean, factor = like.new_zeros(self.system.size), team.sharded(rows, self.share.total)
        return FilterState(mean, factor, 0, *numbers, numbers[0].clone())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
        stored = {key: state_dict.pop(prefix + key) for key in own if is_stored(key)}
        state, self._analysed = from_stored(stored)
        blank = state is None or (state.step == 0 and is_sharded(state.factor))
        self.state = None if state is None or blank else state.to(self.system.prior.mean)
        super()._load_from_state_dict(state_dict, prefix, *rest)
