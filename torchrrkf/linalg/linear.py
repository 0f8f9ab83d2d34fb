"""Calls `cpp/linear.cpp`, which filters or smooths all steps of a linear system."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.runtime.native.operands import OperandError, Read, ReadSeries, Sequenced, WriteSeries

# A covariance with two axes of its own is the rows of a factor; with fewer, it is variances.
Operand: TypeAlias = Sequenced | None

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

    y: Sequenced  # NaN in the gaps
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


_SAME_GAPS = native.declare(
    "linear", "have_same_gaps", y=Read("*tracks steps p"), passes="tracks, steps * p"
)
_MOVES = "steps-1+forecasts"
_RUN = native.declare(
    "linear",
    "run",
    y=ReadSeries("*batch steps p"),
    inputs=ReadSeries("*batch steps m", optional=True),
    pending=ReadSeries("*batch 1 m", optional=True),
    start_mean=ReadSeries("*batch 1 n"),
    start_factor=ReadSeries("*batch 1 n n"),
    dynamics=ReadSeries(f"*batch {_MOVES} n n", optional=True),
    drive=ReadSeries(f"*batch {_MOVES} n m", optional=True),
    process_noise=ReadSeries(f"*batch {_MOVES} process_rows n", optional=True, reducible=True),
    sensors=ReadSeries("*batch steps p n"),
    feedthrough=ReadSeries("*batch steps p m", optional=True),
    sensor_noise=ReadSeries("*batch steps sensor_rows p", reducible=True),
    inflation=ReadSeries("*batch 1 n", optional=True, reducible=True),
    end_mean=WriteSeries("*batch 1 n"),
    end_factor=WriteSeries("*batch 1 n n", shared=True),
    total=WriteSeries("*batch 1"),
    mean=WriteSeries("*batch steps n", optional=True),
    variance=WriteSeries("*batch steps n", optional=True),
    factor=WriteSeries("*batch steps n n", optional=True),
    log_likelihood=WriteSeries("*batch steps", optional=True),
    forecast_mean=WriteSeries("*batch steps n", optional=True),
    innovation=WriteSeries("*batch steps p", optional=True),
    innovation_variance=WriteSeries("*batch steps p", optional=True),
    steps=int,
    forecasts=int,
    compresses=int,
    smooths=int,
    passes="steps, forecasts, compresses, smooths",
    requires=["inputs or not (drive or feedthrough)", "pending or not (drive and forecasts)"],
)


def serves(y: Tensor) -> bool:
    return native.serves(y, "linear")


def have_same_gaps(y: Tensor) -> bool:
    """Whether all experiments of `y` (*batch, T, p) have NaN in the same places."""
    return bool(_SAME_GAPS(y.contiguous()))


def run(given: Given, wanted: Wanted, forecasts: bool, compresses: bool, smooths: bool) -> bool:
    """Fills in `wanted`. False if operands do not fit, or the numbers need more care than it has.

    It `forecasts` to the first step too, and `compresses` each forecast's factor to a triangle.
    """
    y, _, timed = given.y
    numbers = (y.shape[-2] if timed else 1, forecasts, compresses, smooths)
    try:
        return bool(_RUN(*given, *wanted[:3], *wanted.records, *numbers))
    except OperandError:  # The ordinary cycle casts or broadcasts them, or names the user's fault.
        return False
