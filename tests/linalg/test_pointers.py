"""What a raw pointer hides: the writes from a tracer, and a number's kind or sign from the C++."""

import pytest
import torch
from catalogue import random, system_s
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf import linalg, models

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning"
)


@pytest.mark.parametrize(
    "function", [models.Lorenz63(), models.Lorenz96(4), models.QG(4, steps=1), linalg.cholesky_rows]
)
def test_a_graph_by_make_fx_serves_other_values(function):
    example, other = random(2, 5, getattr(function, "size", 3))
    assert_close(make_fx(lambda x: function(x))(example)(other), function(other))


def localized(kind):
    system = rk.System(torch.sin, rk.Select([0, 2]), 0.1, 0.2, rk.Gaussian(random(3), 1.0))
    places = rk.Coordinates(range(3))
    return kind(system, members=4, localization=rk.GaspariCohn(1.0), coordinates=places)


FILTERS = {
    "KF": lambda: rk.filters.KF(system_s()),
    "ETKF": lambda: rk.filters.ETKF(system_s(), members=4),
    "LETKF": lambda: localized(rk.filters.LETKF),
    "EAKF": lambda: localized(rk.filters.EAKF),
}


@pytest.mark.parametrize("kind", FILTERS)
def test_a_traced_filter_serves_other_observations(kind):
    filt, (example, other) = FILTERS[kind](), random(2, 3, 2)
    expected = filt(other)

    def run(y):
        estimate = filt(y)
        return estimate.mean, estimate.variance, estimate.log_likelihood

    found = torch.jit.trace(run, example, check_trace=False)(other)
    assert_close(found, (expected.mean, expected.variance, expected.log_likelihood))


@pytest.mark.parametrize("model", [models.Lorenz63(), models.Lorenz96(4), models.QG(4)])
def test_steps_that_are_set_to_a_float_are_refused(model, monkeypatch):
    monkeypatch.setattr(model, "steps", 5.0)
    with pytest.raises(TypeError, match="integer"):
        model(random(model.size))


def test_a_ring_without_points_does_not_crash():
    assert models.Lorenz96()(torch.zeros(3, 0)).shape == (3, 0)


def test_a_negated_view_keeps_its_sign():
    forcing, state = torch.tensor(-8j, dtype=torch.complex128).conj().imag, random(4)
    assert_close(models.Lorenz96(4, forcing)(state), models.Lorenz96(4, 8.0)(state))


def test_a_factor_without_rows_stays_out_of_the_kernels():
    assert [part.shape for part in linalg.eigen(random(2, 0, 0))] == [(2, 0), (2, 0, 0)]
    target = random(2, 1, 3).requires_grad_()
    transform, density = linalg.symmetric_update(target, random(2, 0, 3))
    assert transform.shape == (2, 1, 0)
    assert_close(density, -target.square().sum((-2, -1)) / 2)
