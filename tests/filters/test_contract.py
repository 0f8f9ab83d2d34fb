"""What every filter promises. A new filter joins by being exported and listed in `options`.

The checks that users can run on their own filters are those of `torchrrkf.testing`.
"""

from functools import cache, partial

import numpy as np
import pytest
import torch
from catalogue import (
    ALL,
    BASELINES,
    CONFINED,
    EXACT,
    LEARNED,
    NO_SMOOTHER,
    RANDOM,
    STATIC,
    build,
    chaotic_data,
    disturbed,
    random,
)
from light import light_system
from oracles import Problem, condition
from subjects import Listed, reduced
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.testing import contract, invariance, linear, machine
from torchrrkf.testing.check import require_same
from torchrrkf.testing.subject import DETAILS

NAMES = ALL + LEARNED
every_filter = pytest.mark.parametrize("name", NAMES)
with_covariance = pytest.mark.parametrize("name", [name for name in NAMES if name not in BASELINES])


def light(name):
    """One filter for each way to run a model has Lorenz-96, and the rest a quicker one."""
    ways = ("EKF", "UKF", "EnKF", "Var4D", "FreeRun")
    return Listed(name, system=None if name in ways else light_system(name))


def in_fixed_order(name, **keywords):
    """By default the CDRRUKF's order of states follows the system."""
    order = {"order": [0, 2, 3]} if name == "CDRRUKF" else {}
    return Listed(name, partial(reduced, name, **order), **keywords)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.usefixtures("both_loops")
def test_exact_on_a_linear_system_at_full_rank(name):
    problem = Problem.constant(noise_rank=0 if name == "SSQRTKF" else None)
    y = torch.from_numpy(problem.y)
    subject = Listed(name, partial(build, name), problem.system(), data=lambda: y[None])
    linear.exact(subject)
    if name in CONFINED:
        with pytest.raises(ValueError, match="cannot smooth"):
            subject.build().smooth(y)


# DEnKF has a limit of its own, with more spread.
@pytest.mark.parametrize("name", [name for name in RANDOM if name != "DEnKF"])
def test_converges_with_members(name):
    problem = Problem.constant(size=3, sensors=2, steps=5)
    problem.C, problem.R = [np.eye(3)[[0, 2]]] * 5, [np.diag([0.5, 1.0])] * 5
    system = problem.system(observation=rk.Select([0, 2]), observation_noise=rk.Diagonal([0.5, 1]))
    y, smooth = np.tile(problem.y, (16, 1, 1)), name not in NO_SMOOTHER
    mean, variance, likelihood = condition(problem, smooth)
    errors = []
    for members in (128, 2048) if name == "ParticleFilter" else (8, 128):
        filt = build(name, system, members=members, half_width=1e6)
        estimate = filt.smooth(y) if smooth else filt(y)
        errors.append(np.sqrt(np.mean((estimate.mean.numpy() - mean) ** 2 / variance)))
    assert errors[1] < errors[0] / 2.5  # Sampling error falls fourfold.
    np.testing.assert_allclose(estimate.variance.mean(0), variance, rtol=0.12)
    np.testing.assert_allclose(estimate.log_likelihood.mean(), likelihood, atol=0.15)


@every_filter
def test_batch_equals_loop(name):
    """All sizes are equal, so that a mixed-up axis raises nothing and must show in the values."""
    y = 3 * random(4, 4, 4)
    y[1, 2, 0] = torch.nan
    settings = {"forcing": 7, "inflation": 1, "q": 0.08, "r": 0.4}
    make = partial(build, name, members=4)
    contract.batch_equals_loop(
        Listed(name, make, settings=settings, data=lambda *_: y, size=4, sensors=range(4))
    )


@every_filter
def test_a_sweep_at_reduced_rank_equals_single_runs(name):
    contract.sweep_equals_single_runs(Listed(name, settings={"forcing": 8, "inflation": 1}))


@every_filter
def test_a_missing_observation_has_no_effect(name):
    contract.gaps(in_fixed_order(name))


@every_filter
def test_resumed_equals_whole(name):
    inflation = 1.05 if name in STATIC else rk.steps.AdaptiveInflation(rate=0.3)
    subject = Listed(name, partial(reduced, name, inflation=inflation))
    contract.resumed_equals_whole(subject)
    contract.state_dict_round_trip(subject)


@every_filter
def test_a_reset_experiment_starts_from_the_prior(name):
    contract.reset_starts_from_the_prior(Listed(name), timeless=name not in RANDOM + LEARNED)


@every_filter
def test_compiled_equals_eager(name):
    machine.compiled_equals_eager(light(name))


@every_filter
def test_the_routes_for_large_states_change_nothing(name, monkeypatch):
    y = chaotic_data(steps=4)
    small = reduced(name)(y, record=DETAILS)
    monkeypatch.setattr("torchrrkf.runtime.pages._LARGE", 1)
    monkeypatch.setattr("torchrrkf.runtime.pages._FRESH", 1)
    monkeypatch.setattr("torchrrkf.runtime.pages._HUGE_PAGE", 1)
    monkeypatch.setattr("torchrrkf.systems.draws._CPU_CHUNK", 7)
    monkeypatch.setattr("torchrrkf.runtime.chunks._CPU_CHUNK", 7)
    require_same(reduced(name)(y, record=DETAILS), small)
    if name not in BASELINES:
        learner = reduced(name, inflation=rk.Learned(1.05))
        require_same(learner(y, record=DETAILS), small)


@with_covariance
def test_gradients_equal_finite_differences(name):
    settings = {"forcing": 8, "q": 0.05, "r": 0.5, "prior": 0.3, "inflation": 1.05}
    contract.gradients(in_fixed_order(name, settings=settings))


def test_so_do_those_of_a_network():
    contract.gradients_of_parameters(Listed("Corrected"))


@with_covariance
def test_a_failure_touches_neither_the_others_nor_their_gradient(name):
    outliers = {1: 1e100}  # Finite, so that the overflow happens inside the model.
    if name == "ParticleFilter":  # No observation moves its members, so the likelihood must.
        outliers[2] = 1e200
    at = 1 if name in ("EnKFN", "IEnKS", "Var4D") else 2  # Their analysis overflows first.
    subject = Listed(name)
    subject.varied = lambda _: Listed(name).varied(
        {"forcing": rk.Learned(8.0), "r": rk.Learned(0.5), "inflation": rk.Learned(1.05)}
    )
    contract.failures_stay_apart(subject, outliers=outliers, at=at)


@every_filter
@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_runs_on_other_devices(name, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    machine.other_devices(light(name), device)


@every_filter
def test_single_precision_even_under_autocast(name):
    machine.single_precision(Listed(name))


@every_filter
def test_units_change_nothing_else(name):
    def rewritten(rewriting):
        filt, unit = reduced(name, rewriting.system()), float(rewriting.state_units)
        if name in STATIC:
            filt.analysis.background = 0.3 * unit**2
        if name in LEARNED:
            filt.analysis = disturbed(filt.analysis.analysis, unit)
        return filt

    subject = Listed(name)
    subject.rewritten = rewritten
    invariance.units(subject)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in BASELINES + STATIC])
def test_a_step_without_data_is_not_inflated(name):
    y = chaotic_data()[0]
    state = reduced(name)(y[:2]).state
    plain, inflated = (reduced(name, inflation=k)(y[2:4], state=state).variance for k in (1.0, 1.5))
    assert_close(inflated[0], plain[0])
    assert_close(inflated[1], 2.25 * plain[1])


@every_filter
def test_the_global_generator_is_left_alone(name):
    machine.global_generator_is_left_alone(Listed(name))


def on_meta(noise):
    prior = rk.Gaussian(torch.zeros(6, device="meta"), 1.0)
    return rk.System(rk.models.Lorenz96(6), rk.Select([0, 2, 3]), noise, 1.0, prior)


@cache
def simulated_on_meta(noise):
    return rk.simulate(on_meta(noise), 2, 3).observations


@every_filter
def test_can_be_built_on_the_meta_device(name):
    noise = None if name == "SSQRTKF" else 0.1
    assert reduced(name, on_meta(noise))(simulated_on_meta(noise)).mean.shape == (3, 2, 6)


@pytest.mark.parametrize("experiments", [2, 40])
@pytest.mark.parametrize("name", EXACT)
@pytest.mark.usefixtures("both_loops")
def test_experiments_on_one_linear_system_share_their_factor(name, experiments):
    problem = Problem.constant(noise_rank=0 if name == "SSQRTKF" else None)
    y = torch.from_numpy(problem.y) + random(experiments, 6, 3)
    filt = reduced(name, problem.system())
    run = filt if name in NO_SMOOTHER else filt.smooth
    whole = run(y)
    assert filt.factor.stride(0) == 0
    require_same(whole, run(y[1]), 1)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in BASELINES + NO_SMOOTHER])
def test_smoothing_from_a_state_equals_the_end_of_the_whole(name):
    contract.smoothing_resumes(Listed(name))


@every_filter
def test_a_model_may_write_into_its_argument(name):
    def run(dynamics):
        mean, noise = torch.ones(6, dtype=torch.float64), None if name == "SSQRTKF" else 0.1
        system = rk.System(dynamics, rk.Select([0, 2, 3, 5]), noise, 1.0, rk.Gaussian(mean, 1.0))
        return reduced(name, system)(chaotic_data(steps=3)).mean, mean

    assert_close(run(lambda x: x.mul_(0.9)), run(lambda x: 0.9 * x))
