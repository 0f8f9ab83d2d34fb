"""Each inflation does what it says."""

from functools import partial

import numpy as np
import pytest
import torch
from catalogue import (
    build,
    chaotic_data,
    chaotic_system,
    random,
)
from oracles import Problem
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf import steps

close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["SVDRRUKF", "CDRRUKF", "RRSQRT", "RRTSQRT"])
def test_inflation_from_what_truncation_drops(name):
    """The observation is so poor that only truncation changes the covariance."""
    problem, y = Problem.constant(), torch.zeros(4000, 1, 3)
    system = problem.system(observation_noise=1e12)
    plain = build(name, system, 3)(y[0], record=["variance", "retained_variance"])
    close(plain.retained_variance, plain.variance.sum() / np.trace(problem.P))
    restored = build(name, system, 3, inflation=[steps.TraceRestoring(), 2.0])(y[0])
    close(restored.variance.sum(), 4 * np.trace(problem.P))
    filt = build(name, system, 3, inflation=steps.RandomPerturbation())
    filt(y)
    np.testing.assert_allclose((filt.factor.mT @ filt.factor).mean(0), problem.P, atol=0.08)


def test_relaxation_to_prior_spread():
    system, y = chaotic_system(""), chaotic_data()[1, :1]
    before, after = (build("ETKF", system)(data).variance.sqrt() for data in (y * torch.nan, y))
    relaxed = build("ETKF", system, inflation=steps.RelaxToPriorSpread(0.7))(y)
    assert_close(relaxed.variance.sqrt(), 0.7 * before + 0.3 * after)


def test_adaptive_inflation_keeps_a_small_ensemble_on_track():
    prior = rk.Gaussian(np.eye(40)[0], 1e-3)
    system = rk.System(rk.models.Lorenz96(40), rk.Select(range(40)), None, 1.0, prior)
    truth = rk.simulate(system, 500, 8)
    plain, adaptive = (
        (rk.filters.ETKF(system, members=20, inflation=k)(truth.observations).mean - truth.states)[
            :, 300:
        ].std()
        for k in (None, steps.AdaptiveInflation())
    )
    assert adaptive < 0.3 < 1 < plain


def test_random_perturbation_after_the_transform_does_not_depend_on_the_batch():
    y = chaotic_data(experiments=9)
    filt = build("RRTSQRT", chaotic_system(""), 3, inflation=rk.steps.RandomPerturbation())
    for index in (0, 8):
        assert_close(filt(y).mean[index], filt(y[index], experiment_ids=index).mean)


@pytest.mark.parametrize("inflation", [1.05, steps.AdaptiveInflation(rate=1.0)])
@pytest.mark.parametrize("name", ["LETKF", "SLKF", "SqrtSLKF", "EnSLKF"])
def test_states_that_no_data_reaches_are_not_inflated(name, inflation):
    system = rk.System(lambda x: x, rk.Select([0, 11]), None, 1.0, rk.Gaussian([0] * 12, 1.0))
    y = 3 * random(2, 30, 2)
    y[0, :, 1] = torch.nan
    reach = {} if name == "LETKF" else {"injection": rk.StateSubset([0, 1, 11], 12)}
    plain, inflated = (
        build(name, system, inflation=k, **reach)(y).variance for k in (None, inflation)
    )
    assert_close(inflated[:, -1, 3:9], plain[:, 0, 3:9])
    assert (inflated[:, -1, 0] > 1.5 * plain[:, -1, 0]).all()
    if name == "LETKF":  # The first experiment's second sensor never reports.
        assert_close(inflated[0, -1, 9:], plain[0, 0, 9:])
        assert inflated[1, -1, 11] > 1.5 * plain[1, -1, 11]


class Additive(steps.Inflation):
    def inflate(self, update):
        return update.factor + 0.1 * random(*update.factor.shape[-2:]), update.memory


def _untrained(inflation):
    for weights in inflation.requires_grad_(False).parameters():
        weights.data = 0.3 * random(weights.numel()).view_as(weights)
    return inflation


# Each inflation, and whether it has a multiplier for each state.
INFLATIONS = {
    "constant": (lambda: [[1.1], [1.2]], False),
    "by state": (lambda: rk.PerState(1 + random(6).abs()), True),
    "RTPS": (lambda: steps.RelaxToPriorSpread(0.9), True),
    "RTPP": (lambda: steps.RelaxToPriorPerturbations(0.9), True),
    "innovations": (lambda: _untrained(steps.InnovationInflation()), False),
    "flow": (lambda: _untrained(steps.FlowInflation(rk.Coordinates(range(6)), 3.0, 3)), True),
    "uniform chain": (lambda: [steps.AdaptiveInflation(rate=1.0), 1.1], False),
    "chain": (lambda: [steps.AdaptiveStateInflation(0.5), steps.RelaxToPriorSpread(0.5)], True),
    "own": (Additive, True),
}


@pytest.mark.parametrize("kind", INFLATIONS)
@pytest.mark.parametrize("name", ["ETKF", "LETKF"])
def test_the_recorded_inflation_is_the_one_applied(name, kind):
    (make, by_state), y = INFLATIONS[kind], 2 * chaotic_data()[:, 2:3]  # The first sees nothing.
    options = {"rotate": False, "half_width": 0.4 if by_state else 1.5}
    plain = build(name, chaotic_system(""), **options)(y).variance
    found = build(name, chaotic_system(""), inflation=make(), **options)(
        y, record=["inflation", "variance"]
    )
    assert found.inflation.shape == found.variance.shape[: None if by_state else -1]
    applied = found.inflation if by_state else found.inflation.unsqueeze(-1)
    assert_close(applied**2 * plain, found.variance)


@pytest.mark.parametrize("kind", [*INFLATIONS][2:])
@pytest.mark.parametrize(("dtype", "noise"), [(torch.float64, 0.0), (torch.float32, 1e-4)])
@pytest.mark.parametrize("name", ["ETKF", "EnKF", "EAKF", "LETKF"])
def test_no_inflation_moves_the_mean(name, dtype, noise, kind):
    members = (300 + random(5, 6)).to(dtype)
    members[:, 5] = 0.1  # Its spread is round-off.
    system = rk.System(None, rk.Select([0, 1]), None, noise, rk.Ensemble(members))
    options = {} if name == "EnKF" else {"rotate": False}
    plain, inflated = (
        build(name, system, inflation=k, **options).analyse(members, [301.0, 299.0]).double()
        for k in (None, INFLATIONS[kind][0]())
    )
    assert_close(inflated.mean(0), plain.mean(0), rtol=4 * torch.finfo(dtype).eps, atol=1e-7)
    if kind == "RTPS":
        wanted = 0.9 * members.std(0) + 0.1 * plain.std(0)
        assert_close(inflated.std(0), wanted, rtol=1e-3, atol=1e-6)


class Remembering(steps.EnsembleAnalysis):
    def initial_memory(self, members):
        return members.mean(-2)

    def forward(self, members, data):
        return members + data.memory + data.normal(5, 6), data.memory / 2


@pytest.mark.parametrize("route", ["state_dict", "folder"])
def test_what_analyse_remembers_outlives_a_restart(route, tmp_path):
    members, y = random(5, 6), [9.0] * 4
    first, second = (
        rk.filters.Filter(
            chaotic_system(""),
            propagation=steps.Members(5),
            analysis=Remembering(),
            inflation=[steps.AdaptiveStateInflation(), steps.AdaptiveInflation()],
        )
        for _ in range(2)
    )
    before, start = first.state_dict(), first.analyse(members, y)
    assert not any(key.startswith("analysed") for key in before)
    if route == "folder":
        first.save_state(tmp_path)
        second.load_state(tmp_path)
    else:
        torch.save(first.state_dict(), tmp_path / "filter.pt")
        second.load_state_dict(torch.load(tmp_path / "filter.pt", weights_only=True))
    assert second.state is None
    assert torch.equal(first.analyse(members, y), second.analyse(members, y))
    with pytest.raises(ValueError, match=r"has format 2.*upgrade"):
        second.load_state_dict(first.state_dict() | {"analysed.format_version": torch.tensor(2)})
    second.load_state_dict(before)
    assert torch.equal(second.analyse(members, y), start)


@pytest.mark.parametrize(("growth", "inflation"), [(1.0, 1.5), (1.5, None)])
@pytest.mark.parametrize("name", ["ETKF", "IEnKS"])
def test_members_of_a_linear_model_keep_their_mean_as_the_spread_grows(name, growth, inflation):
    prior = rk.Gaussian(torch.zeros(6), 1.0)
    system = rk.System(rk.Linear(growth * np.eye(6)), rk.Select(range(6)), None, 1.0, prior)
    filt = getattr(rk.filters, name)(system, members=3, inflation=inflation)
    found = filt(torch.zeros(50, 6), record=["mean", "members"])
    assert_close(found.members.mean(-2), found.mean)
