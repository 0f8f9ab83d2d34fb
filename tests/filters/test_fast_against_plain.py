"""The fast path against plain PyTorch, on seeded random combinations of features.

The fast run takes the C++ kernels and the linear loop, and may be resumed. The plain one takes
neither, and in half of the cases goes the way of a GPU. TORCHRRKF_TEST_CASES asks for more cases.
"""

import os
from random import Random
from types import SimpleNamespace

import pytest
import torch
from catalogue import ALL, BASELINES, NO_SMOOTHER, RANDOM, STATIC, build, random, stable_matrix

import torchrrkf as rk
from torchrrkf import steps
from torchrrkf.linalg import native

pytestmark = [
    pytest.mark.skipif(native.library() is None, reason="no C++ compiler"),
    pytest.mark.filterwarnings("ignore::torchrrkf.warnings.TorchrrkfWarning"),
]

# The filters with the most fast paths come more often.
NAMES = [name for name in ALL if name not in BASELINES] + ["KF", "EKF", "LETKF"] * 3
COUNT, STEPS = int(os.environ.get("TORCHRRKF_TEST_CASES", 4 * len(NAMES))), 4
INFLATIONS = {
    None: lambda: None,
    "constant": lambda: 1.05,
    "adaptive": lambda: steps.AdaptiveInflation(0.3),
    "by state": lambda: steps.AdaptiveStateInflation(0.2),
    "RTPS": lambda: [steps.RelaxToPriorSpread(0.5), 1.02],
}


def features(seed):
    choice, name = Random(seed).choice, NAMES[seed % len(NAMES)]

    def one_in(count):
        return choice(range(count)) == 0

    localized = name == "LETKF" or (name in ("EnKF", "DEnKF", "EAKF") and one_in(2))
    ensemble = name in RANDOM and name != "SubspaceEnKF"
    return SimpleNamespace(
        name=name,
        size=choice([5, 8, 13]),
        members=choice([4, 7, 20, 140]),
        batch=choice([(), (), (2,), (9,), (2, 3)]),
        dtype=choice([torch.float64, torch.float64, torch.float32]),
        linear=name in ("KF", "BalancedKF") or one_in(2),
        localized=localized,
        stride=choice([1, 2]) if name == "LETKF" else 1,
        gaps=choice([0, 0.3]),
        precise=name != "ParticleFilter" and one_in(4),
        angles=name != "BalancedKF" and one_in(5),
        bounds=one_in(5),
        gate=one_in(6),
        inflation=choice([None, "constant"] if name in STATIC else [None, "constant", *INFLATIONS]),
        smooths=name not in NO_SMOOTHER and one_in(3),
        lag=choice([None, 1]) if ensemble else None,
        cut=choice([0, 1, 3]),
        remote=one_in(2),
    )


def filter_of(case):
    size, sensors = case.size, range(0, case.size, 2)
    noise = torch.full((len(sensors),), 0.5, dtype=torch.float64)
    if case.precise:
        noise[1] = torch.finfo(case.dtype).eps ** 0.7
    system = rk.System(
        rk.Linear(stable_matrix(size)) if case.linear else rk.models.Lorenz96(size),
        rk.Select(sensors),
        None if case.name == "SSQRTKF" else 0.05,
        rk.Diagonal(noise),
        rk.Gaussian(random(size).to(case.dtype), rk.Diagonal(0.3 + random(size).abs() / 9)),
        angles=rk.Angles([0], [0]) if case.angles else None,
    )
    options = {"inflation": INFLATIONS[case.inflation](), "gate": 2.0 if case.gate else None}
    if case.bounds:
        options["constraint"] = rk.Bounds(low=-1.5)
    if case.localized:
        options |= {"localization": rk.GaspariCohn(2.0), "coordinates": rk.Coordinates(range(size))}
    if case.stride > 1:
        options["stride"] = case.stride
    if case.members > 20 and case.name in ("ETKF", "DEnKF", "EnKFN", "EAKF", "IEnKS"):
        options["rotate"] = False
    return build(case.name, system, members=case.members, **options)


def run(case, y, cut):
    filt = filter_of(case)
    if case.smooths or not cut:
        found = filt.smooth(y, lag=case.lag) if case.smooths else filt(y)
        return found.mean, found.variance, found.log_likelihood
    first, later = filt(y[..., :cut, :]), filter_of(case)
    later.load_state_dict(filt.state_dict())
    rest = later(y[..., cut:, :], resume=True)
    mean, variance = (torch.cat([first.records[k], rest.records[k]], -2) for k in first.records)
    return mean, variance, first.log_likelihood + rest.log_likelihood


@pytest.mark.parametrize("seed", range(COUNT))
def test_the_fast_path_gives_the_plain_result(seed, monkeypatch):
    case = features(seed)
    shape = (*case.batch, STEPS, (case.size + 1) // 2)
    y = 0.5 * random(*shape, seed=seed) + random(case.size)[::2]
    y[torch.special.ndtr(random(*shape, seed=2**20 + seed)) < case.gaps] = torch.nan
    fast = run(case, y, case.cut)
    monkeypatch.setattr(native, "library", lambda *_: None)
    monkeypatch.setenv("TORCHRRKF_NATIVE", "0" if case.remote else "1")
    plains = run(case, y, 0)
    tolerance = torch.finfo(case.dtype).eps ** 0.4
    for found, plain in zip(fast, plains, strict=True):
        assert found.dtype == case.dtype and plain.isfinite().all(), case
        assert ((found - plain).abs() / (1 + plain.abs())).max() < tolerance, case
