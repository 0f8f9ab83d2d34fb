"""DAPPER, filterpy and torch-kf."""

import io
from contextlib import redirect_stdout
from copy import copy
from typing import Any

import numpy as np

from benchmarks.harness import PROCESS_NOISE, Problem, Run


def dapper(problem: Problem, name: str, tuned: bool) -> Run:
    """`tuned` turns off every statistic but the error."""
    with redirect_stdout(io.StringIO()):  # Its warning about live plots would land in the tables.
        import dapper as peer
    import dapper.da_methods as methods
    import dapper.tools.progressbar
    from dapper.mods import Chronology
    from dapper.mods.Lorenz96.sakov2008 import HMM

    if name == "ParticleFilter":
        HMM = _dappers_lorenz63()
    if name == "Var4D":
        HMM = copy(HMM)  # Other methods may follow in this process.
        HMM.Obs = _AtAnyTime(HMM.Obs(0))
    if name.startswith("Var"):  # From the truth, as by default, a short run would give a poor one.
        background = 0.02 * _climate()

    dapper.tools.progressbar.disable_progbar = True
    if tuned:
        peer.rc.comps["error_only"] = True
        peer.rc.field_summaries = ["rms"]
    # DAPPER's first observation is one step after its prior.
    HMM.tseq = Chronology(0.05, dko=1, Ko=problem.y.shape[1] - 2, BurnIn=0)
    build = {
        "ETKF": lambda: methods.EnKF("Sqrt", N=24, infl=1.02),
        "EnKF": lambda: methods.EnKF("PertObs", N=40, infl=1.06),
        "LETKF": lambda: methods.LETKF(N=7, infl=1.04, loc_rad=4),
        "EKF": lambda: methods.ExtKF(infl=10),
        "DEnKF": lambda: methods.EnKF("DEnKF", N=40, infl=1.01),
        "EnKFN": lambda: methods.EnKF_N(N=24, rot=True),
        "EAKF": lambda: methods.SL_EAKF(N=7, infl=1.07, rot=True, loc_rad=6),
        # Without `wtol` these two would go on iterating after they have converged.
        "IEnKS": lambda: methods.iEnKS("Sqrt", N=24, infl=1.02, Lag=1, wtol=1e-5),
        "Var4D": lambda: methods.Var4D(B=background, Lag=1, wtol=1e-5),
        "Var3D": lambda: methods.Var3D(B=background),
        "ParticleFilter": lambda: methods.PartFilt(N=800, reg=0.9, NER=0.2),
    }[name]

    def single(states: np.ndarray, y: np.ndarray) -> np.ndarray:
        method = build()
        method.assimilate(HMM, states, y[1:], liveplots=False)
        return np.asarray(method.stats.err.rms.a)

    return lambda: np.stack(list(map(single, problem.states, problem.y)))


class _AtAnyTime:
    """DAPPER 1.7.1's Var4D asks twice for the sensors of a time, and its own operator fails."""

    def __init__(self, sensors: Any) -> None:
        self.sensors, self.noise, self.linear = sensors, sensors.noise, sensors.linear

    def __call__(self, given: Any) -> Any:
        return self.sensors(given) if np.ndim(given) else self


def _dappers_lorenz63() -> Any:
    """With a cycle's 25 steps as one, which spares DAPPER its book-keeping between them."""
    from dapper.mods.Lorenz63 import step
    from dapper.mods.Lorenz63.sakov2012 import HMM

    def cycle(members: np.ndarray, *_: float) -> np.ndarray:
        members = np.asfortranarray(members)  # Its model works on one state of all members at once.
        for _ in range(25):
            members = step(members, 0.0, 0.01)
        return members

    HMM.Dyn.model = cycle
    return HMM


def _climate() -> np.ndarray:
    states = [np.random.default_rng(0).standard_normal((100, 40))]
    for _ in range(300):
        states.append(lorenz96(states[-1]))
    return np.cov(np.concatenate(states[200:]).T)


def lorenz96(x: np.ndarray) -> np.ndarray:
    """On (..., n); complex numbers pass, for the derivative."""

    def slope(x: np.ndarray) -> np.ndarray:
        wide = np.concatenate([x[..., -2:], x, x[..., :1]], -1)
        return (wide[..., 3:] - wide[..., :-3]) * wide[..., 1:-2] - x + 8

    first = slope(x)
    second = slope(x + 0.025 * first)
    third = slope(x + 0.025 * second)
    return x + 0.05 / 6 * (first + 2 * (second + third) + slope(x + 0.05 * third))


def filterpy(problem: Problem, name: str) -> Run:
    from filterpy import kalman

    unit = np.eye(40)

    def unscented(y: np.ndarray) -> list[np.ndarray]:
        points = kalman.MerweScaledSigmaPoints(40, alpha=1, beta=1, kappa=3 - 40)
        peer = kalman.UnscentedKalmanFilter(
            40, 40, 1, lambda x: x, lambda x, _: lorenz96(x), points
        )
        peer.x, peer.P, peer.Q = unit[0], 1e-3 * unit, PROCESS_NOISE[name] * unit
        return [peer.x, *peer.batch_filter(y[1:])[0]]

    def extended(y: np.ndarray) -> list[np.ndarray]:
        peer, means = kalman.ExtendedKalmanFilter(40, 40), []
        peer.x, peer.P, peer.Q = unit[0], 1e-3 * unit, PROCESS_NOISE[name] * unit
        for values in y:
            peer.update(values, lambda _: unit, lambda x: x)
            means.append(peer.x)
            images = lorenz96(peer.x + 1e-20j * unit)
            peer.F = images.imag.T * 1e20
            peer.predict()
            peer.x = images[0].real
        return means

    return lambda: np.array(list(map(unscented if name == "UKF" else extended, problem.y)))


def torch_kf(problem: Problem, shared: bool, compiled: bool) -> Run:
    """`shared` gives all tracks one covariance, which torch-kf allows while there are no gaps."""
    import torch
    import torch_kf as peer

    unit = torch.eye(4, dtype=torch.float64, device=problem.device)
    motion = unit + unit.roll(2, 1).triu()
    filt = peer.KalmanFilter(motion, unit[:2], 0.01 * unit, unit[:2, :2])
    y = torch.from_numpy(problem.y).to(unit).movedim(1, 0).unsqueeze(-1).contiguous()

    def cycle(mean: torch.Tensor, covariance: torch.Tensor, values: torch.Tensor) -> tuple:
        state = peer.GaussianState(mean, covariance)
        new = filt.update(state, values)
        if not shared:
            gap = values.isnan().any(-2, keepdim=True)
            new = peer.GaussianState(
                mean.where(gap, new.mean), covariance.where(gap, new.covariance)
            )
        ahead = filt.predict(new)
        return new.mean, ahead.mean.contiguous(), ahead.covariance.contiguous()

    advance = torch.compile(cycle, dynamic=False) if compiled else cycle

    def run(steps: int | None = None) -> np.ndarray:
        mean, means = unit.new_zeros(y.shape[1], 4, 1), []
        covariance = unit if shared else unit.repeat(y.shape[1], 1, 1)
        for values in y[:steps]:
            estimate, mean, covariance = advance(mean, covariance, values)
            means.append(estimate.squeeze(-1))
        return torch.stack(means, 1).cpu().numpy()

    run(3)
    return run
