"""Wide priors and precise sensors, against the same filter in exact fractions."""

import numpy as np
import pytest
import torch
from catalogue import ALL, BASELINES, CONFINED, ENSEMBLES, EXACT, STATIC, build, random, system_s
from precise import exact, precise_run
from torch.testing import assert_close

import torchrrkf as rk

A, C = [[1, 0.5, 0], [0, 0.875, 0.25], [0, 0, 0.75]], [[1, 0, 0], [1, 2, 0]]
MEAN, NAN = [0, 1, 0], np.nan
Y = np.array([[NAN, NAN], [1, 2], [2, 3], [2, 4], [3, NAN]])
PLAIN, FINE = ([1, 1, 1], [1, 0.5]), [[1e-12, 0.5], [0.5, 1e-30], [0, 0.5], [1e-30, 0]]
SCALES = [
    *((torch.float32, P, PLAIN[1]) for P in ([1e6] * 3, [1e8] * 3, [1e8, 1, 1])),
    *((torch.float64, P, PLAIN[1]) for P in ([1e12] * 3, [1e20] * 3, [1e20, 1, 1])),
    *((dtype, PLAIN[0], R) for dtype in (torch.float32, torch.float64) for R in FINE),
]


def linear(Q, R, P, dtype=torch.float64):
    prior = rk.Gaussian(torch.tensor(MEAN, dtype=dtype), rk.Diagonal(P))
    return rk.System(rk.Linear(A), rk.Linear(C), rk.Diagonal(Q), rk.Diagonal(R), prior)


def filter_on(name, system, **options):
    if name == "LETKF":
        options["observation_coordinates"] = rk.Coordinates([0, 1])
    return build(name, system, half_width=1e9, **options)


def assert_precise(estimate, expected, variances=True):
    """To a small part of each state's own spread, whatever the others' is."""
    (mean, variance, likelihood), single = expected, estimate.mean.dtype == torch.float32
    spread, tolerance = np.sqrt(variance) + 0.01, 0.02 if single else 1e-5
    assert np.abs((estimate.mean.numpy() - mean) / spread).max() < tolerance
    assert np.abs(estimate.log_likelihood.numpy() - likelihood).max() < tolerance
    if variances:
        assert np.abs((estimate.variance.sqrt().numpy() + 0.01) / spread - 1).max() < tolerance


@pytest.mark.parametrize("name", [name for name in EXACT if name != "SSQRTKF"])
@pytest.mark.usefixtures("both_loops")
def test_filters_and_smoothers(name):
    Q, smooth = [0.125, 0.25, 0.5], name not in CONFINED
    for number, (dtype, P, R) in enumerate(SCALES):
        filt = filter_on(name, linear(Q, R, P, dtype))
        y = np.stack([Y] * 3) if number % 2 else Y  # A batch shares its factor.
        expected = precise_run(A, C, np.diag(Q), np.diag(R), MEAN, np.diag(P), Y, smooth)
        assert_precise((filt.smooth if smooth else filt)(y), expected)


@pytest.mark.parametrize("members", [6, 40])
@pytest.mark.parametrize("name", [n for n in ENSEMBLES if n != "EnKFN"])  # It inflates them.
def test_ensembles_from_their_own_sample(name, members):
    for dtype, P, R in SCALES:
        filt = filter_on(name, linear([0] * 3, R, P, dtype), members=members)
        sample = exact(filt(Y[:1]).state.factor.double().numpy())
        expected = precise_run(A, C, np.zeros((3, 3)), np.diag(R), MEAN, sample.T @ sample, Y[:2])
        assert_precise(filt(Y[:2]), expected, variances=name in ("ETKF", "LETKF", "EAKF"))


@pytest.mark.usefixtures("both_loops")
def test_the_first_smoothed_variance_after_a_gap_and_a_wide_prior():
    system = rk.System(rk.Linear([[1]]), rk.Select([0]), 1.0, 1.0, rk.Gaussian(torch.zeros(1), 1e6))
    y = torch.cat([torch.full((1, 1), NAN), random(29, 1)])
    assert rk.filters.KF(system).smooth(y).variance[0, 0].item() == pytest.approx(1.618, abs=1e-3)


@pytest.mark.usefixtures("both_loops")
@pytest.mark.parametrize("R", [1, 0])
@pytest.mark.parametrize("width", [1e6, 1e13, 1e20])
def test_a_wide_prior_that_takes_several_readings_to_narrow(width, R):
    A = [[0.75, 0.375, 0.125], [-0.25, 1.125, 0.5], [0.375, 0, 0.625]]
    C, Q, y = [[1, 0.25, 0]], np.diag([0.25, 0.125, 0.5]), [[1], [2], [0.5], [3], [1]]
    system = rk.System(rk.Linear(A), rk.Linear(C), rk.Dense(Q), R, rk.Gaussian(MEAN, width))
    expected = precise_run(A, C, Q, [[R]], MEAN, width * np.eye(3), np.array(y), smooth=True)
    found = rk.filters.KF(system).smooth(y)
    np.testing.assert_allclose(found.mean, expected[0], atol=1e-8)
    np.testing.assert_allclose(found.variance, expected[1], rtol=1e-8)


@pytest.mark.parametrize("name", ["SVDRRUKF", "RRSQRT", "SqrtSLKF"])
def test_a_truncation_that_need_lose_nothing_keeps_the_small_beside_the_wide(name):
    span = np.array([[1, 0, 0, 0], [0, 1, 0.5, 0.25]])
    prior, noise = span * [[1e4], [1]], np.array([[0.5, 0.25], [0.25, -1]]) @ span
    gaussian = rk.Gaussian(torch.zeros(4), rk.LowRank(prior))
    system = rk.System(lambda x: x, rk.Select([1, 2]), rk.LowRank(noise), 1.0, gaussian)
    options = {"injection": np.eye(4)} if name in CONFINED else {}
    unit = np.eye(4)
    expected = precise_run(unit, unit[1:3], noise.T @ noise, np.eye(2), [0] * 4, prior.T @ prior, Y)
    assert_precise(build(name, system, rank=2, **options)(Y), expected)


@pytest.mark.parametrize("name", ["KF", "UKF", "ETKF"])
def test_a_second_precise_sensor_of_one_state_says_nothing_about_the_others(name):
    def run(sensors):
        prior = rk.Gaussian(random(3), 1.0)
        system = rk.System(rk.Linear(A), rk.Select(sensors), None, 1e-40, prior)
        estimate = build(name, system)(np.ones((1, len(sensors))))
        return estimate.mean, estimate.variance

    assert_close(run([1, 1]), run([1]))


@pytest.mark.parametrize(("dtype", "width"), [(torch.float32, 1e7), (torch.float64, 1e20)])
@pytest.mark.parametrize("name", ["KF", "UKF", "SLKF"])
@pytest.mark.usefixtures("both_loops")
def test_an_exact_sensor_after_a_wide_prior(name, dtype, width):
    Q, R, P = [0.125, 0.25, 0.5], [0, 0.5], [width] * 3
    expected = precise_run(A, C, np.diag(Q), np.diag(R), MEAN, np.diag(P), Y)
    system = linear(Q, R, P, dtype)
    for noise in (rk.Diagonal(R), rk.Dense(np.diag(R))):
        system.observation_noise = noise
        assert_precise(filter_on(name, system)(Y), expected, variances=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_dense_noise_is_an_exact_difference(dtype):
    R, y = [[1, 1], [1, 1]], Y[1:]
    parts = [[1, 0.5], [0, 0.9]], [[1, 0], [1, 2]], np.diag([0.1, 0.2]), R, [0, 1], np.eye(2)
    filt = rk.filters.KF(system_s(dtype, observation_noise=rk.Dense(R)))
    assert_precise(filt.smooth(y), precise_run(*parts, y, smooth=True))


@pytest.mark.parametrize("name", [n for n in ALL if n not in BASELINES and "Subspace" not in n])
def test_exact_sensors_are_refused_only_where_the_innovation_is_singular(name):
    def run(sensors, y):
        system = rk.System(lambda x: x, rk.Select(sensors), None, 0, rk.Gaussian(random(3), 1.0))
        return build(name, system)(y).mean[-1, sensors]

    if name == "ParticleFilter":
        with pytest.raises(ValueError, match="noise on every sensor"):
            run([0], [[1]])
        return
    if name == "DEnKF":  # It meets an exact reading, but keeps half the spread.
        assert run([0, 2], [[1, 2], [3, 4]]).tolist() == pytest.approx([3, 4], abs=1e-9)
        return
    assert run([0, 2], [[1, NAN], [NAN, 2]]).tolist() == pytest.approx([1, 2], abs=1e-9)
    if name not in STATIC:  # Their background forgets that the state is known.
        with pytest.raises(ValueError, match="singular at step 2"):
            run([0], [[1], [NAN], [2]])
    if name != "LETKF":  # It takes more sensors than members by design, and averages these.
        with pytest.raises(ValueError, match="singular at step 0"):
            run([0, 0], [[1, 2]])


@pytest.mark.parametrize("noise", [0.0, 1e-14])
@pytest.mark.parametrize("name", ["KF", "UKF", "SLKF", "ETKF", "EnKF", "LETKF"])
def test_gradients_beside_a_precise_sensor(name, noise):
    def loss(values):
        R = torch.stack([noise + 0 * values[0].detach(), values[0]])
        estimate = filter_on(name, linear(values[1:], R, [1, 1, 1]))(Y)
        return estimate.log_likelihood + estimate.mean.sin().sum() + estimate.variance.sum()

    values = torch.tensor([0.5, 0.1, 0.2, 0.3], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(values), values)
    with torch.no_grad():
        steps = 1e-5 * torch.eye(4).double()
        differences = torch.stack([(loss(values + h) - loss(values - h)) / 2e-5 for h in steps])
    assert_close(gradient, differences, rtol=1e-4, atol=1e-5)


def test_a_compiled_filter_takes_the_careful_route_where_it_must():
    filt = filter_on("ETKF", linear([0.1] * 3, [0.5, 1e-30], [1] * 3))
    y = np.vstack([Y, Y[::-1]])
    eager = filt(y).mean
    assert_close(filt.compile(backend="eager", fullgraph=True)(y).mean, eager)
    assert_close(eager[1:4] @ torch.tensor(C[1]).double(), torch.from_numpy(Y[1:4, 1]))
