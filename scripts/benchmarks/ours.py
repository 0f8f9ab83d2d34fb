"""The package's own contenders."""

from typing import Any

import numpy as np
import torch

import torchrrkf as rk
from benchmarks.harness import PROCESS_NOISE, Problem, Run
from torchrrkf.experiments import build, load_config

STANDARD: dict[str, dict[str, Any]] = {
    "ETKF": {"members": 24, "inflation": 1.02},
    "LETKF": {"members": 7, "inflation": 1.04, "localization": 7.3},
    "EnKF": {"members": 40, "inflation": 1.06},
    "UKF": {"inflation": 1.02},
    "EKF": {"inflation": 1.06},
    "SVDRRUKF": {"rank": 20, "inflation": 1.03},
    "CDRRUKF": {"rank": 20, "inflation": 1.03},
    "RRSQRT": {"rank": 20, "inflation": 1.05},
}

# A background is a factor times the climatological covariance.
METHODS: dict[str, dict[str, Any]] = {
    "DEnKF": {"members": 40, "inflation": 1.01},
    "EnKFN": {"members": 24, "rotate": True},
    "EAKF": {"members": 7, "inflation": 1.07, "rotate": True, "localization": 10.9},
    # DAPPER's `wtol`, on weights that are √(members − 1) times smaller than ours.
    "IEnKS": {"members": 24, "inflation": 1.02, "lag": 1, "tolerance": (23 * 1e-5) ** 0.5},
    "Var3D": {"background": 0.02},
    "Var4D": {"background": 0.02, "lag": 1, "tolerance": 1e-5**0.5},  # as DAPPER stops
    "ParticleFilter": {"members": 800, "jitter": 0.9, "resample_below": 0.2},
}


def lorenz96_system(
    size: int = 40, dtype: str = "float64", noise: float | None = None
) -> rk.System:
    mean = torch.zeros(size, dtype=getattr(torch, dtype))
    mean[::40] = 1
    return rk.System(
        rk.models.Lorenz96(size), rk.Select(range(size)), noise, 1.0, rk.Gaussian(mean, 1e-3)
    )


def system_for(name: str) -> rk.System:
    """The standard Lorenz-96 test; but Lorenz-63 for the particle filter."""
    if name == "ParticleFilter":
        return build(load_config("scores_lorenz63"), "system")
    return lorenz96_system()


def tracks_system() -> rk.System:
    """Position and velocity in a plane."""
    motion = np.eye(4) + np.eye(4, k=2)
    return rk.System(
        rk.Linear(motion), rk.Linear(np.eye(2, 4)), 0.01, 1.0, rk.Gaussian(np.zeros(4), 1.0)
    )


def simulated(system: rk.System, experiments: int, steps: int, device: str) -> Problem:
    truth = rk.simulate(system, steps, experiments)
    return Problem(truth.states.numpy(), truth.observations.numpy(), device)


def standard_filter(name: str, system: rk.System, **changes: Any) -> rk.filters.Filter:
    options = {**(STANDARD | METHODS)[name], **changes}
    if "background" in options:
        # Late, because scripts/against_release imports this file with earlier releases too.
        from torchrrkf.config.values import climatology

        options["background"] = climatology(system, options["background"], spin_up=200)
    if "localization" in options:
        options["localization"] = rk.GaspariCohn(options["localization"])
    return getattr(rk.filters, name)(system, **options)


def _runner(filt: rk.filters.Filter, problem: Problem, compiled: bool) -> Run:
    filt = filt.to(problem.device)
    y = torch.from_numpy(problem.y).to(filt.system.prior.mean)
    if compiled:
        filt.compile()

    @torch.no_grad()
    def means(data: torch.Tensor) -> torch.Tensor:
        return filt(data, record=["mean"]).mean.cpu()

    means(y[:, :4])
    return lambda: means(y).numpy()


def lorenz96(problem: Problem, name: str, compiled: bool = True, **system: Any) -> Run:
    """A `noise` takes the place of the inflation."""
    changes = {"inflation": None} if "noise" in system else {}
    filt = standard_filter(name, lorenz96_system(problem.y.shape[-1], **system), **changes)
    return _runner(filt, problem, compiled)


def users_lorenz96(x: torch.Tensor) -> torch.Tensor:
    """The model as a user would write it, with no derivative and no thought of the compiler."""

    def slope(x: torch.Tensor) -> torch.Tensor:
        return (torch.roll(x, -1, -1) - torch.roll(x, 2, -1)) * torch.roll(x, 1, -1) - x + 8

    first = slope(x)
    second = slope(x + 0.025 * first)
    third = slope(x + 0.025 * second)
    return x + 0.05 / 6 * (first + 2 * (second + third) + slope(x + 0.05 * third))


def with_noise(problem: Problem, name: str, compiled: bool = True) -> Run:
    """As the peers without inflation run it: with a Q, and a model that a user wrote."""
    prior = lorenz96_system().prior
    system = rk.System(users_lorenz96, rk.Select(range(40)), PROCESS_NOISE[name], 1.0, prior)
    return _runner(standard_filter(name, system, inflation=None), problem, compiled)


def with_users_model(problem: Problem, name: str) -> Run:
    """`lorenz96`, without the C++ in which the package's own model steps."""
    system = rk.System(users_lorenz96, rk.Select(range(40)), None, 1.0, lorenz96_system().prior)
    return _runner(standard_filter(name, system), problem, compiled=True)


def method(problem: Problem, name: str, compiled: bool) -> Run:
    run = _runner(standard_filter(name, system_for(name)), problem, compiled)
    return run if compiled else torch.inference_mode()(run)


def tracks(problem: Problem, compiled: bool = True) -> Run:
    return _runner(rk.filters.KF(tracks_system()), problem, compiled)


def training(problem: Problem, name: str, backward: bool, compiled: bool) -> Run:
    """One window, forward only or as a whole training step."""
    inflation = rk.Learned(STANDARD[name]["inflation"])
    filt = standard_filter(name, lorenz96_system(), inflation=inflation).to(problem.device)
    y, states = (torch.from_numpy(a).to(problem.device) for a in (problem.y, problem.states))
    window = 10
    with torch.no_grad():
        start = filt(y[:, :-window], record=[]).state
    optimizer = torch.optim.Adam(filt.parameters(), lr=1e-6)
    if compiled:
        filt.compile()

    def run() -> np.ndarray:
        with torch.set_grad_enabled(backward):
            error = (filt(y[:, -window:], state=start).mean - states[:, -window:]).square().mean(-1)
        if backward:
            optimizer.zero_grad()
            error.mean().backward()
            optimizer.step()
        return error.detach().sqrt().cpu().numpy()

    run()
    return run
