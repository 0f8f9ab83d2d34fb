"""Observations as users give them, checked and shaped once for the cycle."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.linalg.checks import is_remote
from torchrrkf.systems.settings import Array, as_tensor
from torchrrkf.systems.system import System, output_size
from torchrrkf.systems.time_varying import Schedule, entries, entry


class ObservedValues(NamedTuple):
    """Observations that are finite, in the filter's precision and on its device."""

    values: Tensor  # (..., p), zero where missing
    present: Tensor | None  # without batch axes if all have the same gaps; None without gaps
    predicted: Tensor | None = None  # (..., members, p), in place of the observation operator


class Data(NamedTuple):
    """One step's numbers."""

    step: Tensor
    keys: Tensor
    replacements: Tensor | None  # the healthy experiments that stand in for failed ones
    observation: ObservedValues
    inputs: Tensor | None
    previous_inputs: Tensor | None


def as_series(y: Array, like: Tensor) -> Tensor:
    """`y` as a tensor (..., T, p)."""
    data = as_tensor(y, "y").to(like)
    if data.ndim < 2 or data.numel() == 0:
        raise ValueError(
            f"y has shape {tuple(data.shape)}, but must be (..., steps, components), and not empty"
        )
    return data


def as_observed_by(system: System, data: Tensor, start: int, count: int | None) -> Tensor:
    """The series with NaN where no sensor is. `count` is theirs, if a trial call showed it."""
    if isinstance(system.observation, Schedule):
        _check_padding(data, system, start)
    elif (count := count or _stated_count(system, 0)) not in (None, data.shape[-1]):
        raise ValueError(
            f"y has shape {tuple(data.shape)}, but the system observes {count} components: "
            f"expected {(*data.shape[:-1], count)}"
        )
    exists = system.existing_sensors(start, *data.shape[-2:])
    return data if exists is None else data.where(exists, torch.nan)


def _stated_count(system: System, step: int) -> int | None:
    return (
        output_size(entry(system.observation, step)) or entry(system.observation_noise, step).size
    )


def _check_padding(data: Tensor, system: System, start: int) -> None:
    """Where the sensors vary in number, what lies beyond a step's own must be NaN."""
    if data.is_meta:
        return
    steps, width = data.shape[-2:]
    filled = (~data.isnan()).reshape(-1, steps, width).any(0).tolist()
    sensors = entries(system.observation)[start:]
    for step, (row, model) in enumerate(zip(filled, sensors, strict=False), start):
        count = output_size(model) or _stated_count(system, step)
        if count is not None and (count > width or any(row[count:])):
            raise ValueError(
                f"y has shape {tuple(data.shape)}, but step {step} observes {count} components"
                + (": the others must be NaN" if count < width else "")
            )


def gaps_apart(series: Tensor) -> ObservedValues:
    """The series with time first, and its gaps apart."""
    data = series.movedim(-2, 0).contiguous()
    if data.is_meta:
        return ObservedValues(data, data.isfinite())
    if not is_remote(data) and data.detach().sum().isfinite():
        return ObservedValues(data, None)
    present = ~data.isnan()
    patterns = present.reshape(len(present), -1, present.shape[-1])
    findings = [data.isinf().any(), present.all(), (patterns == patterns[:, :1]).all()]
    infinite, whole, shared = torch.stack(findings).tolist()
    if infinite:
        raise ValueError(f"y holds an infinite value in {data.dtype}; mark missing data with NaN")
    if whole:
        return ObservedValues(data, None)
    return ObservedValues(
        data.where(present, 0), patterns[:, 0].contiguous() if shared else present
    )
