import copy

import pytest
import torch
from catalogue import disturbed
from training_helpers import assert_gradient_equals_differences, gappy_readings, ring

import torchrrkf as rk
from torchrrkf.steps import Corrected, Local, Members, Symmetric


def assembled(system, analysis, members=4, **others):
    return rk.filters.Filter(system, propagation=Members(members), analysis=analysis, **others)


def local(size=8):
    return Local(rk.GaspariCohn(1.2), rk.Coordinates(torch.arange(size), period=size))


def ensemble(size, members=4):
    generator = torch.Generator().manual_seed(1)
    both = 2 + torch.randn(members + 1, size, generator=generator, dtype=torch.float64)
    return both[1:], both[0, ::2]


def test_it_starts_by_changing_nothing():
    plain = assembled(ring(), local())(gappy_readings())
    start = assembled(ring(), Corrected(local(), 4.0))(gappy_readings())
    torch.testing.assert_close(start.records, plain.records)
    torch.testing.assert_close(start.log_likelihood, plain.log_likelihood)
    changed = assembled(ring(), disturbed(local()))(gappy_readings())
    assert not torch.allclose(changed.mean, plain.mean, atol=1e-3)


def test_it_is_blind_to_the_order_of_members_and_to_turning_the_ring():
    filt, (members, y) = assembled(ring(), disturbed(local())), ensemble(8)
    result, order = filt.analyse(members, y), [2, 0, 3, 1]
    torch.testing.assert_close(filt.analyse(members[order], y), result[order])
    torch.testing.assert_close(filt.analyse(members.roll(2, -1), y.roll(1)), result.roll(2, -1))


def test_the_anomalies_stay_centred():
    factor = assembled(ring(), disturbed(local()))(gappy_readings(), record=["factor"]).factor
    assert factor.sum(-2).abs().max() < 1e-12


def test_a_state_feels_only_those_near_it():
    filt, (members, y) = assembled(ring(40), disturbed(local(40))), ensemble(40)
    moved = members.clone()
    moved[0, 20] += 1
    felt = (filt.analyse(moved, y) - filt.analyse(members, y)).abs().amax(0) > 1e-13
    # The taper reaches two states, and each of the three layers one more.
    assert felt.nonzero().flatten().tolist() == list(range(15, 26))


def test_the_weights_serve_another_size_and_other_members():
    analysis = disturbed(Local(rk.GaspariCohn(1.2)))
    members, y = ensemble(8, 6)
    assembled(ring(), analysis)(gappy_readings())
    small = assembled(ring(), analysis, 6).analyse(members, y)
    large = assembled(ring(24), copy.deepcopy(analysis), 6).analyse(members.tile(3), y.tile(3))
    torch.testing.assert_close(large, small.tile(3))


def test_the_order_of_the_states_does_not_matter():
    members, y = ensemble(8)
    order = torch.tensor([5, 2, 7, 0, 3, 6, 1, 4])
    system = rk.System(None, rk.Select(order.argsort()[::2]), None, 1.0, ring().prior)
    analysis = disturbed(Local(rk.GaspariCohn(1.2), rk.Coordinates(order, period=8)))
    expected = assembled(ring(), disturbed(local())).analyse(members, y)[:, order]
    torch.testing.assert_close(assembled(system, analysis).analyse(members[:, order], y), expected)


def test_states_without_data_are_left_alone():
    members, y = ensemble(8)
    y[1:] = torch.nan
    result = assembled(ring(), disturbed(local())).analyse(members, y)
    torch.testing.assert_close(result[:, 3:6], members[:, 3:6])
    whole = assembled(ring(), disturbed(Symmetric()))
    torch.testing.assert_close(whole.analyse(members, y * torch.nan), members)


def test_units_batches_and_halves_change_nothing():
    y = gappy_readings()
    whole = assembled(ring(), disturbed(local()))(y).mean
    scaled = assembled(ring(unit=1e9), disturbed(local(), 1e9))
    torch.testing.assert_close(scaled(1e9 * y).mean / 1e9, whole)
    first, second = (
        assembled(ring(), disturbed(local())),
        assembled(ring(), Corrected(local(), 4.0, None, 3, 3)),
    )
    first(y[1, :2], experiment_ids=1)
    second.load_state_dict(first.state_dict())
    torch.testing.assert_close(second(y[1, 2:], resume=True).mean, whole[1, 2:])


def test_it_smooths_sweeps_and_takes_an_adaptive_inflation():
    y, filt = gappy_readings(), assembled(ring(), disturbed(local()))
    torch.testing.assert_close(filt.smooth(y).mean[:, -1], filt(y).mean[:, -1])
    swept = assembled(ring(), disturbed(local()), inflation=[[1.0], [1.1]])
    torch.testing.assert_close(swept(y).mean[0], filt(y).mean)
    means = [
        assembled(ring(), analysis, inflation=rk.steps.AdaptiveStateInflation())(y).mean
        for analysis in (local(), Corrected(local(), 4.0))
    ]
    torch.testing.assert_close(*means)


def test_gradients_equal_finite_differences():
    filt, y = assembled(ring(), disturbed(local())), gappy_readings()[:, :3]

    def loss():
        estimate = filt(y)
        return estimate.mean.square().sum() + estimate.variance.sum()

    assert_gradient_equals_differences(loss, filt)


def test_a_collapsed_ensemble_has_finite_gradients():
    system = rk.System(
        ring().dynamics, ring().observation, None, 1.0, rk.Gaussian(ring().prior.mean)
    )
    filt = assembled(system, disturbed(local()))
    filt(gappy_readings()).mean.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in filt.parameters())


def test_a_network_too_large_for_memory_is_refused_at_once(monkeypatch):
    plain, corrected = (assembled(ring(), each) for each in (local(), Corrected(local(), 4.0)))
    limit = 2 * plain.memory_estimate(2)
    monkeypatch.setattr("torchrrkf.runtime.memory.memory_limit", lambda device=None: limit)
    plain(gappy_readings())
    with pytest.raises(ValueError, match="needs about"):
        corrected(gappy_readings())


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match="an analysis first"):
        Corrected(rk.GaspariCohn(1.0), 4.0)
    with pytest.raises(ValueError, match="without rotate"):
        Corrected(Symmetric(rotate=True), 4.0)
    with pytest.raises(ValueError, match="there are 8 states"):
        assembled(ring(), Corrected(local(), 4.0, neighbours=9))
    with pytest.raises(ValueError, match="a parameter has none"):
        places = rk.Coordinates(torch.arange(7)).with_placeless(1)
        assembled(ring(), Corrected(Symmetric(), 4.0, places))
