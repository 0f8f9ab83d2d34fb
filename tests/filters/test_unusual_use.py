"""Uses that are allowed but easy to get wrong."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, random, system_s
from torch.testing import assert_close

import torchrrkf as rk

Y = [[1, 2], [2, 3], [2, 4]]


@pytest.mark.parametrize("sizes", [[6, 2, 2], [2, 5, 3]])
def test_cholesky_truncation_of_a_state_that_changes_size(sizes):
    dynamics = rk.TimeVarying(rk.Linear(random(b, a)) for a, b in pairwise(sizes))
    system = rk.System(dynamics, rk.Select([0]), 0.1, 1.0, rk.Gaussian(np.zeros(sizes[0]), 1.0))
    y = random(8, 3, 1)
    exact = rk.filters.KF(system)(y).mean
    assert_close(rk.filters.CDRRUKF(system, rank=6)(y).mean, exact, equal_nan=True)
    with pytest.raises(ValueError, match="state of one size"):
        rk.filters.CDRRUKF(system, rank=1)(y)


@pytest.mark.parametrize(("base", "argument"), [(rk.models.Lorenz96, 6), (rk.Linear, np.eye(6))])
def test_a_subclass_that_changes_forward_is_believed(base, argument):
    class Changed(base):
        def forward(self, state):
            return super().forward(state).sin()

    def run(dynamics):
        prior = rk.Gaussian(random(6), 1.0)
        return rk.filters.EKF(rk.System(dynamics, rk.Select([0, 1]), 0.1, 1.0, prior))(Y).mean

    assert_close(run(Changed(argument)), run(Changed(argument).forward))


def test_a_batched_prior_with_shared_inputs():
    def run(mean):
        dynamics = rk.Linear([[1, 0.5], [0, 0.9]], [[0], [1]])
        system = system_s(dynamics=dynamics, prior=rk.Gaussian(mean, 1.0))
        return rk.filters.KF(system)(Y, inputs=[[1], [-2], [5]]).mean

    assert_close(run(random(4, 2))[3], run(random(4, 2)[3]))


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


def test_a_single_experiment_can_be_reset():
    filt = rk.filters.KF(system_s())
    expected = filt(Y).mean
    filt.reset(torch.tensor(True))
    assert_close(filt(Y, resume=True).mean, expected)


def test_surplus_is_refused_not_dropped():
    varying = system_s(observation=rk.TimeVarying([rk.Linear(np.eye(2))] * 3))
    with pytest.raises(ValueError, match="step 0 observes 2 components"):
        rk.filters.KF(varying)(np.ones((3, 3)))
    with pytest.raises(ValueError, match="two records are named"):
        rk.filters.KF(system_s())(Y, record=[lambda s: s.mean, lambda s: s.variance])
    shrinking = system_s(dynamics=rk.models.NumPyModel(lambda x: x[:-1]), process_noise=0.1)
    with pytest.raises(ValueError, match="maps 2 states to 1"):
        rk.filters.EnKF(shrinking, members=3)(Y)


@pytest.mark.parametrize("name", ["EnKF", "ETKF"])
def test_very_many_members_reach_the_exact_answer(name):
    exact, estimate = (
        rk.filters.KF(system_s()).smooth(Y),
        build(name, system_s(), members=50_000).smooth(Y),
    )
    for field in ("mean", "variance", "log_likelihood"):
        assert_close(getattr(estimate, field), getattr(exact, field), rtol=0.02, atol=0.01)


def test_both_routes_to_the_symmetric_transform_agree():
    system, y = chaotic_system("", sensors=[1, 4]), random(3, 2, 2)
    few, full = (build("ETKF", system, members=20, rotate=flag) for flag in (False, True))
    assert_close(few(y[:, :1]).log_likelihood, full(y[:, :1]).log_likelihood)
    assert_close((few.mean, few.factor.mT @ few.factor), (full.mean, full.factor.mT @ full.factor))


def test_random_perturbation_after_the_transform_does_not_depend_on_the_batch():
    y = chaotic_data(experiments=9)
    filt = build("RRTSQRT", chaotic_system(""), 3, inflation=rk.steps.RandomPerturbation())
    for index in (0, 8):
        assert_close(filt(y).mean[index], filt(y[index], experiment_ids=index).mean)


def test_simulation_ignores_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        inside = rk.simulate(system_s(torch.float32), 5).states
    assert_close(inside, rk.simulate(system_s(torch.float32), 5).states)
