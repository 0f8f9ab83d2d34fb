"""Inputs that have broken other filter libraries."""

from functools import partial

import numpy as np
import pytest
import torch
from catalogue import ALL, CONFINED, EXACT, build, random, system_s
from oracles import kalman_update
from statsmodels.datasets import nile

import torchrrkf as rk

Y = [[1, 2], [2, 3], [2, 4]]
NAN = float("nan")
close = partial(np.testing.assert_allclose, rtol=0, atol=1e-6)
NOISY = [name for name in EXACT if name != "SSQRTKF"]
SINGULAR = [name for name in EXACT if name != "SubspaceKF"]


def assert_first_smoothed(name, filt, y, expected, **keywords):
    if name not in CONFINED:
        close(filt.smooth(y, **keywords).mean[0], expected)


@pytest.mark.parametrize(
    ("last", "mean", "variance", "likelihood"),
    [
        ([2, 4], [1.756990, 0.964805], [0.243869, 0.094841], -8.618769),
        ([NAN, 4], [1.739784, 0.978275], [0.300477, 0.129533], -7.621376),
        ([NAN, NAN], [1.577145, 0.654537], [0.339581, 0.284472], -6.060999),
    ],
)
@pytest.mark.parametrize("name", NOISY)
@pytest.mark.usefixtures("both_loops")
def test_system_s(name, last, mean, variance, likelihood):
    estimate = build(name, system_s())([*Y[:2], last])
    close(estimate.mean[-1], mean)
    close(estimate.variance[-1], variance)
    close(estimate.log_likelihood, likelihood)


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.usefixtures("both_loops")
def test_inputs_and_smoothing(name):
    assert_first_smoothed(name, build(name, system_s()), Y, [0.806524, 0.727306])
    filt = build(name, system_s(dynamics=rk.Linear([[1, 0.5], [0, 0.9]], [[0], [1]])))
    inputs = [[1], [-2], [5]]
    close(filt(Y, inputs=inputs).mean[-1], [2.028470, 0.424067])
    filt(Y[:2], inputs=inputs[:2])
    close(filt(Y[2:], inputs=inputs[2:], resume=True).mean[-1], [2.028470, 0.424067])
    assert_first_smoothed(name, filt, Y, [0.738853, 0.618196], inputs=inputs)


@pytest.mark.parametrize("wrap", [rk.Diagonal, lambda v: rk.Dense(np.diag(v))])
@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.usefixtures("both_loops")
def test_singular_prior_and_no_process_noise(name, wrap):
    filt = build(name, system_s(process_noise=None, prior=rk.Gaussian([0, 1], wrap([0, 1]))))
    estimate = filt(Y)
    close(estimate.mean[-1], [1.156547, 0.986108])
    close(estimate.variance[-1], [0.025127, 0.018267])
    assert_first_smoothed(name, filt, Y, [0, 1.217418])


@pytest.mark.parametrize("name", ["UKF", "SVDRRUKF", "CDRRUKF"])
def test_the_unscented_gain_sees_the_process_noise(name):
    system = rk.System(lambda x: x, lambda x: x, 10, 1, rk.Gaussian([0], 1))
    close(build(name, system)([[1], [2], [3]]).mean[:, 0], [0.5, 1.869565, 2.905109])


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.usefixtures("both_loops")
def test_nile(name):
    flows = nile.load().data["volume"].to_numpy()[:, None]
    filt = build(
        name, rk.System(rk.Linear([[1]]), rk.Select([0]), 1469.1, 15099, rk.Gaussian([0], 1e7))
    )
    estimate = filt(flows)
    close(estimate.log_likelihood, -641.585578)
    close([estimate.mean[-1, 0], estimate.variance[-1, 0]], [798.370293, 4032.157942])
    assert_first_smoothed(name, filt, flows, [1111.220258])


@pytest.mark.parametrize("name", [*SINGULAR, "ETKF"])
def test_a_nearly_perfect_sensor(name):
    prior = rk.Gaussian([0, 0], 1e4)
    system = rk.System(rk.Linear([[1, 1], [0, 1]]), rk.Linear([[1, 0]]), None, 1e-12, prior)
    n = 1000 if name in ("KF", "EKF", "UKF", "RRSQRT") else 100  # The start is the hard part.
    estimate = build(name, system)(3 + 0.5 * np.arange(float(n))[:, None])
    of_a_fitted_line = 1e-12 * np.array([(4 * n - 2) / (n * (n + 1)), 12 / (n * (n**2 - 1))])
    np.testing.assert_allclose(estimate.variance[-1], of_a_fitted_line, rtol=0.01)
    close(estimate.mean[-1], [3 + 0.5 * (n - 1), 0.5])


def test_single_precision_stays_close_over_a_long_run():
    A, C, R = np.array([[[1, 0.5], [0, 0.9]], [[1, 0], [1, 2]], [[1, 0.3], [0.3, 0.5]]])
    Q, generator = np.diag([0.1, 0.2]), np.random.default_rng(0)
    noises = (generator.multivariate_normal([0, 0], noise, 10_000) for noise in (Q, R))
    state, mean, P, y, double = generator.normal([0, 1]), np.array([0, 1]), np.eye(2), [], []
    for w, v in zip(*noises, strict=True):
        y.append(C @ state + v)
        mean, P = kalman_update(mean, P, C, R, y[-1])
        double.append(mean)
        state, mean, P = A @ state + w, A @ mean, A @ P @ A.T + Q
    close(rk.filters.KF(system_s(torch.float32))(np.array(y)).mean, double, atol=1e-3)


def test_the_callers_arrays_are_left_alone():
    y, matrix = np.array([[1, 2], [NAN, 3.0]]), np.array([[1, 0.5], [0, 0.9]])
    tensor = torch.tensor(y)
    filt = rk.filters.KF(system_s(dynamics=rk.Linear(matrix)))
    assert torch.equal(filt(y).mean, filt(tensor).mean)
    assert np.isnan(y[1, 0]) and tensor[1, 0].isnan() and matrix[1, 1] == 0.9
    assert filt.system.dynamics.matrix.value[1, 1].item() == 0.9  # Not by way of float32.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.filters.KF(system_s())(np.ones((3, 3))), r"\(3, 3\).*\(3, 2\)"),
        (lambda: rk.filters.KF(system_s())([1, 2]), "y has shape"),
        (lambda: rk.filters.KF(system_s())([[1, np.inf]]), "y holds an infinite"),
        (lambda: rk.filters.KF(system_s())(Y, resume=True), "no earlier run"),
        (lambda: rk.filters.KF(system_s())(Y, inputs=[[1]] * 3), "no model has a B"),
        (lambda: rk.filters.KF(system_s())(Y, record=["man"]), "cannot record 'man'"),
        (lambda: system_s(process_noise=-1), "process_noise must be zero or positive"),
        (lambda: system_s(process_noise=rk.Diagonal([1, -1])), "process_noise"),
        (lambda: system_s(process_noise=rk.Diagonal([1, 1, 1])), "process_noise has size 3"),
        (lambda: system_s(process_noise=rk.Dense([[1, 0.5], [0, 1]])), "process_noise is not symm"),
        (lambda: system_s(process_noise=rk.Dense([[1, 2], [2, 1]])), "process_noise is not posit"),
        (lambda: system_s(observation_noise=None), "for exact sensors, give 0"),
        (lambda: system_s(angles=rk.Angles([2])), "angles.states holds index 2"),
        (lambda: system_s(angles=rk.Angles([], [2])), "angles.observations holds index 2"),
        (lambda: rk.Angles([0], period=0), "period must be a positive"),
        (lambda: rk.Bounds(rk.PerState([0, 2]), 1), r"low \(2\) is above high \(1\)"),
        (lambda: rk.Bounds(NAN), "low must be a number or ±inf"),
        (lambda: system_s(prior=rk.Gaussian([0, NAN], 1)), "prior mean must be finite"),
        (lambda: system_s(prior=rk.Gaussian([0, 0], NAN)), "prior covariance must be finite"),
        (lambda: system_s(observation=rk.Select([0, 2])), "observation selects index 2"),
        (lambda: system_s(dynamics=rk.models.Lorenz96(8)), "dynamics takes 8 states"),
        (lambda: system_s(dynamics=np.eye(2)), "wrap a matrix in Linear"),
        (lambda: rk.filters.RRSQRT(system_s(), rank=0), "rank must be at least 1"),
        (lambda: rk.filters.CDRRUKF(system_s(), rank=1, order=[2]), "order holds index 2"),
        (lambda: rk.filters.ETKF(system_s(), members=1), "members must be at least 2"),
        (lambda: rk.filters.KF(system_s(), inflation=0), "inflation must be positive"),
        (
            lambda: rk.filters.KF(system_s(), inflation=torch.ones(2))([Y] * 3),
            "inflation do not broadcast",
        ),
        (lambda: rk.filters.SSQRTKF(system_s(), rank=2), "assumes Q = 0"),
        (lambda: build("SubspaceKF", system_s(process_noise=None)), "invertible process_noise"),
        (lambda: rk.filters.SLKF(system_s(), injection=[[1, 2], [2, 4]]), "injection.*full rank"),
        (lambda: build("LETKF", system_s(), coordinates=None), "needs coordinates"),
        (
            lambda: build("RRSQRT", large_system(5000), rank=4),
            "appends the factor of process_noise",
        ),
        (lambda: rk.filters.UKF(large_system(1_000_000)), r"needs about \d+ TB.*reduced-rank"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def large_system(size, noise=0.1):
    prior = rk.Gaussian(torch.linspace(-3, 3, size).double(), 1.0)
    return rk.System(rk.models.Lorenz96(size), rk.Select(range(0, size, 2)), noise, 1.0, prior)


@pytest.mark.parametrize(
    "name", sorted(set(ALL) - {"KF", "EKF", "UKF", "SLKF", "BalancedKF", "DirectSubstitution"})
)
def test_no_tensor_is_square_in_states_or_sensors(name, largest_tensor):
    """6,000 sensors and 12,000 states: a square matrix would hold at least 3.6e7 numbers."""
    size = 12_000
    noise = {"SSQRTKF": None}.get(
        name, 0.1 if "UKF" in name or "Subspace" in name else rk.LowRank(random(2, size))
    )
    with largest_tensor:
        estimate = build(name, large_system(size, noise), rank=4)(random(2, size // 2))
    assert not estimate.failed
    assert largest_tensor.count <= 40 * size


@pytest.fixture
def largest_tensor():
    class Largest(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.count = max(self.count, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    return Largest()
