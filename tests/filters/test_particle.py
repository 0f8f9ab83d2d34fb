"""The particle filter against the Kalman filter, Bayes' rule by quadrature, and its own rules."""

import math
import warnings

import numpy as np
import pytest
import torch
from catalogue import chaotic_data, chaotic_system, random, system_s
from oracles import Problem, condition
from scipy.stats import norm
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.filters import ParticleFilter

WEIGHTED = ["mean", "variance", "members", "weights", "effective_size"]
NAN = math.nan


def still(prior, noise=1.0):
    return rk.System(lambda x: x, rk.Select([0]), None, noise, prior)


@pytest.mark.parametrize("resample_below", [0.0, 0.5, 1.0])
def test_it_converges_to_the_kalman_filter(resample_below):
    system = system_s()
    y = rk.simulate(system, 4).observations[0]
    y[1, 0] = NAN
    exact, errors = rk.filters.KF(system)(y), []
    for members in (500, 8000):
        filt = ParticleFilter(system, members=members, resample_below=resample_below)
        found = filt(y.expand(32, -1, -1))
        misses = (
            (found.mean - exact.mean) / exact.variance.sqrt(),
            found.variance / exact.variance - 1,
            found.log_likelihood - exact.log_likelihood,
        )
        errors.append(torch.stack([miss.square().mean().sqrt() for miss in misses]))
    assert (errors[1] < errors[0] / 2.5).all()  # Sampling error falls fourfold.
    assert (errors[1] < 0.08).all()


def test_its_likelihood_is_that_of_the_joint_gaussian():
    problem = Problem.constant(size=3, sensors=2, steps=5)
    y = np.tile(problem.y, (32, 1, 1))
    found = ParticleFilter(problem.system(), members=4000)(y).log_likelihood
    assert abs(found.mean() - condition(problem, False)[2]) < 4 * found.std() / 32**0.5 < 0.2


def test_it_keeps_both_modes_of_a_squared_reading():
    system = rk.System(None, torch.square, None, 0.25, rk.Gaussian([0.3], 1.0))
    found = ParticleFilter(system, members=100_000)([[2.0]], record=WEIGHTED)
    x = np.linspace(-8, 8, 16001)
    joint = norm.pdf(x, 0.3) * norm.pdf(2, x**2, 0.5) * 1e-3
    positive = found.weights[found.members[..., 0] > 0].sum()
    assert float(positive) == pytest.approx(joint[x > 0].sum() / joint.sum(), abs=0.01)
    assert float(found.mean) == pytest.approx(joint @ x / joint.sum(), abs=0.03)
    assert float(found.log_likelihood) == pytest.approx(np.log(joint.sum()), abs=0.03)


def test_weights_too_small_for_a_float_come_back():
    members = torch.tensor([[-30.0], [0], [30]], dtype=torch.float64)
    filt = ParticleFilter(still(rk.Ensemble(members)), resample_below=0)
    found = filt([[30.0], [-30], [-30], [-30], [-30]], record=WEIGHTED)
    assert found.weights[0, 0] == 0
    assert_close(found.members, members.expand(5, 3, 1))
    assert found.mean[:, 0].tolist() == pytest.approx([30, 0, 0, -15, -30], abs=1e-6)


def test_the_records_agree_with_each_other():
    filt = ParticleFilter(chaotic_system(""), members=300, jitter=1.0, constraint=rk.Bounds(-1, 9))
    found = filt(chaotic_data(), record=WEIGHTED)
    weights, anomalies = found.weights.unsqueeze(-1), found.members - found.mean.unsqueeze(-2)
    assert_close((weights * found.members).sum(-2), found.mean)
    assert_close((weights * anomalies.square()).sum(-2) * 300 / 299, found.variance)
    assert_close(found.effective_size, 1 / found.weights.square().sum(-1))
    assert found.members.min() >= -1 and found.members.max() <= 9


def test_each_experiment_resamples_by_itself_and_systematically():
    members = random(200, 1).sort(0).values
    noise = torch.tensor([0.05, 50.0]).double()
    found = ParticleFilter(still(rk.Ensemble(members), noise))([[0.5], [NAN]], record=WEIGHTED)
    assert found.effective_size[0, 0] < 100 < found.effective_size[1, 0]
    copies = ((found.members[0, 1] - members.mT).abs() < 1e-12).sum(0)
    assert copies.sum() == 200 and (copies - 200 * found.weights[0, 0]).abs().max() < 1
    assert float(found.effective_size[0, 1]) == pytest.approx(200)
    assert_close((found.members[1, 1], found.weights[1, 1]), (members, found.weights[1, 0]))


def test_jitter_goes_to_the_copies_and_has_scotts_bandwidth():
    count, prior = 20_000, rk.Gaussian([0.0, 1.0], rk.Dense([[1, 1.5], [1.5, 4]]))
    plain, jittered = (
        ParticleFilter(still(prior, 0.2), members=count, resample_below=1, jitter=jitter)(
            [[1.0], [NAN]], record=["members", "factor"]
        )
        for jitter in (0.0, 0.7)
    )
    _, groups, sizes = plain.members[1, :, 0].unique(return_inverse=True, return_counts=True)
    copied, noise = sizes[groups] > 1, jittered.members[1] - plain.members[1]
    assert 0 < copied.sum() < count and noise[~copied].abs().max() < 1e-12
    expected = (0.7 * count ** (-1 / 6)) ** 2 * plain.factor[0].mT @ plain.factor[0]
    assert_close(noise[copied].mT.cov(), expected, rtol=0.1, atol=0)


def test_jitter_keeps_to_a_constraint():
    lowest = []

    def dynamics(x):
        lowest.append(float(x.min()))
        return x

    system = rk.System(dynamics, rk.Select([0]), None, 0.01, rk.Gaussian([0.5], 1.0))
    filt = ParticleFilter(system, members=200, jitter=3.0, constraint=lambda x: x.clamp(min=0))
    filt(torch.zeros(4, 1))
    assert min(lowest[-3:]) >= 0


def test_a_collapse_is_told_once_and_a_healthy_run_says_nothing():
    filt = ParticleFilter(still(rk.Gaussian([0.0], 1.0), 0.1), members=100, jitter=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        filt([[0.1], [0.2]])
        with pytest.warns(UserWarning, match="collapsed"):
            filt([[40.0]], resume=True)
        assert filt([[NAN]], resume=True).variance > 1e-4  # Jitter has parted the copies.
        ParticleFilter(still(rk.Gaussian([0.0], 0.0)), members=10)([[0.1], [0.2]])


def test_copies_that_nothing_parts_are_a_collapse_too():
    filt = ParticleFilter(still(rk.Gaussian([0.0], 1.0), 0.01), members=50)
    with pytest.warns(UserWarning, match="collapsed"):
        sizes = filt(torch.zeros(400, 1), record="effective_size").effective_size
    assert sizes.min() > 2


def test_what_it_refuses():
    filt, y = ParticleFilter(system_s(), members=50), random(3, 2)
    for call, message in [
        (lambda: filt.smooth(y), "cannot smooth"),
        (lambda: filt.analyse(random(50, 2), y[0]), "use `step`"),
        (lambda: rk.filters.ETKF(system_s(), members=50)(y, state=filt(y).state), "have weights"),
        (lambda: ParticleFilter(system_s(observation_noise=0), members=5), "noise on every sensor"),
        (lambda: ParticleFilter(system_s(), members=5, resample_below=50), "between 0 and 1"),
        (lambda: ParticleFilter(system_s(), members=5, jitter=-1), "jitter must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_bearing_may_be_anywhere_on_its_circle():
    members = torch.linspace(-3.1, 3.1, 400).double().unsqueeze(-1).roll(50, 0)
    angles = rk.Angles(states=[0], observations=[0])
    system = rk.System(None, rk.Select([0]), None, 0.04, rk.Ensemble(members), angles=angles)
    for bearing in (3.1, -3.0, 0.0):
        found = ParticleFilter(system)([[bearing]])
        misfits = (members - bearing + math.pi) % math.tau - math.pi
        weights = (-misfits.square() / 0.08).softmax(0)
        expected = bearing + (weights * misfits).sum()
        assert abs(math.remainder(float(found.mean - expected), math.tau)) < 1e-9
        assert float(found.variance) < 0.05


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e30])
def test_a_particle_without_a_likelihood_has_no_weight(bad, compiled):
    members, y = random(40, 1), torch.tensor([[0.5, np.nan]]).double()

    def sensor(x):
        return torch.cat([x.where(x > 0, bad), x * torch.nan], -1)

    filt = rk.filters.ParticleFilter(
        rk.System(lambda x: x, sensor, None, 1.0, rk.Ensemble(members))
    )
    filt = filt.compile(backend="eager", fullgraph=True) if compiled else filt
    found = filt(torch.cat([y * torch.nan, y]), record=["weights", "mean"])
    density = ((-((members - 0.5) ** 2) / 2).exp() * (members > 0))[:, 0] / np.sqrt(2 * np.pi)
    assert_close(found.weights[1], density / density.sum())
    assert_close(found.mean[1], found.weights[1] @ members)
    assert_close(found.log_likelihood, density.mean().log())


@pytest.mark.parametrize("part", ["dynamics", "noise"])
def test_a_particle_without_a_forecast_is_lost_and_fails_no_experiment(part):
    members = torch.stack([random(40, 1), -1 - random(40, 1).abs()])
    dynamics = torch.sqrt if part == "dynamics" else lambda x: x.abs().sqrt()
    noise = rk.StateDependent(lambda x: 1e-12 * x.sqrt().unsqueeze(-2)) if part == "noise" else None
    system = rk.System(dynamics, rk.Select([0]), noise, 1.0, rk.Ensemble(members))
    found, left = rk.filters.ParticleFilter(system)([[np.nan]] * 3), members[0][members[0] > 0]
    assert found.failed.tolist() == [False, True] and found.lost_members[0] == 40 - len(left)
    assert_close(found.mean[0, 1, 0], left.sqrt().mean())
