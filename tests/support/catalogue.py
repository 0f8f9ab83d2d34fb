"""Every filter, and the systems on which the contract suite runs them."""

import warnings
from functools import cache

import numpy as np
import torch

import torchrrkf as rk

ENSEMBLES = ["EnKF", "ETKF", "LETKF", "EnSLKF", "DEnKF", "EnKFN", "EAKF"]
RANDOM = [*ENSEMBLES, "SubspaceEnKF", "ParticleFilter", "IEnKS"]
BASELINES = ["FreeRun", "DirectSubstitution"]
CONFINED = ["SLKF", "SqrtSLKF", "EnSLKF"]
STATIC = ["Var3D", "Var4D"]  # Their covariance is the background's, and follows no data.
WINDOWED = ["IEnKS", *STATIC]
NO_SMOOTHER = [*CONFINED, *WINDOWED, "ParticleFilter"]
PERTURBED = ["EnKF", "EnSLKF"]
SIGMA_POINTS = ["UKF", "SVDRRUKF", "CDRRUKF"]
ALL = [
    name
    for name in rk.filters.__all__
    if name != "Filter" and issubclass(getattr(rk.filters, name), rk.filters.Filter)
]
LEARNED = ["Corrected"]  # Not a class, and not meant to converge: a network with random weights.
EXACT = [name for name in ALL if name not in RANDOM + BASELINES + STATIC]


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).standard_normal(shape))


def options(name, size, rank=None, members=5, half_width=1.5):
    """The keywords of a filter, at full rank unless one is given."""
    basis = torch.eye(size).double() if rank is None else random(rank, size, seed=7)
    rank = {"rank": rank or size}
    if name == "BalancedKF":
        return {"mean_operator": stable_matrix(size), **rank}
    return {
        **dict.fromkeys(["KF", "EKF", "UKF", *BASELINES], {}),  # noqa: RUF024
        **dict.fromkeys(["SVDRRUKF", "CDRRUKF", "RRSQRT", "RRTSQRT", "SSQRTKF"], rank),
        "SLKF": {"injection": basis},
        "SqrtSLKF": {"injection": basis, **rank},
        "EnKF": {"members": members},
        **{
            each: {"members": members, "rotate": (members or 0) < 50}
            for each in ("ETKF", "DEnKF", "EnKFN", "EAKF")
        },
        "EnSLKF": {"members": members, "injection": basis},
        "LETKF": {
            "members": members,
            "localization": rk.GaspariCohn(half_width),
            "coordinates": rk.Coordinates(range(size)),
        },
        "ParticleFilter": {"members": members, "jitter": 0.5 * ((members or 0) < 50)},
        # The contract holds after any number of iterations.
        "IEnKS": {"members": members, "rotate": (members or 0) < 50, "lag": 2, "iterations": 3},
        "Var3D": {"background": 0.3},
        "Var4D": {"background": 0.3, "lag": 2, "iterations": 3},
        "SubspaceKF": {"basis": basis},
        "SubspaceEnKF": {"basis": basis, "members": members},
    }[name]


def disturbed(analysis, unit=1.0, **options):
    """A learned analysis, with weights as after some training."""
    corrected = rk.steps.Corrected(analysis, 4 * unit, neighbours=3, hidden=3, **options)
    generator = torch.Generator().manual_seed(0)
    for weights in corrected.network.parameters():
        weights.data += 0.3 * torch.randn(weights.shape, generator=generator, dtype=torch.float64)
    return corrected


def build(name, system, rank=None, members=5, half_width=1.5, **extra):
    if name in LEARNED:
        local = rk.steps.Local(rk.GaspariCohn(half_width), rk.Coordinates(range(system.size)))
        parts = {"propagation": rk.steps.Members(members), "analysis": disturbed(local)}
        return rk.filters.Filter(system, **parts, **extra)
    extra = {} if name in BASELINES else extra
    keywords = options(name, system.size, rank, members, half_width)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Var4D takes the model to be perfect")
        return getattr(rk.filters, name)(system, **{**keywords, **extra})


def stable_matrix(size):
    matrix = random(size, size, seed=3)
    return 0.95 * matrix / torch.linalg.eigvals(matrix).abs().max()


def covariance(size, seed):
    factor = random(size + 2, size, seed=seed)
    return factor.mT @ factor / size


def chaotic_system(name, size=6, sensors=(0, 2, 3, 5), forcing=8.0, q=0.05, r=0.5, prior=0.3):
    return rk.System(
        rk.models.Lorenz96(size, forcing=forcing),
        rk.Select(sensors),
        None if name == "SSQRTKF" else q,
        r,
        rk.Gaussian(2 + 3 * random(size), prior),
    )


@cache
def _simulated(experiments, steps):
    return rk.simulate(chaotic_system(""), steps, experiments, seed=1).observations


def chaotic_data(experiments=3, steps=6):
    """Observations with single gaps, and one step at which the first experiment sees nothing."""
    y = _simulated(experiments, steps).clone()
    y[0, 2], y[-1, 1, 2], y[-1, 0, 0] = torch.nan, torch.nan, torch.nan
    return y


def system_s(dtype=torch.float64, **changes):
    """Nothing in it is symmetric or diagonal, so a wrong transpose shows."""
    parts = {
        "dynamics": rk.Linear([[1, 0.5], [0, 0.9]]),
        "observation": rk.Linear([[1, 0], [1, 2]]),
        "process_noise": rk.Diagonal([0.1, 0.2]),
        "observation_noise": rk.Dense([[1, 0.3], [0.3, 0.5]]),
        "prior": rk.Gaussian(torch.tensor([0, 1], dtype=dtype), 1.0),
    }
    return rk.System(**{**parts, **changes})
