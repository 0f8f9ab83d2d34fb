"""A user's plain network as the model of a grid."""

import copy

import pytest
import torch
from torch import nn

import torchrrkf as rk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXES = {"y": range(4), "x": range(5)}
GRID = rk.Grid(AXES, variables=["u", "v"], mask=torch.arange(20).reshape(4, 5) != 7)


def random(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def network():
    torch.manual_seed(0)
    first, last = nn.Conv2d(2, 3, 3, padding=1), nn.Conv2d(3, 2, 3, padding=1)
    return nn.Sequential(first, nn.BatchNorm2d(3), nn.Tanh(), nn.Dropout(0.2), last).double().eval()


def system(model, grid=GRID):
    prior = rk.Gaussian(random(grid.size), 1.0)
    return rk.System(grid.model(model), rk.Select([0, 9, 15]), 0.1, 0.5, prior)


@pytest.mark.parametrize("name", ["ETKF", "UKF", "EKF"])
def test_a_convolution_filters_a_batch_as_one_that_joins_the_axes_itself(name):
    net, y = network().requires_grad_(False), random(2, 3, 3, 3)
    settings = {"members": 4} if name == "ETKF" else {}
    found, expected = (
        getattr(rk.filters, name)(system(model), **settings)(y).mean
        for model in (net, lambda x: net(x.reshape(-1, 2, 4, 5)).reshape(x.shape))
    )
    torch.testing.assert_close(found, expected)


def test_each_experiment_keeps_its_inputs_and_a_failed_call_leaves_no_trace():
    net, states, inputs = network(), random(3, 2, GRID.size), random(2, 1)

    def driven(fields, *, inputs):
        return net(fields.mul_(0.5)) + inputs.mul_(2)[..., None, None]

    found = GRID.model(driven)(states.clone(), inputs=inputs.clone())
    for k in range(2):
        alone = net(0.5 * GRID.unflatten(states[:, k], 0)) + 2 * inputs[k]
        torch.testing.assert_close(found[:, k], GRID.flatten(alone))


def test_a_model_with_a_parameter_for_each_experiment_keeps_the_leading_axes():
    net, rates, states = network(), random(2, 1, 1, 1), random(3, 2, GRID.size)
    model = GRID.model(lambda x: rates * net(x.flatten(0, -4)).reshape(x.shape))
    torch.testing.assert_close(model(states), rates[..., 0, 0] * GRID.model(net)(states))


def test_a_new_filter_knows_the_axes_before_it_compiles_and_resumes():
    y, first = random(2, 2, 3), rk.filters.ETKF(system(network()), members=4)
    state, second = first(y).state.detach(), rk.filters.ETKF(system(network()), members=4)
    second.warm_up(None)
    assert second.system.dynamics.one_axis
    torch.testing.assert_close(second(y, state=state).mean, first(y, state=state).mean)


def test_what_cannot_work_names_the_cause():
    single = network().float()
    with pytest.raises(RuntimeError, match=r"in torch.float64, the dtype of the prior"):
        rk.simulate(system(lambda x: x + single(x)), 2, experiments=2)
    with pytest.raises(RuntimeError, match="no axis of channels"):
        rk.simulate(system(nn.Conv2d(1, 1, 1).double(), rk.Grid(AXES)), 2, experiments=2)
    with pytest.raises(RuntimeError, match=r"result has shape \(6, 2, 2, 3\)"):
        GRID.model(nn.Conv2d(2, 2, 3).double())(random(3, 2, GRID.size))


def test_a_float32_network_stays_so_under_a_float32_prior_whatever_the_data():
    net, y = network().requires_grad_(False), random(2, 3, 3)
    single, prior = copy.deepcopy(net).float(), rk.Gaussian(random(GRID.size).float(), 1.0)
    narrow = rk.System(GRID.model(single), rk.Select([0, 9, 15]), 0.1, 0.5, prior)
    expected = rk.filters.EKF(system(net))(y).mean.float()
    torch.testing.assert_close(rk.filters.EKF(narrow)(y).mean, expected, atol=1e-4, rtol=0)
    with pytest.warns(UserWarning, match="give the prior's mean as torch.float32"):
        system(single)


def test_training_mode_is_named_in_a_simulation_and_in_a_filter():
    left = system(network().train())
    for run in (
        lambda: rk.simulate(left, 2),
        lambda: rk.filters.ETKF(left, members=4)(random(2, 3)),
    ):
        with pytest.warns(UserWarning, match="layer in training mode") as caught:
            run()
        norm, dropout = (str(each.message) for each in caught)
        assert "changes its statistics" in norm and "Dropout" in dropout


def test_a_run_that_would_hoard_memory_for_a_gradient_is_named(monkeypatch):
    # The network keeps about 1 kB for each member and step.
    monkeypatch.setattr("torchrrkf.engine.pitfalls.memory_limit", lambda _: 4 * 50_000)
    filt, y = rk.filters.ETKF(system(network()), members=5), random(2, 10, 3)
    with pytest.warns(UserWarning, match=r"keeps over \d+ kB of the 200 kB"):
        filt(y)
    assert filt(y[:, :2]).mean.requires_grad
    with torch.no_grad():
        filt(y)
    filt.requires_grad_(False)(y)
