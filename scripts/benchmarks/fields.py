"""One local analysis of a field, beside the last release."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import torchrrkf as rk
from benchmarks.harness import Run
from benchmarks.releases import RELEASE, Sides, beside, in_turn, processes, results
from benchmarks.speed import Row

_MEMBERS, _HALF_WIDTH = 40, 5.0
_TARGETS = {1: 2, 4: 8}  # times faster than the release, by stride


def _fields(cells: int, variables: int) -> np.ndarray:
    """The truth and then the members: smooth, of unit variance, one variable after another."""
    noise = np.random.default_rng(0).standard_normal((variables, 1 + _MEMBERS, cells, cells))
    smooth = gaussian_filter(noise, (0, 0, 4, 4), mode="wrap")
    smooth /= smooth[0].std()
    return smooth.swapaxes(0, 1).reshape(1 + _MEMBERS, -1)


def cycle(device: str, cells: int, variables: int, **options: int) -> Run:
    """A whole cycle with a model that does nothing, in the release's words.

    A quarter of the first variable's cells are observed. The run gives the mean and the variance.
    """
    generator = np.random.default_rng(1)
    truth, members = torch.from_numpy(_fields(cells, variables)).to(device).split([1, _MEMBERS])
    observed = np.sort(generator.choice(cells**2, cells**2 // 4, replace=False))
    y = truth[:, observed] + torch.from_numpy(generator.standard_normal(len(observed))).to(truth)
    points = np.tile(np.indices((cells, cells)).reshape(2, -1).T, (variables, 1))
    prior = rk.Gaussian(members.mean(0), 1.0)
    filt = rk.filters.LETKF(
        rk.System(lambda x: x, rk.Select(observed), None, 1.0, prior).to(device),
        members=_MEMBERS,
        localization=rk.GaspariCohn(_HALF_WIDTH),
        coordinates=rk.Coordinates(points),
        **options,
    )
    factor = (members - prior.mean) / (_MEMBERS - 1) ** 0.5
    forecast = replace(filt(y).state, mean=prior.mean, factor=factor)

    def run() -> np.ndarray:
        estimate = filt(y, state=forecast)
        return torch.stack([estimate.mean, estimate.variance], -2)[None].cpu().numpy()

    return run


def _timed(sides: Sides, rounds: int, *case: Any, **options: int) -> list[tuple[float, np.ndarray]]:
    """Each side's best time in ms, and its mean and variance."""
    times = in_turn(sides, partial(cycle, *case, **options), rounds).values()
    return [(1e3 * min(t), r[0, 0]) for t, r in zip(times, results(sides), strict=True)]


def _rows(sides: Sides, device: str, cells: int) -> list[Row]:
    own, truth = {"checkout": sides["checkout"]}, _fields(cells, 1)[0]
    rows, alone = [], {}
    for variables in (1, 6):
        (released, expected), _ = _timed(
            sides, 3 if variables == 1 else 1, device, cells, variables
        )
        for stride in (1, 4):
            ((ms, found),) = _timed(own, 8, device, cells, variables, stride=stride)
            gap = float(np.abs(found - expected).max())
            if stride == 1 and not gap < 1e-9:
                raise RuntimeError(f"the analysis differs from that of {RELEASE} by {gap:.3g}")
            row: Row = {"variables": variables, "stride": stride, "ms": ms}
            row |= {f"{RELEASE} ms": released, "times faster": released / ms}
            row["target"] = _TARGETS[stride] if variables == 1 else ""
            row["times one variable"] = ms / alone.setdefault(stride, ms)
            row["at most"] = 1.5 if variables > 1 and stride == 1 else ""
            row["RMSE"] = float(np.sqrt(np.mean((found[0, : cells**2] - truth) ** 2)))
            row["spread"] = float(np.sqrt(found[1, : cells**2].mean()))
            rows.append(row | {"largest difference": gap})
    return rows


def fields(device: str, cells: int = 128) -> list[Row]:
    """LETKF on 128² cells, 40 members, 4,096 sensors, half-width 5: a cycle without a model."""
    with beside(RELEASE) as trees, processes(trees) as sides:
        return _rows(sides, device, cells)
