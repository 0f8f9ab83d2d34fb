"""Calls `cpp/linear.cpp`, which filters or smooths all steps of a linear system."""

import ctypes
import struct
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.runtime.devices import thread_count

# A tensor (*batch, [steps], *own), how many axes are its own, and whether it has that of the steps.
# A covariance with two is the rows of a factor; with fewer, it is variances.
Operand: TypeAlias = tuple[Tensor, int, bool] | None

RECORDS = {  # with the number of their own axes
    "mean": 1,
    "variance": 1,
    "factor": 2,
    "log_likelihood": 0,
    "forecast_mean": 1,
    "innovation": 1,
    "innovation_variance": 1,
}


class Given(NamedTuple):
    """What a run reads. From `factor` on, they bear on the covariance."""

    y: tuple[Tensor, int, bool]  # NaN in the gaps
    inputs: Operand
    pending: Operand  # the input of the forecast to the first step
    mean: Operand
    factor: Operand
    dynamics: Operand
    drive: Operand
    process_noise: Operand
    sensors: Operand
    feedthrough: Operand
    sensor_noise: Operand
    inflation: Operand


class Wanted(NamedTuple):
    """Contiguous tensors for the results."""

    mean: Operand
    factor: Operand  # Experiments share the covariance along each batch axis that is 1 here.
    log_likelihood: Operand
    records: Sequence[Operand]  # in the order of `RECORDS`


def serves(y: Tensor) -> bool:
    return native.serves(y, "linear")


def have_same_gaps(y: Tensor) -> bool:
    """Whether all experiments of `y` (*batch, T, p) have NaN in the same places."""
    y, length = y.contiguous(), y.shape[-2] * y.shape[-1]
    numbers = (y.numel() // length, length, y.dtype is torch.float32)
    function = native.library("linear").have_same_gaps  # type: ignore[union-attr]
    return bool(function(ctypes.c_void_p(y.data_ptr()), *map(ctypes.c_int64, numbers)))


def run(
    given: Given,
    wanted: Wanted,
    batch: tuple[int, ...],
    forecasts: bool,
    compresses: bool,
    smooths: bool,
) -> bool:
    """Fills in `wanted`. False if shapes do not fit, or the numbers need more care than it has.

    It `forecasts` to the first step too, and `compresses` each forecast's factor to a triangle.
    """
    dtype = given.y[0].dtype
    table = [dtype is torch.float32, forecasts, compresses, smooths, thread_count()]
    table += (len(batch), *batch)
    for operand in (*given, *wanted[:3], *wanted.records):
        if operand is None:
            table.append(0)
            continue
        tensor, own_axes, timed = operand
        shape, address = tensor.shape, tensor.data_ptr()
        if tensor.dtype is not dtype or not (address and tensor.is_cpu) or tensor.is_neg():
            return False
        table += (address, own_axes, timed, len(shape), *shape, *tensor.stride())
    function = native.library("linear").run  # type: ignore[union-attr]
    return bool(function(struct.pack(f"{len(table)}q", *table)))
