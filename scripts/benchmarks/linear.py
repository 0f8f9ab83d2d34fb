"""One long linear series beside statsmodels, and online steps beside filterpy, on the CPU.

A run takes milliseconds, so the contenders take turns in this process, and their numbers are
compared entry by entry.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torchrrkf as rk
from benchmarks.ours import tracks_system
from benchmarks.speed import Row

# Returns the means and the variances, each (steps, n).
Run = Callable[[], tuple[np.ndarray, np.ndarray]]

_TOLERANCE = 1e-8  # in standard deviations
_A, _C, _Q = np.eye(4) + np.eye(4, k=2), np.eye(2, 4), 0.01 * np.eye(4)  # of `tracks_system`


def _our_series(y: np.ndarray, smooths: bool) -> Run:
    filt = rk.filters.KF(tracks_system())

    def run() -> tuple[np.ndarray, np.ndarray]:
        estimate = filt.smooth(y) if smooths else filt(y)
        return estimate.mean.numpy(), estimate.variance.numpy()

    return run


def _statsmodels(y: np.ndarray, smooths: bool, univariate: bool) -> Run:
    """Only its compiled loops: the public calls also copy every matrix into an object."""
    from statsmodels.tsa.statespace import kalman_smoother as peer

    model = peer.KalmanSmoother(2, 4)
    model.bind(y)
    model["transition"], model["selection"], model["state_cov"] = _A, np.eye(4), _Q
    model["design"], model["obs_cov"] = _C, np.eye(2)
    model.initialize_known(np.zeros(4), np.eye(4))
    model.filter_univariate = univariate
    model.smoother_output = peer.SMOOTHER_STATE | peer.SMOOTHER_STATE_COV
    model.memory_no_std_forecast = True
    if not smooths:
        model.memory_no_predicted = model.memory_no_gain = model.memory_no_smoothing = True

    def run() -> tuple[np.ndarray, np.ndarray]:
        found, kind = model._filter(), "filtered"
        if smooths:
            found, kind = model._smooth(), "smoothed"
        mean, P = (np.asarray(getattr(found, f"{kind}_{name}")) for name in ("state", "state_cov"))
        return mean.T, P.diagonal()

    return run


def _our_steps(y: np.ndarray) -> Run:
    filt = rk.filters.KF(tracks_system())

    def run() -> tuple[np.ndarray, np.ndarray]:
        filt.reset()
        kept = [(found.mean, found.variance) for found in map(filt.step, y)]
        means, variances = zip(*kept, strict=True)
        return torch.stack(means).numpy(), torch.stack(variances).numpy()

    return run


def _filterpy(y: np.ndarray) -> Run:
    from filterpy.kalman import KalmanFilter

    filt = KalmanFilter(4, 2)
    filt.F, filt.H, filt.Q = _A, _C, _Q

    def run() -> tuple[np.ndarray, np.ndarray]:
        filt.x, filt.P, kept = np.zeros(4), np.eye(4), []
        for step, reading in enumerate(y):
            if step:
                filt.predict()
            filt.update(reading)
            kept.append((filt.x, filt.P.diagonal()))
        means, variances = zip(*kept, strict=True)
        return np.array(means), np.array(variances)

    return run


def _compared(work: str, own: Run, peers: dict[str, Run], target: float, rounds: int) -> Row:
    """Against the fastest of `peers`."""
    (mean, variance), difference = own(), 0.0
    for name, run in peers.items():
        found = run()
        errors = [(found[0] - mean) / np.sqrt(variance), np.sqrt(found[1] / variance) - 1]
        if not (worst := np.abs(errors).max()) < _TOLERANCE:
            raise ValueError(f"{work}: {name} differs by {worst:.2g} standard deviations")
        difference = max(difference, float(worst))
    runs = {"own": own, **peers}
    best = dict.fromkeys(runs, np.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], 1e6 * (time.perf_counter() - start) / len(mean))
    peer = min(peers, key=best.__getitem__)
    return {
        "work": work,
        "torchrrkf µs": best["own"],
        "peer": peer,
        "peer's µs": best[peer],
        "times slower": best[peer] / best["own"],
        "target": target,
        "largest difference, in standard deviations": difference,
    }


def linear(device: str, steps: int = 20_000, online: int = 500) -> list[Row]:
    """KF on one series of 4 states with gaps, and its online step, on the CPU: µs per step."""
    rng = np.random.default_rng(0)
    positions = 0.1 * rng.standard_normal((steps, 2)).cumsum(0).cumsum(0)
    whole = positions + rng.standard_normal((steps, 2))
    y = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    rows = []
    for work, smooths in (("filter", False), ("smoother", True)):
        peer = partial(_statsmodels, y, smooths)
        peers = {"statsmodels": peer(False), "statsmodels, univariate": peer(True)}
        rows.append(_compared(work, _our_series(y, smooths), peers, target=1, rounds=10))
    own, peers = _our_steps(whole[:online]), {"filterpy": _filterpy(whole[:online])}
    return [*rows, _compared("step", own, peers, target=0.2, rounds=30)]
