import numpy as np
import pytest
import torch
from training_helpers import assert_gradient_equals_differences, gappy_readings, ring

import torchrrkf as rk
from torchrrkf.steps import FlowInflation, FlowTaper, FreeTaper, InnovationInflation

GRID = rk.Coordinates(torch.arange(8), period=8)


def letkf(system, taper, inflation=None):
    return rk.filters.LETKF(
        system, members=4, localization=taper, coordinates=GRID, inflation=inflation
    )


def learned(system, unit=1.0, disturbed=True):
    taper = FlowTaper(FreeTaper(rk.Learned([1.0, 0.6, 0.2]), 3.5), hidden=3)
    inflations = [InnovationInflation(hidden=3), FlowInflation(GRID, 4 * unit, 3, hidden=3)]
    filt = letkf(system, taper, inflations)
    for name, parameter in filt.named_parameters():
        if disturbed and name.endswith("output"):
            parameter.data = torch.tensor([0.3, -0.2, 0.1], dtype=torch.float64)
    return filt


def test_free_taper_interpolates_and_takes_batches():
    distances = torch.linspace(0, 8, 18, dtype=torch.float64).reshape(3, 6)
    weights = [[2.0, 0.5, 0.7], [1.0, 0.0, 0.1]]
    expected = [np.interp(distances, [0, 2, 4, 6], [*row, 0]) for row in weights]
    np.testing.assert_allclose(FreeTaper(weights, 6)(distances), expected, atol=1e-15)


def test_networks_start_by_changing_nothing():
    plain = letkf(ring(), FreeTaper([1.0, 0.6, 0.2], 3.5))(gappy_readings())
    start = learned(ring(), disturbed=False)(gappy_readings())
    torch.testing.assert_close(start.mean, plain.mean)
    torch.testing.assert_close(start.log_likelihood, plain.log_likelihood)
    assert not torch.allclose(learned(ring())(gappy_readings()).mean, plain.mean)


def test_gradients_equal_finite_differences():
    filt, y = learned(ring()), gappy_readings()

    def loss():
        estimate = filt(y)
        return estimate.mean.square().sum() + estimate.log_likelihood.sum()

    assert_gradient_equals_differences(loss, filt)


def test_units_batches_and_halves_change_nothing():
    y = gappy_readings()
    whole = learned(ring())(y).mean
    torch.testing.assert_close(learned(ring(unit=1e9), 1e9)(1e9 * y).mean / 1e9, whole)
    filt = learned(ring())
    filt(y[1, :2], experiment_ids=1)
    torch.testing.assert_close(filt(y[1, 2:], resume=True).mean, whole[1, 2:])


def test_the_networks_cannot_cheat_the_likelihood():
    """However the taper reads the innovations, the density of the data integrates to one."""
    system = rk.System(ring().dynamics, rk.Select([2, 3]), None, 1.0, ring().prior)
    axis = torch.linspace(-12, 12, 41, dtype=torch.float64)
    y = (torch.cartesian_prod(axis, axis) + system.prior.mean[2:4]).unsqueeze(-2)
    with torch.no_grad():
        density = learned(system)(y, experiment_ids=[0] * len(y)).log_likelihood.exp()
    assert density.sum() * 0.6**2 == pytest.approx(1, abs=1e-3)


def test_a_collapsed_ensemble_has_finite_gradients():
    prior = rk.Gaussian(ring().prior.mean)
    filt = learned(rk.System(ring().dynamics, ring().observation, None, 1.0, prior))
    filt(gappy_readings()).log_likelihood.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in filt.parameters())


def test_they_run_on_the_meta_device():
    assert learned(ring()).to("meta")(gappy_readings().to("meta")).mean.shape == (2, 4, 8)


def test_neighbours_come_in_the_same_order_everywhere():
    points = 0.1 * torch.cartesian_prod(torch.arange(5), torch.arange(5)).double()
    torus = rk.Coordinates(points, period=0.5)
    offsets = torus.offsets(points[FlowInflation(torus, 1.0, 7).neighbours], points.unsqueeze(1))
    torch.testing.assert_close(offsets, offsets[:1].expand_as(offsets))
    assert FlowInflation(GRID, 1.0, 5).neighbours[0].tolist() == [0, 7, 1, 6, 2]


def test_a_saturated_inflation_stays_at_its_limit():
    inflation, y = FlowInflation(GRID, 4.0, 3, limit=1.1), gappy_readings()[:, :1]
    inflation.network.output.data = 1e9 * torch.linspace(-1, 1, 32, dtype=torch.float64)
    plain, inflated = (letkf(ring(), rk.GaspariCohn(2.0), k)(y).variance for k in (None, inflation))
    np.testing.assert_allclose((inflated.detach() / plain).log().abs(), 2 * np.log(1.1))


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="above 1"):
        FlowInflation(GRID, 1.0, 3, limit=1)
    with pytest.raises(ValueError, match="reach must be"):
        FreeTaper([1.0], 0)
    with pytest.raises(ValueError, match="there are 8 states"):
        FlowInflation(GRID, 1.0)
    with pytest.raises(ValueError, match="axes=1"):
        letkf(ring(), FlowTaper(rk.GaspariCohn(2.0), axes=2))(gappy_readings())
