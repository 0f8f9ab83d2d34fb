"""Score an analysis with a model on sites that it was not given."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrrkf.assimilation.innovations import NINETY_PERCENT
from torchrrkf.assimilation.with_model.filtering import ModelPass, Problem
from torchrrkf.assimilation.with_model.records import Unkept
from torchrrkf.engine.distributed.scoring import variance_through
from torchrrkf.engine.results import Snapshot


def site_numbers(observations: pd.DataFrame, axes: list[str]) -> np.ndarray:
    """A site is a name, which may move, or else a place."""
    nameless = observations["station"] == ""
    keys = observations[axes].where(nameless, 0).assign(station=observations["station"])
    return keys.groupby(list(keys)).ngroup().to_numpy()


def withheld_errors(
    full: ModelPass, withheld: np.ndarray, smooth: bool | int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each observation: the estimate without the `withheld`, its variance, the free run."""
    problem, skipped = full.problem, withheld
    if full.threshold < np.inf:  # The background check must not know them either.
        screening = ModelPass(problem, Unkept(full.records.size), full.threshold)
        screening.rejected[withheld] = True
        screening.advance(problem.steps, lambda: None)
        skipped = screening.rejected
    mean, variance = _at_observations(problem, skipped, smooth)
    return mean, variance, _at_observations(problem, np.ones_like(withheld), False)[0]


def scores(
    observations: pd.DataFrame, mean: np.ndarray, variance: np.ndarray, free: np.ndarray
) -> dict[str, float]:
    """How near the estimates at these `observations` came."""
    values, expected = (
        observations["value"].to_numpy(),
        variance + observations["error"].to_numpy() ** 2,
    )
    return {
        "withheld_observations": len(values),
        "withheld_rmse": np.mean((values - mean) ** 2) ** 0.5,
        "withheld_free_rmse": np.mean((values - free) ** 2) ** 0.5,
        "withheld_coverage": np.mean(abs(values - mean) <= NINETY_PERCENT * np.sqrt(expected)),
    }


def _at_observations(problem: Problem, skipped: np.ndarray, smooth: bool | int) -> np.ndarray:
    """(2, observations): the estimate's mean and variance."""
    sensors = problem.filter.system.observation

    def seen(snapshot: Snapshot) -> Tensor:
        read = partial(sensors, step=snapshot.step)
        return torch.stack([read(snapshot.mean), variance_through(snapshot, read)])

    estimate = problem.run(slice(0, problem.steps), None, skipped, {"seen": seen}, smooth)
    rows, found = problem.observations.rows.numpy(), np.zeros((2, len(skipped)))
    found[:, rows[rows >= 0]] = estimate.seen.movedim(1, 0).numpy()[:, rows >= 0]
    return found
