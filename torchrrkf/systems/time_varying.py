"""A different operator, covariance or setting at each step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf.runtime import large
from torchrrkf.systems.modules import pure


class TimeVarying:
    """Stands in for an operator, a covariance, Γ or M, with one entry for each step.

    Sizes may vary too; data and results are then padded with NaN. For sensors that move on a grid,
    `Grid.sensors` is faster.

    Args:
        entries: Entry k of dynamics and process noise takes step k to k+1. Entry k of everything
            else belongs to `y[k]`.
    """

    def __init__(self, entries: Iterable[Any]) -> None:
        self.entries = list(entries)
        if not self.entries:
            raise ValueError("TimeVarying needs at least one entry")


@pure
class Schedule(nn.ModuleList):
    """The entries of a `TimeVarying` as modules."""

    def __init__(self, entries: Iterable[nn.Module], name: str) -> None:
        super().__init__(entries)
        self.name = name


def convert(value: Any, name: str, build: Callable[[Any, str], nn.Module]) -> nn.Module:
    """`build(value, name)`, for each entry if the value varies in time."""
    if isinstance(value, TimeVarying):
        return Schedule((build(v, f"{name}[{k}]") for k, v in enumerate(value.entries)), name)
    return value if isinstance(value, Schedule) else build(value, name)


def entry(part: Any, step: int) -> Any:
    """The part in force at `step`."""
    if not isinstance(part, Schedule):
        return part
    if step >= len(part):
        raise ValueError(f"{part.name} has {len(part)} entries, but the run needs {step + 1}")
    return part[step]


def entries(part: Any) -> list[Any]:
    return list(part) if isinstance(part, Schedule) else [part]


def varies(module: nn.Module) -> bool:
    return any(isinstance(part, Schedule) for part in module.modules())


def stack_steps(values: list[Tensor], event_dims: int) -> Tensor:
    """Puts time before the last `event_dims` axes, padding those with NaN to the largest."""
    axis = values[0].ndim - event_dims
    shapes = {value.shape for value in values}
    if len(shapes) > 1:
        largest = [max(sizes) for sizes in zip(*shapes, strict=True)]
        padded = values[0].new_full((*largest[:axis], len(values), *largest[axis:]), torch.nan)
        for step, value in enumerate(values):
            corner: tuple[Any, ...] = (..., step, *map(slice, value.shape[axis:]))
            padded[corner] = value
        return padded
    return large.stack(values, axis)
