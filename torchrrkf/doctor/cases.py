"""Short runs that between them reach every fast path: too short for chaos to magnify rounding."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchrrkf as rk
from torchrrkf import filters


class Case(NamedTuple):
    """`gaps` is the share of observations that are missing, in each experiment its own."""

    system: Callable[[], rk.System]
    filter: Callable[[rk.System], filters.Filter]
    experiments: int = 19  # Several vectors of matrices, and a part of one.
    steps: int = 12
    gaps: float = 0.0
    smooths: bool = False
    needs_float64: bool = False

    def observations(self) -> Tensor:
        y = rk.simulate(self.system(), self.steps, self.experiments).observations
        missing = np.random.default_rng(0).random(y.shape) < self.gaps
        return y.masked_fill(torch.from_numpy(missing), torch.nan)


def _tracks(noise: float = 1.0) -> rk.System:
    """Position and velocity in a plane."""
    motion, prior = np.eye(4) + 0.1 * np.eye(4, k=2), rk.Gaussian(np.zeros(4), 1.0)
    return rk.System(rk.Linear(0.98 * motion), rk.Linear(np.eye(2, 4)), 0.05, noise, prior)


def _ring(process_noise: float | None = None) -> rk.System:
    # Unequal variances, so that the leading directions are unique.
    prior = rk.Gaussian(2 + 3 * np.sin(np.arange(24.0)), rk.Diagonal(np.geomspace(1, 0.01, 24)))
    return rk.System(rk.models.Lorenz96(24), rk.Select(range(0, 24, 2)), process_noise, 1.0, prior)


def _current(fields: Tensor) -> Tensor:
    return 0.6 * fields + 0.38 * fields.roll(1, -1)


def _on_grid(grid: rk.Grid, dynamics: Any, variable: str | None = None) -> rk.System:
    sensors = grid.sensors(np.random.default_rng(0).uniform(0.1, 0.9, (40, 2)), variable)
    prior = rk.Gaussian(np.zeros(grid.size), grid.covariance(1.0, 0.2))
    return rk.System(dynamics, sensors, None, 0.25, prior)


def _fields() -> rk.System:
    axis = np.linspace(0, 1, 14)
    grid = rk.Grid({"y": axis, "x": axis}, variables=["warmth", "salt"])
    return _on_grid(grid, grid.model(_current), "warmth")


def _ocean() -> rk.System:
    model = rk.models.QG(17)
    return _on_grid(model.grid, model)


def _local(kind: Any, half_width: float, **options: Any) -> Callable[[rk.System], filters.Filter]:
    return lambda system: kind(system, localization=rk.GaspariCohn(half_width), **options)


def _learned(system: rk.System) -> filters.Filter:
    return filters.ETKF(system, members=10, inflation=rk.Learned(1.05))


_noisy = partial(_ring, 0.01)

CASES = {
    "KF, with gaps": Case(_tracks, filters.KF, 201, gaps=0.1),
    "KF, smoothing": Case(_tracks, filters.KF, 1, 100, gaps=0.1, smooths=True),
    "KF, precise sensors": Case(partial(_tracks, 1e-12), filters.KF, needs_float64=True),
    "EKF": Case(_noisy, filters.EKF),
    "UKF": Case(_noisy, filters.UKF),
    "SVDRRUKF": Case(_ring, partial(filters.SVDRRUKF, rank=8)),
    "RRSQRT": Case(_noisy, partial(filters.RRSQRT, rank=8)),
    "EnKF, with gaps": Case(_noisy, partial(filters.EnKF, members=20), gaps=0.1),
    "ETKF": Case(_ring, partial(filters.ETKF, members=10, inflation=1.05)),
    "ETKF, its gradient": Case(_ring, _learned),
    "EAKF": Case(_ring, _local(filters.EAKF, 4.0, members=8)),
    "IEnKS": Case(_ring, partial(filters.IEnKS, members=10, iterations=3), steps=6),
    "LETKF, on a ring": Case(_ring, _local(filters.LETKF, 4.0, members=7)),
    "LETKF, on a grid": Case(_fields, _local(filters.LETKF, 0.2, members=12), 2, 4, gaps=0.1),
    "LETKF, the ocean": Case(_ocean, _local(filters.LETKF, 0.2, members=12), 1, 4),
}
