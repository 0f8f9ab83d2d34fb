"""`Ensemble` priors, `analyse` and `step` against whole runs and dense answers."""

import numpy as np
import pytest
import torch
from catalogue import ALL, ENSEMBLES, EXACT, RANDOM, build, chaotic_data, chaotic_system, random
from oracles import kalman_update
from torch.testing import assert_close

import torchrrkf as rk

MEMBERS, SENSORS = 2 + random(3, 8, 6), [0, 2, 3, 5]


def on_members(name, dynamics=None, members=MEMBERS, observation=SENSORS, **options):
    sensors = rk.Select(observation) if isinstance(observation, list) else observation
    noise = None if name == "SSQRTKF" else 0.1
    system = rk.System(dynamics, sensors, noise, 0.5, rk.Ensemble(members))
    if name == "LETKF" and not isinstance(observation, list):
        options["observation_coordinates"] = rk.Coordinates(SENSORS)
    return build(name, system, members=None if name in RANDOM else 5, **options)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_an_ensemble_filter_starts_from_exactly_the_members(name):
    options = {"rotate": False} if name in ("ETKF", "DEnKF", "EnKFN", "EAKF") else {}
    filt = on_members(name, rk.models.Lorenz96(6), **options)
    assert_close(filt(torch.full((1, 4), torch.nan), record="members").members[:, 0], MEMBERS)
    with pytest.raises(ValueError, match="members is 5, but the prior is an Ensemble of 8"):
        build(name, filt.system, members=5)
    with pytest.raises(TypeError, match="needs members="):
        build(name, chaotic_system(name), members=None)


@pytest.mark.parametrize("name", EXACT)
def test_the_others_take_its_mean_and_sample_covariance(name):
    filt, y = on_members(name, rk.models.Lorenz96(6), MEMBERS[0]), chaotic_data(steps=3)[1]
    found = filt(y)
    filt.system.prior = rk.Gaussian(MEMBERS[0].mean(0), rk.Dense(MEMBERS[0].T.cov()))
    assert_close(found.variance[0], filt(y).variance[0])
    assert_close(found.mean[0], filt(y).mean[0])


def test_members_are_read_as_they_are_now_and_pass_their_gradient():
    members, y = MEMBERS.clone(), chaotic_data(steps=3)
    filt = on_members("ETKF", rk.models.Lorenz96(6), members)
    members += 1
    assert_close(filt(y).mean, on_members("ETKF", rk.models.Lorenz96(6), members.clone())(y).mean)

    def likelihood(start):
        return on_members("ETKF", rk.models.Lorenz96(6), start)(y[0]).log_likelihood

    assert torch.autograd.gradcheck(likelihood, MEMBERS[0].clone().requires_grad_(), fast_mode=True)


def test_members_on_both_sides_of_a_cut_are_one_cloud():
    members = torch.tensor([[179.0], [-179.0], [177.0], [-175.0]]).double()
    system = rk.System(
        None, rk.Select([0]), None, 1.0, rk.Ensemble(members), angles=rk.Angles([0], [0], 360)
    )
    for filt in (rk.filters.KF(system), rk.filters.ETKF(system)):
        estimate = filt.step([torch.nan])
        assert_close([estimate.mean.item(), estimate.variance.item()], [-179.5, 35 / 3])
    assert_close(filt.analyse(members, [-179.5]).mean().item(), -179.5)


def test_an_analysis_is_the_kalman_update_of_the_sample():
    y = random(3, 4)
    y[1, 2] = torch.nan
    for k, members in enumerate(on_members("ETKF", inflation=1.1).analyse(MEMBERS.numpy(), y)):
        seen, sample = ~y[k].isnan().numpy(), MEMBERS[k].numpy()
        data = np.eye(6)[SENSORS][seen], 0.5 * np.eye(seen.sum()), y[k].numpy()[seen]
        mean, P = kalman_update(sample.mean(0), np.cov(sample.T), *data)
        np.testing.assert_allclose(members.mean(0), mean)
        np.testing.assert_allclose(members.T.cov(), 1.21 * P)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_cycling_by_hand_equals_a_run(name):
    model, y = rk.models.Lorenz96(6), chaotic_data(steps=4)

    def make(dynamics, **changes):
        inflation = rk.steps.AdaptiveInflation(rate=0.3)
        filt = on_members(name, dynamics, inflation=inflation, constraint=rk.Bounds(0), **changes)
        filt.system.process_noise = None
        return filt

    whole = make(model)(y, record="members").members
    plain, told = make(None), make(None, observation=None)
    if name == "LETKF":  # The contract suite compiles each filter's own parts.
        plain.compile(backend="eager", fullgraph=True)
    members = MEMBERS
    for k in range(4):
        assert_close(told.analyse(members, y[:, k], members[..., SENSORS]), whole[:, k])
        assert_close(members := plain.analyse(members, y[:, k]), whole[:, k])
        assert members.min() >= 0
        members = model(members)
    plain.reset()
    assert_close(plain.analyse(MEMBERS, y[:, 0]), whole[:, 0])


@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_gradient_of_an_analysis(name):
    filt = on_members(name, members=MEMBERS[0])
    given = [t.clone().requires_grad_() for t in (MEMBERS[0], random(4), random(8, 4))]
    assert torch.autograd.gradcheck(lambda *a: filt.analyse(*a, step=0), given, fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.analyse(MEMBERS.mT, random(4)), r"members has shape \(3, 6, 8\).*8, 6"),
        (lambda f: f.analyse(MEMBERS, random(3)), "observes 4 components"),
        (lambda f: f.analyse(MEMBERS, random(2, 4)), "do not broadcast"),
        (lambda f: f.analyse(MEMBERS.log(), random(4)), r"member \d is not"),
        (lambda f: f.analyse(MEMBERS, random(4), random(8, 3)), "predicted has shape"),
        (lambda f: f.analyse(MEMBERS, random(4), random(8, 4).log()), "predicted must be finite"),
        (lambda f: f(random(2, 4)), "dynamics is None"),
        (lambda f: rk.filters.KF(f.system).analyse(MEMBERS, random(4)), "KF has no members"),
        (lambda f: rk.Ensemble(random(1, 6)), "at least 2 members"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(on_members("ETKF"))


@pytest.mark.parametrize("name", ALL)
def test_steps_equal_a_run(name):
    def make():
        system, model = chaotic_system(name), rk.models.Lorenz96(6)
        system.dynamics = lambda x, *, inputs, step: model(x) + inputs * (1 + step)
        order = {"order": SENSORS} if name == "CDRRUKF" else {}
        return build(name, system, rank=3, inflation=1.05, **order)

    y, inputs, filt = chaotic_data(steps=4), random(3, 4, 1), make()
    whole = make()(y, inputs=inputs)
    for _ in range(2):
        steps = [filt.step(y[:, k], inputs[:, k - 1] if k else None) for k in range(4)]
        assert_close(torch.stack([each.mean for each in steps], 1), whole.mean)
        assert_close(steps[-1].variance, whole.variance[:, -1])
        assert_close(sum(each.log_likelihood for each in steps), whole.log_likelihood)
        with pytest.raises(TypeError, match="inputs"):
            filt.step(y[:, 0])
        filt.reset()
