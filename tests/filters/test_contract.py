"""What every filter promises. A new filter joins by being exported and listed in `options`."""

import io
from dataclasses import replace
from functools import cache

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
    chaotic_system,
    disturbed,
    random,
)
from light import light_system
from oracles import Problem, condition
from torch.testing import assert_close

import torchrrkf as rk

NAMES = ALL + LEARNED
every_filter = pytest.mark.parametrize("name", NAMES)
with_covariance = pytest.mark.parametrize("name", [name for name in NAMES if name not in BASELINES])
DETAILS = [
    "mean",
    "variance",
    "forecast_mean",
    "innovation",
    "innovation_variance",
    "retained_variance",
]


def reduced(name, system=None, inflation=1.05):
    return build(name, system or chaotic_system(name), rank=3, inflation=inflation)


def light(name):
    """One filter for each way to run a model has Lorenz-96, and the rest a quicker one."""
    ways = ("EKF", "UKF", "EnKF", "Var4D", "FreeRun")
    return reduced(name, None if name in ways else light_system(name))


def assert_same(first, second, index=..., tolerance=1e-9):
    for key, value in {**first.records, "total": first.log_likelihood}.items():
        other = second.records.get(key, second.log_likelihood)
        assert_close(value[index], other, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("name", EXACT)
@pytest.mark.usefixtures("both_loops")
def test_exact_on_a_linear_system_at_full_rank(name, smooth):
    problem = Problem.constant(noise_rank=0 if name == "SSQRTKF" else None)
    filt = build(name, problem.system())
    if smooth and name in CONFINED:
        with pytest.raises(ValueError, match="cannot smooth"):
            filt.smooth(problem.y)
        return
    estimate = filt.smooth(problem.y) if smooth else filt(problem.y)
    results = estimate.mean, estimate.variance, estimate.log_likelihood
    for result, expected in zip(results, condition(problem, smooth), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-8, atol=1e-10)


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
    forcing, inflation, noise = (
        torch.tensor([1.0, 1.1, 1.2, 1.3]).double() * k for k in (7, 1, 0.4)
    )
    y = 3 * random(4, 4, 4)
    y[1, 2, 0] = torch.nan

    def run(i, ids):
        system = chaotic_system(name, 4, range(4), forcing[i], q=noise[i] / 5, r=noise[i])
        filt = build(name, system, members=4, inflation=inflation[i])
        return filt(y[i], experiment_ids=ids, record=DETAILS)

    whole = run(slice(None), None)
    for i in range(4):
        assert_same(whole, run(i, [i]), i)


@every_filter
def test_a_sweep_at_reduced_rank_equals_single_runs(name):
    y, inflation = (
        chaotic_data(experiments=17, steps=4),
        torch.tensor([[1.0], [1.2]], dtype=torch.float64),
    )
    forcing = 8 * inflation
    sweep = reduced(name, chaotic_system(name, forcing=forcing), inflation)(y)
    single = reduced(name, chaotic_system(name, forcing=9.6), 1.2)(y[16], experiment_ids=16)
    assert_same(sweep, single, (1, 16))


@every_filter
def test_resumed_equals_whole(name):
    y = chaotic_data(experiments=8)
    inflation = 1.05 if name in STATIC else rk.steps.AdaptiveInflation(rate=0.3)
    whole = reduced(name, inflation=inflation)(y)
    first, second, stored = (
        reduced(name, inflation=inflation),
        reduced(name, inflation=inflation),
        io.BytesIO(),
    )
    start = first(y[:, :3])
    torch.save(first.state_dict(), stored)
    second.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for rest in (
        first(y[:, 3:], resume=True),
        second(y[:, 3:], resume=True),
        first(y[:, 3:], state=start.state),
    ):
        assert_close(rest.mean, whole.mean[:, 3:], rtol=1e-10, atol=1e-10)
        assert_close(start.log_likelihood + rest.log_likelihood, whole.log_likelihood)
    assert_close(first.factor.square().sum(-2), whole.variance[:, -1])
    assert first.float().mean.dtype == torch.float32


@every_filter
def test_a_reset_experiment_starts_from_the_prior(name):
    y, filt = chaotic_data(), reduced(name)
    y[1, 1] = 1e200
    whole, state = filt(y), filt(y[:, :3]).state
    assert state.failed.tolist() == [False, True, False]
    rest = filt(y[:, 3:], state=state.reset(state.failed))
    assert not rest.failed.any()
    assert_close(rest.mean[::2], whole.mean[::2, 3:])
    again = filt(y[:, 3:], state=replace(state, step=3).reset(torch.ones(3, dtype=torch.bool)))
    assert_close(rest.mean[1], again.mean[1])
    if name not in RANDOM + LEARNED:
        assert_close(rest.mean[1], filt(y[1, 3:]).mean)


@every_filter
def test_compiled_equals_eager(name):
    y, filt = chaotic_data(steps=4), light(name)
    eager = filt(y)
    filt.compile(backend="eager", fullgraph=True)
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_same(filt(y), eager)


@every_filter
def test_the_routes_for_large_states_change_nothing(name, monkeypatch):
    y = chaotic_data(steps=4)
    small = reduced(name)(y, record=DETAILS)
    monkeypatch.setattr("torchrrkf.runtime.pages._LARGE", 1)
    monkeypatch.setattr("torchrrkf.runtime.pages._FRESH", 1)
    monkeypatch.setattr("torchrrkf.runtime.pages._HUGE_PAGE", 1)
    monkeypatch.setattr("torchrrkf.systems.draws._CPU_CHUNK", 7)
    monkeypatch.setattr("torchrrkf.runtime.chunks._CPU_CHUNK", 7)
    assert_same(reduced(name)(y, record=DETAILS), small)
    if name not in BASELINES:
        learner = reduced(name, inflation=rk.Learned(1.05))
        assert_same(learner(y, record=DETAILS), small)


@with_covariance
def test_gradients_equal_finite_differences(name):
    y = chaotic_data(experiments=2, steps=4)
    order = {"order": [0, 2, 3]} if name == "CDRRUKF" else {}

    def loss(values):
        forcing, q, r, prior, inflation = values
        system = chaotic_system(name, forcing=forcing, q=q, r=r, prior=prior)
        filt = build(name, system, rank=3, inflation=inflation, **order)
        estimate = filt(y) if name in NO_SMOOTHER else filt.smooth(y)
        return estimate.mean.sin().sum() + estimate.variance.sum() + estimate.log_likelihood.sum()

    values = torch.tensor([8, 0.05, 0.5, 0.3, 1.05], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(values), values)
    with torch.no_grad():
        differences = [
            (loss(values + h) - loss(values - h)) / 2e-6 for h in 1e-6 * torch.eye(5).double()
        ]
    assert_close(gradient, torch.stack(differences), rtol=1e-5, atol=1e-6)


@with_covariance
def test_a_failure_touches_neither_the_others_nor_their_gradient(name):
    y, others = chaotic_data(experiments=8), torch.arange(8) != 3
    y[3, 1] = 1e100  # Finite, so that the overflow happens inside the model.
    if name == "ParticleFilter":  # No reading moves its members, so the likelihood must overflow.
        y[3, 2] = 1e200

    def run(data, ids, kept):
        system = chaotic_system(name, forcing=rk.Learned(8.0), r=rk.Learned(0.5))
        filt = reduced(name, system, rk.Learned(1.05))
        estimate = filt(data, experiment_ids=ids)
        loss = estimate.mean[kept].square().sum() + estimate.log_likelihood[kept].sum()
        return estimate, torch.autograd.grad(loss, list(filt.parameters()))

    estimate, gradients = run(y, None, others)
    clean, expected = run(y[others], torch.arange(8)[others], ...)
    at = 1 if name in ("EnKFN", "IEnKS", "Var4D") else 2  # Their analysis overflows first.
    assert estimate.failed.tolist() == (~others).tolist() and estimate.failed_at[3] == at
    assert estimate.mean[3, :at].isfinite().all() and estimate.mean[3, at:].isnan().all()
    assert estimate.variance[3, at:].isnan().all() and estimate.state.factor[3].isnan().all()
    assert_same(estimate, clean, others)
    assert_close(gradients, expected)


@every_filter
@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_runs_on_other_devices(name, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    y = chaotic_data(steps=3)
    estimate = light(name).to(device)(y.to(device), record=DETAILS)
    assert estimate.mean.device.type == device and estimate.variance.shape == (3, 3, 6)
    if device == "cuda":
        assert_close(estimate.mean.cpu(), light(name)(y).mean)


@every_filter
def test_single_precision_even_under_autocast(name):
    y = chaotic_data()
    exact, filt = reduced(name)(y), reduced(name).float()
    with torch.autocast("cpu", torch.bfloat16):
        estimate = filt(y)
    assert estimate.mean.dtype == estimate.log_likelihood.dtype == torch.float32
    assert_close(estimate.mean.double(), exact.mean, rtol=0, atol=1e-3)


@every_filter
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing_else(name, unit):
    def run(unit):
        model = rk.models.Lorenz96(6)
        system = rk.System(
            lambda x: unit * model(x / unit),
            rk.Select([0, 2, 3, 5]),
            None if name == "SSQRTKF" else 0.05 * unit**2,
            0.5 * unit**2,
            rk.Gaussian(unit * (2 + 3 * random(6)), 0.3 * unit**2),
        )
        filt = reduced(name, system)
        if name in STATIC:
            filt.analysis.background = 0.3 * unit**2
        if name in LEARNED:
            filt.analysis = disturbed(filt.analysis.analysis, unit)
        return filt(unit * chaotic_data(steps=3)).mean / unit

    assert_close(run(unit), run(1.0), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in BASELINES + STATIC])
def test_a_step_without_data_is_not_inflated(name):
    y = chaotic_data()[0]
    state = reduced(name)(y[:2]).state
    plain, inflated = (reduced(name, inflation=k)(y[2:4], state=state).variance for k in (1.0, 1.5))
    assert_close(inflated[0], plain[0])
    assert_close(inflated[1], 2.25 * plain[1])


@every_filter
def test_the_global_generator_is_left_alone(name):
    before = torch.get_rng_state()
    reduced(name)(chaotic_data())
    assert torch.equal(torch.get_rng_state(), before)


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
    assert_same(whole, run(y[1]), 1)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in BASELINES + NO_SMOOTHER])
def test_smoothing_from_a_state_equals_the_end_of_the_whole(name):
    y, filt = chaotic_data(), reduced(name)
    assert_close(filt.smooth(y[:, 2:], state=filt(y[:, :2]).state).mean, filt.smooth(y).mean[:, 2:])


@every_filter
def test_a_model_may_write_into_its_argument(name):
    def run(dynamics):
        mean, noise = torch.ones(6, dtype=torch.float64), None if name == "SSQRTKF" else 0.1
        system = rk.System(dynamics, rk.Select([0, 2, 3, 5]), noise, 1.0, rk.Gaussian(mean, 1.0))
        return reduced(name, system)(chaotic_data(steps=3)).mean, mean

    assert_close(run(lambda x: x.mul_(0.9)), run(lambda x: 0.9 * x))
