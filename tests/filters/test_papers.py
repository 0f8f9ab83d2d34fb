"""Each filter against a dense transcription of its paper, at reduced rank with Q ≠ 0."""

from functools import partial

import numpy as np
import pytest
import torch
from catalogue import build, covariance, options, random, stable_matrix
from oracles import (
    Problem,
    cholesky_root,
    eigen_root,
    kalman_update,
    outer,
    run_dense,
    run_unscented,
)
from scipy.linalg import sqrtm

import torchrrkf as rk
from torchrrkf.systems.draws import Draws, Purpose, experiment_keys

SIZE, RANK = 6, 3
GAMMA = options("SLKF", SIZE, RANK)["injection"].numpy().T
WEIGHT = covariance(SIZE, 9).numpy()
PROJECTOR = GAMMA @ np.linalg.solve(GAMMA.T @ WEIGHT @ GAMMA, GAMMA.T @ WEIGHT)
close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


def assert_matches(filt, problem, expected):
    estimate = filt(problem.y)
    close(estimate.mean, expected[0])
    close(estimate.variance, expected[1])


def leading(P):
    return outer(eigen_root(P, RANK))


def rrsqrt(mean, P, C, R, y):
    mean, P = kalman_update(mean, P, C, R, y)
    return mean, leading(P)


def rrtsqrt(mean, P, C, R, y):
    """(18) to (21); the tied zero eigenvalues are put in order of variance."""
    S = eigen_root(P, np.linalg.matrix_rank(P))
    values, U = np.linalg.eigh((C @ S).T @ np.linalg.solve(R, C @ S))
    seen = values > 1e-10
    observed = (S @ U[:, seen] / np.sqrt(1 + values[seen]))[:, ::-1]
    root = np.hstack([observed, eigen_root(outer(S @ U[:, ~seen]), RANK)])
    return kalman_update(mean, P, C, R, y)[0], outer(root[:, :RANK])


def subspace(mean, P, C, R, y):
    """(50) and (51) of the thesis, with the transposes put right."""
    seen = C @ GAMMA
    phi = np.linalg.inv(seen.T @ np.linalg.solve(R, seen) + GAMMA.T @ np.linalg.solve(P, GAMMA))
    return mean + GAMMA @ phi @ seen.T @ np.linalg.solve(R, y - C @ mean), GAMMA @ phi @ GAMMA.T


def balanced(mean, P, *data):
    bases = rk.reduction.balanced_truncation(stable_matrix(SIZE), RANK)
    X, Y = bases.basis.numpy().T, bases.dual.numpy().T
    return kalman_update(mean, X @ Y.T @ P @ Y @ X.T, *data)


UPDATES = {
    "SVDRRUKF": lambda mean, P, *data: kalman_update(mean, leading(P), *data),
    "SSQRTKF": lambda mean, P, *data: kalman_update(mean, leading(P), *data),
    "CDRRUKF": lambda mean, P, *data: kalman_update(mean, outer(cholesky_root(P, RANK)), *data),
    "RRSQRT": rrsqrt,
    "RRTSQRT": rrtsqrt,
    "SLKF": partial(kalman_update, projector=PROJECTOR),
    "SqrtSLKF": lambda mean, P, *data: kalman_update(mean, leading(P), *data, PROJECTOR),
    "SubspaceKF": subspace,
    "BalancedKF": balanced,
}


@pytest.mark.parametrize("sensors", [2, 8])
@pytest.mark.parametrize("name", UPDATES)
def test_linear_transcription(name, sensors):
    problem = Problem.constant(SIZE, sensors, noise_rank=0 if name == "SSQRTKF" else None)
    extra = {"CDRRUKF": {"order": range(SIZE)}}.get(
        name, {"weight": WEIGHT} if "SLKF" in name else {}
    )
    filt = build(name, problem.system(), RANK, **extra)
    assert_matches(filt, problem, run_dense(problem, UPDATES[name]))


@pytest.mark.parametrize(("alpha", "beta"), [(3.0, 1.0), (0.6, 0.0), (8.0, 0.0), (2.0, 2.0)])
@pytest.mark.parametrize("name", ["UKF", "SVDRRUKF", "CDRRUKF"])
def test_nonlinear_unscented_transcription(name, alpha, beta):
    problem, model = Problem.constant(SIZE), rk.models.Lorenz96(SIZE)
    root = partial(
        eigen_root if name == "SVDRRUKF" else cholesky_root, rank=SIZE if name == "UKF" else RANK
    )
    expected = run_unscented(
        lambda x: model(torch.from_numpy(x)).numpy(), problem, root, alpha, beta
    )
    order = {"order": range(SIZE)} if name == "CDRRUKF" else {}
    filt = build(name, problem.system(dynamics=model), RANK, sigma_scale=alpha, beta=beta, **order)
    assert_matches(filt, problem, expected)


def test_an_indefinite_unscented_covariance_is_a_failure():
    system = rk.System(torch.square, rk.Select([0]), None, 1.0, rk.Gaussian([0.0], 1.0))
    y = [[np.nan], [0.0]]
    assert rk.filters.UKF(system, sigma_scale=0.5, beta=0.0)(y).failed
    assert not rk.filters.UKF(system, sigma_scale=0.5)(y).failed


def centred_draws(purpose, step, shape):
    draws = Draws(experiment_keys(0, torch.tensor(0)), torch.tensor(step))
    values = draws.normal(purpose, shape, torch.float64).numpy()
    return values if purpose is Purpose.MEMBERS else values - values.mean(0)


def transform_update(X, sensors, precision, y):
    """Hunt, Kostelich and Szunyogh (2007), with members as rows."""
    A, count = X - X.mean(0), len(X)
    inner = np.linalg.inv((count - 1) * np.eye(count) + A[:, sensors] * precision @ A[:, sensors].T)
    weights = inner @ A[:, sensors] @ (precision * (y - X.mean(0)[sensors]))
    return X.mean(0) + (weights + sqrtm((count - 1) * inner)) @ A


def gaspari_cohn(r):
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    beyond = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, inner, np.where(r < 2, beyond, 0))


@pytest.mark.parametrize("members", [3, 9])
@pytest.mark.parametrize("name", ["EnKF", "EnSLKF", "ETKF", "LETKF"])
def test_ensemble_transcription(name, members):
    model, sensors, y = rk.models.Lorenz96(SIZE), [0, 2, 3, 5], 3 * random(2, 4).numpy()
    system = rk.System(model, rk.Select(sensors), 0.04, 0.25, rk.Gaussian(random(SIZE), 1.0))
    extra = {
        "EnSLKF": {"weight": WEIGHT},
        "ETKF": {"rotate": False},
        "LETKF": {"coordinates": None},
    }
    filt = build(name, system, RANK, members, **extra.get(name, {}))
    before, after = filt(y, record=["members"]).members
    X = model(before).numpy() + 0.2 * centred_draws(Purpose.PROCESS, 1, (members, SIZE))
    if name == "ETKF":
        X = transform_update(X, sensors, np.full(4, 4.0), y[1])
    elif name == "LETKF":
        apart = np.abs(np.arange(SIZE)[:, None] - sensors)
        tapers = gaspari_cohn(np.minimum(apart, SIZE - apart) / 1.5)
        X = np.stack(
            [transform_update(X, sensors, 4 * t, y[1])[:, i] for i, t in enumerate(tapers)], 1
        )
    else:
        P, C = np.cov(X.T), np.eye(SIZE)[sensors]
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + 0.25 * np.eye(4))
        noisy = y[1] + 0.5 * centred_draws(Purpose.OBSERVATION, 1, (members, 4))
        X = X + (noisy - X @ C.T) @ (PROJECTOR @ gain if name == "EnSLKF" else gain).T
    close(after, X)


def test_subspace_ensemble_transcription():
    problem, model = Problem.constant(SIZE, gaps=False), rk.models.Lorenz96(SIZE)
    filt = build("SubspaceEnKF", problem.system(dynamics=model), RANK, members=4)
    estimate = filt(problem.y[:2], record=["mean", "factor"])
    mean, factor = estimate.mean[0], estimate.factor[0]
    sample = torch.from_numpy(centred_draws(Purpose.MEMBERS, 1, (4, RANK))) @ factor
    X = (model(mean + sample) - model(mean)).numpy() / 2
    expected = subspace(model(mean).numpy(), X.T @ X + problem.Q[0], *problem.observed(1))
    close(estimate.mean[1], expected[0])
    close(estimate.factor[1].mT @ estimate.factor[1], expected[1])


def test_proposition_1_a_covariance_of_low_rank_needs_few_sigma_points():
    factor = random(RANK, SIZE).triu()
    prior = rk.Gaussian(random(SIZE), rk.LowRank(factor))
    system = rk.System(rk.models.Lorenz96(SIZE), rk.Select([0, 1]), None, 1.0, prior)
    y, record = random(2, 2), ["forecast_mean", "mean"]
    full = rk.filters.UKF(system)(y, record=record)
    thin = rk.filters.CDRRUKF(system, rank=RANK, order=range(SIZE))(y, record=record)
    close(thin.forecast_mean, full.forecast_mean)
    close(thin.mean, full.mean)


@pytest.mark.parametrize("order", [[0, 1, 2], [4, 1, 5]])
def test_lemma_5_the_leading_rows_of_the_covariance_are_kept(order):
    problem = Problem.constant(SIZE)
    filt = rk.filters.CDRRUKF(problem.system(), rank=RANK, order=order)
    filt(np.full((1, 3), np.nan))
    close((filt.factor.mT @ filt.factor)[order], problem.P[order])


@pytest.mark.parametrize("exact_steps", [1, 2, 3])
def test_propositions_2_and_3_the_observability_basis_gives_the_first_gains(exact_steps):
    problem = Problem.constant(size=9, sensors=2, gaps=False)
    full = rk.filters.KF(problem.system())(problem.y).mean
    thin = rk.filters.CDRRUKF(problem.system(), rank=2 * exact_steps)(problem.y).mean
    close(thin[:exact_steps], full[:exact_steps])
    assert not torch.allclose(thin[exact_steps], full[exact_steps])


def test_theorem_5_1_the_transform_is_optimal_when_everything_is_observed():
    problem = Problem.constant(SIZE, SIZE, gaps=False)
    problem.C = problem.R = [np.eye(SIZE)] * 6
    assert_matches(build("RRTSQRT", problem.system(), RANK), problem, run_dense(problem, rrsqrt))


def advection(noise=None):
    sources = rk.Diagonal([float(cell % 10 == 9) for cell in range(100)])
    prior = rk.Gaussian(np.zeros(100), 0.1)
    return rk.System(rk.models.Advection(100), rk.Select([49, 50]), noise or sources, 0.1, prior)


@pytest.mark.parametrize(("noise", "expected"), [(None, 4.56916), (1.0, 4.585)])
def test_advection_at_rank_5_has_the_known_steady_error(noise, expected):
    """The true covariance, pushed through the filter's gains."""
    filt = rk.filters.CDRRUKF(advection(noise), rank=5)
    assert filt.forecast_truncation.order.tolist() == [49, 50, 48, 47, 46]
    state = filt(np.zeros((300, 2)), record=[]).state
    gain = filt(np.eye(2)[:, None], state=state).mean[:, 0].numpy().T
    keep, P = np.eye(100) - gain @ np.eye(100)[[49, 50]], np.zeros((100, 100))
    for _ in range(1500):
        P = np.roll(P, 1, (0, 1)) + np.diag(np.arange(100) % 10 == 9)
        P = keep @ P @ keep.T + 0.1 * gain @ gain.T
    assert np.diag(P).mean() == pytest.approx(expected, abs=1e-3 if noise else 1e-5)
