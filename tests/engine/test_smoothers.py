"""The smoothers against their dense forms."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from catalogue import CONFINED, EXACT, build, chaotic_data, chaotic_system, random
from oracles import Problem, kalman_update, outer
from torch.testing import assert_close

import torchrrkf as rk

close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


def test_a_lag_looks_that_far_ahead():
    filt, y = build("EnKF", chaotic_system(""), inflation=1.1), chaotic_data()
    assert_close(filt.smooth(y, lag=0).mean, filt(y).mean)
    assert_close(filt.smooth(y, lag=2).mean[:, 1], filt.smooth(y[:, :4]).mean[:, 1])


@pytest.mark.parametrize("name", ["SVDRRUKF", "SubspaceKF"])
def test_the_low_rank_smoother_equals_its_dense_form(name):
    problem = Problem.constant()
    filt, A = build(name, problem.system(), 3), problem.A[0]
    record = ["mean", "variance", "factor"]
    filtered, smoothed = filt(problem.y, record=record), filt.smooth(problem.y, record=record)
    mean, P = filtered.mean[-1].numpy(), outer(filtered.factor[-1].numpy().T)
    for k in reversed(range(5)):
        analysis = outer(filtered.factor[k].numpy().T)
        forecast = A @ analysis @ A.T + problem.Q[k]
        basis = filtered.factor[k + 1].numpy().T
        kept = basis @ np.linalg.solve(basis.T @ np.linalg.solve(forecast, basis), basis.T)
        gain = analysis @ A.T @ np.linalg.inv(forecast)
        mean = filtered.mean[k].numpy() + gain @ (mean - A @ filtered.mean[k].numpy())
        P = analysis + gain @ (P - kept) @ gain.T
        close(smoothed.mean[k], mean)
        close(smoothed.variance[k], np.diag(P))


def dense_smoother_with_added_noise(problem, multipliers):
    """The textbook smoother, on a filter whose inflation is a second kind of process noise."""
    mean, P, A, steps = problem.mean, problem.P, problem.A[0], []
    for k in range(len(problem.y)):
        forecast = (A @ mean, A @ P @ A.T + problem.Q[0]) if k else (mean, P)
        mean, analysed = kalman_update(*forecast, *problem.observed(k))
        P = (
            analysed * np.outer(multipliers, multipliers)
            if len(problem.observed(k)[2])
            else analysed
        )
        steps.append((*forecast, mean, analysed, P))
    history = [(mean, P)]
    for later, earlier in pairwise(reversed(steps)):
        gain = later[3] @ np.linalg.inv(later[4])
        mean, P = later[2] + gain @ (mean - later[2]), later[3] + gain @ (P - later[4]) @ gain.T
        gain = earlier[4] @ A.T @ np.linalg.inv(later[1])
        mean, P = earlier[2] + gain @ (mean - later[0]), earlier[4] + gain @ (P - later[1]) @ gain.T
        history.append((mean, P))
    return np.array([(mean, np.diag(P)) for mean, P in reversed(history)]).swapaxes(0, 1)


@pytest.mark.parametrize("multipliers", [[1.3] * 3, [1.3, 1.35, 1.4]])
@pytest.mark.parametrize("name", [name for name in EXACT if name not in CONFINED])
@pytest.mark.usefixtures("both_loops")
def test_inflation_is_added_noise(name, multipliers):
    problem = Problem.constant(size=3, sensors=2, noise_rank=0 if name == "SSQRTKF" else None)
    if name == "SSQRTKF":  # Without noise the states become too correlated for unequal multipliers.
        multipliers = multipliers[:1] * 3
    estimate = build(name, problem.system(), inflation=rk.PerState(multipliers)).smooth(problem.y)
    mean, variance = dense_smoother_with_added_noise(problem, multipliers)
    close(estimate.mean, mean, atol=1e-8)
    close(estimate.variance, variance, atol=1e-8)


@pytest.mark.parametrize("name", ["ETKF", "LETKF"])
def test_inflation_is_added_noise_to_an_ensemble(name):
    problem = Problem.constant(size=3, sensors=2, noise_rank=0)
    problem.C, problem.R = [np.eye(3)[:2]] * 6, [np.eye(2)] * 6
    problem.y[0] = np.nan  # So that the first ensemble is the prior's sample.
    system = problem.system(observation=rk.Select([0, 1]), observation_noise=1.0)
    filt = build(name, system, half_width=1e7, inflation=1.3)
    problem.P = outer(filt(problem.y[:1]).state.factor.numpy().T)
    estimate = filt.smooth(problem.y, record=["mean", "variance", "members"])
    mean, variance = dense_smoother_with_added_noise(problem, [1.3] * 3)
    close(estimate.mean, mean, atol=1e-8)
    close(estimate.variance, variance, atol=1e-8)
    close(estimate.members.var(-2), variance, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "options", "lag"),
    [
        ("EKF", {"inflation": 1.06}, None),
        ("SVDRRUKF", {"rank": 20, "inflation": 1.03}, None),
        ("ETKF", {"members": 24, "inflation": 1.04}, 30),
        ("LETKF", {"members": 10, "inflation": 1.04, "localization": rk.GaspariCohn(7.3)}, 30),
    ],
)
def test_the_smoothed_interval_covers_the_truth_under_inflation(name, options, lag):
    prior = rk.Gaussian(torch.eye(40).double()[0], 1e-3)
    system = rk.System(rk.models.Lorenz96(40), rk.Select(range(40)), None, 1.0, prior)
    truth, filt = rk.simulate(system, 200, 2), getattr(rk.filters, name)(system, **options)
    filtered, smoothed = filt(truth.observations), filt.smooth(truth.observations, lag=lag)
    before, after = ((each.mean - truth.states)[:, 80:170] for each in (filtered, smoothed))
    covered = (after.abs() < 1.645 * smoothed.variance[:, 80:170].sqrt()).double().mean()
    assert covered >= 0.8 and after.std() < 0.8 * before.std()


@pytest.mark.parametrize("size", [2, 5])
def test_the_unscented_smoother_with_a_negative_central_weight(size):
    """Against Särkkä (2008), whose central weight is 1 − n / α."""

    def f(x):
        return 0.8 * x + 0.3 * (x + 0.5 * x.roll(1, -1)).sin()

    problem = Problem.constant(size=size, sensors=2)
    filt = rk.filters.UKF(problem.system(dynamics=f), beta=0)
    filtered, smoothed = filt(problem.y, record=["mean", "factor"]), filt.smooth(problem.y)
    mean, P = filtered.mean[-1].numpy(), outer(filtered.factor[-1].numpy().T)
    weights = np.array([1 - size / 3] + [1 / 6] * 2 * size)
    for k in reversed(range(5)):
        centre, analysis = filtered.mean[k].numpy(), outer(filtered.factor[k].numpy().T)
        root = np.linalg.cholesky(3 * analysis).T
        offsets = np.vstack([0 * centre, root, -root])
        images = f(torch.from_numpy(centre + offsets)).numpy()
        spread = images - weights @ images
        forecast = spread.T * weights @ spread + problem.Q[k]
        gain = offsets.T * weights @ spread @ np.linalg.inv(forecast)
        mean, P = (
            centre + gain @ (mean - weights @ images),
            analysis + gain @ (P - forecast) @ gain.T,
        )
        close(smoothed.mean[k], mean)
        close(smoothed.variance[k], np.diag(P))


@pytest.mark.parametrize("name", ["SVDRRUKF", "CDRRUKF"])
def test_a_large_diagonal_noise_is_smoothed_as_its_rows_are(name):
    y, A = random(4, 2), rk.models.Advection(520)
    prior = rk.Gaussian(torch.zeros(520).double(), rk.LowRank(random(3, 520)))
    diagonal, rows = (
        build(name, rk.System(A, rk.Select([5, 9]), noise, 1.0, prior), 3).smooth(y)
        for noise in (0.25, rk.LowRank(0.5 * torch.eye(520).double()))
    )
    close(diagonal.mean, rows.mean)
    close(diagonal.variance, rows.variance)


@pytest.mark.parametrize(("lag", "inflation"), [(0, None), (2, None), (2, 1.1), (None, 1.1)])
@pytest.mark.parametrize("name", ["ETKF", "DEnKF", "EAKF", "LETKF"])
def test_rotation_leaves_the_covariance_of_smoothed_members_across_time(name, lag, inflation):
    system = rk.System(
        lambda x: 0.9 * x, rk.Select([0, 2]), None, 1.0, rk.Gaussian(np.zeros(3), 1.0)
    )
    filters = [build(name, system, rotate=k, inflation=inflation) for k in (False, True)]
    plain, rotated = (f.smooth(random(6, 2), lag=lag, record="members").members for f in filters)
    assert not torch.allclose(plain, rotated)
    assert_close(*(each.permute(0, 2, 1).flatten(0, 1).cov() for each in (plain, rotated)))
    assert_close(rotated[-1], filters[1](random(6, 2), record="members").members[-1])
