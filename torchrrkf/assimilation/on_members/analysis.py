"""Between the members' values and the anomalies that the local analysis takes. It knows no file."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf.steps.analysis.local.plain import is_symmetric
from torchrrkf.steps.analysis.local.streamed import StreamedAnalysis


class AnalysedCells(NamedTuple):
    """`members` is (members, rows, cells), and counts only where `changed`."""

    members: np.ndarray
    changed: np.ndarray  # (rows, cells), like the next
    old_mean: np.ndarray
    old_spread: np.ndarray


def whiten(
    predicted: np.ndarray, used: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> Tensor:
    """The whitened innovations and anomalies of the columns `used` of `predicted` (members, p)."""
    mean, members = predicted.mean(0)[used], len(predicted)
    whitened = np.empty((len(mean), 1 + members))
    whitened[:, 0] = (values - mean) / errors
    for number, own in enumerate(predicted, 1):
        whitened[:, number] = (own[used] - mean) / (math.sqrt(members - 1) * errors)
    return torch.from_numpy(whitened)


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members' mean and standard deviation, without a second copy of them."""
    mean = values.mean(0)
    return mean, np.sqrt(sum(np.square(own - mean) for own in values) / (len(values) - 1))


def analyse(
    values: np.ndarray,
    levels: np.ndarray,
    points: np.ndarray,
    analysis: StreamedAnalysis,
    inflation: float,
) -> AnalysedCells:
    """The analysis of `values` (members, rows, cells), which are NaN on land and are overwritten.

    The rows lie at `levels`, and the cells at `points` (cells, axes).
    """
    varying, (mean, spread) = np.ptp(values, axis=0) > 0, moments(values)
    values -= mean
    np.copyto(values, 0, where=~varying)
    results = analysis.update(torch.from_numpy(values), levels, points, varying)
    shift, reached = (result.numpy() for result in results)
    # A rotation of only some cells would tear each member apart at the taper's edge.
    changed = varying if analysis.transform.rotate else varying & reached
    if not (np.isfinite(shift) & np.isfinite(values).all(0))[changed].all():
        raise ValueError(
            "the analysis overflows: a member has blown up, or an error is tiny"
            + ", or the transform's weights are not finite" * (not is_symmetric(analysis.transform))
        )
    if inflation != 1:
        values *= np.where(reached, inflation, 1)
    values += mean + shift / math.sqrt(len(values) - 1)
    return AnalysedCells(values, changed, mean, spread)
