"""A linear system's parts as plain tensors, read afresh for each call."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg.linear import Operand
from torchrrkf.systems.covariances import Covariance, Dense, Diagonal, LowRank
from torchrrkf.systems.operators import Linear, Select
from torchrrkf.systems.settings import Setting
from torchrrkf.systems.time_varying import Schedule, entries

Reader: TypeAlias = Callable[[Tensor], Tensor]  # from a tensor of the right dtype


class SystemMatrix:
    """One matrix or covariance of a system, which may vary in time.

    `describe` gives an entry's reader, or None for zero, and how many axes are the values' own.
    """

    def __init__(self, part: Any, describe: Callable[[Any], tuple[Reader | None, int]]) -> None:
        self.varies = isinstance(part, Schedule)
        self.readers, self.axes = zip(*map(describe, entries(part)), strict=True)
        self.zero = not any(self.readers)

    def __call__(self, like: Tensor, first: int, count: int) -> Operand:
        """The values for `count` steps from `first` on."""
        if self.zero or not count:
            return None
        if not self.varies:
            return self.readers[0](like), self.axes[0], False
        span = slice(first, first + count)
        values, axes = [read and read(like) for read in self.readers[span]], self.axes[span]
        if len(set(axes)) > 1 or len({v if v is None else v.shape for v in values}) > 1:
            return _of_mixed_kinds(values, axes)
        return None if values[0] is None else _stacked(values, axes[0])


def _stacked(values: Any, axes: int) -> Operand:
    return torch.stack(values).movedim(0, -1 - axes), axes, True


def _of_mixed_kinds(values: list[Tensor | None], axes: tuple[int, ...]) -> Operand:
    """Entries that differ in their batch axes or form, or of which some are zero."""
    given = {k: v if axes[k] else v.unsqueeze(-1) for k, v in enumerate(values) if v is not None}
    own = 2 if any(axes[k] == 2 for k in given) else 1
    if own == 2:
        size = max(v.shape[-1] for v in given.values())
        for k, value in given.items():
            if axes[k] < 2:
                given[k] = value.sqrt().unsqueeze(-2) * linalg.identity(size, value)
        rows = max(v.shape[-2] for v in given.values())
        given = {k: linalg.pad_rows(value, rows) for k, value in given.items()}
    zero = next(iter(given.values())).new_zeros(())
    whole = torch.broadcast_tensors(*[given.get(k, zero) for k in range(len(values))])
    if whole[0].shape[-1] == own == 1:
        return _stacked([value.squeeze(-1) for value in whole], 0)
    return _stacked(whole, own)


def _reader(setting: Setting) -> Reader:
    return lambda like: setting.value


def matrix_of(model: Linear | Select, size: int) -> tuple[Reader, int]:
    if isinstance(model, Linear):
        return _reader(model.matrix), 2

    @lru_cache(1)  # A change of the indices makes a new reader.
    def ones(dtype: torch.dtype) -> Tensor:
        return torch.nn.functional.one_hot(model.indices, size).to(dtype)

    return (lambda like: ones(like.dtype)), 2


def input_matrix_of(model: Linear | Select) -> tuple[Reader | None, int]:
    setting = model.input_matrix if isinstance(model, Linear) else None
    return None if setting is None else _reader(setting), 2


def sensor_noise_of(noise: Covariance) -> tuple[Reader, int]:
    if isinstance(noise, Diagonal):
        return _reader(noise.variances), noise.event_dims
    assert isinstance(noise, Dense | LowRank)
    return (lambda like: noise.root(like).factor), 2  # type: ignore[union-attr]


def process_noise_of(noise: Covariance) -> tuple[Reader | None, int]:
    return (None, 0) if noise.zero and not isinstance(noise, LowRank) else sensor_noise_of(noise)
