"""Estimate the observations' error from the observations."""

import numpy as np
from scipy.optimize import minimize_scalar

from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.evidence import error_variance
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.warnings import NumericalWarning, warn

_SAMPLE_STEPS = 200
_SAMPLE_OBSERVATIONS = 500  # per step
_GROSS = 8.0  # robust standard deviations
_SMALLEST = 0.01  # of the anomalies' standard deviation
_FACTOR, _AS_LIKELY = 3, 3.84  # a factor on the estimate, and χ² at 95%


def estimate_noise_std(observations: Anomalies, model: Model, quiet: bool = False) -> float:
    """Maximize the likelihood of each step's observations under the history's covariance.

    It is the scatter beyond what the history explains, so includes errors of representation.
    """
    spread = np.sqrt(model.variance[observations.place])
    size = np.abs(observations.anomaly) / spread
    observations = observations[size <= _GROSS * max(1.0, 1.48 * np.median(size))]
    observations = observations[~observations.repeats()]
    steps = np.unique(observations.step)
    observations = observations[
        np.isin(observations.step, steps[:: 1 + (len(steps) - 1) // _SAMPLE_STEPS])
    ]
    by_step = np.split(np.arange(len(observations)), np.flatnonzero(np.diff(observations.step)) + 1)
    samples = [
        observations[rows[:: 1 + (len(rows) - 1) // _SAMPLE_OBSERVATIONS]] for rows in by_step
    ]

    def misfit(log_std: float) -> float:
        total = 0.0
        for sample in samples:
            variance = error_variance(sample.error, np.exp(log_std), model)
            std = np.sqrt(variance + model.residual_variance[sample.place])
            whitened = np.vstack([model.basis[:, sample.place], sample.anomaly]).T / std[:, None]
            # The corner of this triangle is the observations' Mahalanobis length.
            stacked = np.vstack([whitened, np.eye(model.rank, model.rank + 1)])
            pivots = np.abs(np.diagonal(np.linalg.qr(stacked, mode="r")))
            total += 2 * (np.log(std).sum() + np.log(pivots[:-1]).sum()) + pivots[-1] ** 2
        return total

    low = _SMALLEST * np.sqrt(np.mean(spread**2))
    high = 2 * max(low, np.sqrt(np.mean(observations.anomaly**2)))
    best = minimize_scalar(misfit, bounds=np.log([low, high]), options={"xatol": 0.01})
    std = float(f"{np.exp(best.x):.3g}")  # as printed, so that giving it repeats the run
    needed = not quiet and np.isnan(observations.error).any()
    if needed and misfit(best.x + np.log(_FACTOR)) - best.fun < _AS_LIKELY:
        warn(
            f"the observations' noise is estimated at {std:g}, but {_FACTOR} times that fits them "
            "as well. At the sites the standard deviations may be too small. Give --noise-std.",
            NumericalWarning,
        )
    return std
