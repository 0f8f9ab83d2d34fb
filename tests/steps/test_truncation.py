"""What each truncation keeps."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from catalogue import random
from oracles import eigen_root, outer
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.linalg import checks
from torchrrkf.steps.belief import Belief
from torchrrkf.systems.roots import DiagonalRoot

close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", ["isotropic", "diagonal", "scaled"])
def test_leading_eigenvectors_with_a_large_diagonal_noise(kind):
    size, y = 600, np.full((2, 1), np.nan)
    factor, scale = random(4, size) / 15, 1 + random(size).abs() * (kind == "scaled")
    variances = 0.3 + random(size, seed=1).square() * (kind == "diagonal") / 4
    noise = rk.Diagonal(variances) if kind == "diagonal" else 0.3
    prior = rk.Gaussian(np.zeros(size), rk.LowRank(factor))
    system = rk.System(lambda x: x, rk.Select([0]), noise, 1.0, prior)
    filt = rk.filters.SVDRRUKF(system, rank=4, scale=scale if kind == "scaled" else None)
    filt(y)
    units = torch.outer(scale, scale).numpy()
    expected = outer(eigen_root((factor.mT @ factor + variances.diag()).numpy() / units, 4)) * units
    np.testing.assert_allclose(filt.factor.mT @ filt.factor, expected, atol=1e-6)


@pytest.mark.parametrize("sizes", [[6, 2, 2], [2, 5, 3]])
def test_cholesky_truncation_of_a_state_that_changes_size(sizes):
    dynamics = rk.TimeVarying(rk.Linear(random(b, a)) for a, b in pairwise(sizes))
    system = rk.System(dynamics, rk.Select([0]), 0.1, 1.0, rk.Gaussian(np.zeros(sizes[0]), 1.0))
    y = random(8, 3, 1)
    exact = rk.filters.KF(system)(y).mean
    assert_close(rk.filters.CDRRUKF(system, rank=6)(y).mean, exact, equal_nan=True)
    with pytest.raises(ValueError, match="state of one size"):
        rk.filters.CDRRUKF(system, rank=1)(y)


def first_variance(covariance, size):
    system = rk.System(
        torch.sin, rk.Select([0]), None, 1.0, rk.Gaussian(np.zeros(size), covariance)
    )
    return rk.filters.RRSQRT(system, rank=3)([[np.nan]]).variance[0]


def test_a_multiple_of_the_identity_starts_from_the_frame_however_it_is_written():
    expected = first_variance(0.5, 10)
    assert expected.min() > 0 and expected.sum().item() == pytest.approx(5)
    assert_close(first_variance(rk.Dense(0.5 * np.eye(10)), 10), expected)
    assert_close(first_variance(rk.Diagonal([0.5] * 10), 10), expected)


@pytest.mark.parametrize("size", [100, 1000])
def test_a_diagonal_prior_keeps_its_dominant_entries(size):
    variances = torch.full((size,), 1e-8, dtype=torch.float64)
    variances[[7, 1, 50]] = torch.tensor([4.0, 2, 1]).double()
    assert_close(first_variance(rk.Diagonal(variances), size), variances)


def noisy_case(kind, size):
    """Rows of two experiments, and the noise's standard deviations."""
    rows, std = random(2, 6, size) / size**0.5, (0.02 + random(size, seed=1).square() / 50).sqrt()
    if kind == "buried":  # The kept variances lie among those of the noise.
        rows = rows / 10
    elif kind == "thin":
        rows[:, 1:] = 0
    elif kind == "wide":
        rows[:, 0] *= 1e4
    elif kind == "scalar":
        std = std[:1]
    return rows, std


@pytest.mark.parametrize("kind", ["scalar", "clear", "buried", "thin", "wide"])
@pytest.mark.parametrize(("size", "remote"), [(20, False), (200, False), (520, True)])
def test_eigenvectors_with_a_diagonal_noise_are_exact(kind, size, remote, monkeypatch):
    monkeypatch.setattr(checks, "is_remote", lambda _: remote)
    rows, std = noisy_case(kind, size)
    belief = Belief(rows[:, 0], rows).carrying(probe=torch.eye(6).double().expand(2, -1, -1))
    found = rk.steps.Eigen(3)(belief, DiagonalRoot(std))
    whole = torch.cat([rows[0], std.expand(size).diag()])
    left, values, right = torch.linalg.svd(whole, full_matrices=False)
    kept, factor = values[:3, None] * right[:3], found.factor[0]
    tolerance = (1e-7 if remote else 1e-10) * values[0] ** (2 if remote else 1)
    assert_close(factor.mT @ factor, kept.mT @ kept, rtol=1e-9, atol=float(tolerance))
    cross = found.augmented.probe[0].mT @ factor
    assert_close(cross, left[:6, :3] @ kept, rtol=1e-9, atol=float(tolerance))


@pytest.mark.parametrize("kind", ["scalar", "clear"])
def test_nan_stays_in_its_experiment_with_a_large_noise(kind):
    rows, std = noisy_case(kind, 200)
    alone = rk.steps.Eigen(3)(Belief(rows[0, 0], rows[0]), DiagonalRoot(std)).factor
    rows[1, 0, 0] = torch.nan
    found = rk.steps.Eigen(3)(Belief(rows[:, 0], rows), DiagonalRoot(std)).factor
    assert_close(found[0].mT @ found[0], alone.mT @ alone, rtol=1e-9, atol=1e-11)
    assert found[1].isnan().any()


@pytest.mark.parametrize("weights", [[1.0, 2], [1.0, 2, 1e-9], [1.0, 2, 3, 4, 5, 6, 7, 8]])
def test_modes_from_one_eigenproblem_are_those_from_two(weights, monkeypatch):
    sensors = rk.Linear(np.diag(weights) @ random(len(weights), 8).numpy())
    prior = rk.Gaussian(np.zeros(8), rk.LowRank(random(4, 8)))
    system = rk.System(rk.Linear(random(8, 8) / 3), sensors, rk.LowRank(random(2, 8)), 1.0, prior)
    filt, y = rk.filters.RRTSQRT(system, rank=4), random(5, len(weights))
    expected = filt(y).records
    monkeypatch.setattr(checks, "is_remote", lambda _: True)
    assert_close(filt(y).records, expected, rtol=1e-8, atol=1e-8)
