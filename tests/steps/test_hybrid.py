"""The blend of an ensemble's covariance with a static one."""

import numpy as np
import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, covariance, random
from light import light_system
from places import sea, tracks_on, uneven
from scipy.stats import multivariate_normal
from torch.testing import assert_close

import torchrrkf as rk

GRID = rk.Grid({"y": uneven(1, 0, 4), "x": uneven(0, 1, 6)}, mask=sea(4, 6))
SIZE, TAPER = GRID.size, rk.GaspariCohn(0.3)
MEMBERS, UNIT = random(5, SIZE), torch.eye(SIZE).double()


def backgrounds():
    smooth, rows = GRID.covariance(0.8, 0.2), random(3, SIZE)
    return [
        (0.7, 0.7 * UNIT),
        (rk.Diagonal(rows[0].relu()), rows[0].relu().diag()),
        (rk.LowRank(rows), rows.mT @ rows),
        (smooth, smooth(UNIT)),
    ]


def assert_blended(name, system, C, R, taper=(1, 1), **options):
    """`C` is the observation's derivative, and the second reading is missing."""
    y, mean, P = random(len(C)), MEMBERS.mean(0), MEMBERS.T.cov()
    y[1] = torch.nan
    plain = getattr(rk.filters, name)(system, **options).step(y, record=["factor", "innovation"])
    there = plain.innovation.isfinite()
    for background, B in backgrounds():
        filt = getattr(rk.filters, name)(
            system, background=background, background_weight=0.3, **options
        )
        found = filt.step(y, record=["mean", "factor"])
        cross = 0.7 * taper[0] * (P @ C.mT) + 0.3 * B @ C.mT
        S = (0.7 * taper[1] * (C @ P @ C.mT) + 0.3 * C @ B @ C.mT + R)[there][:, there]
        innovation = plain.innovation[there]
        assert_close(found.mean, mean + cross[:, there] @ torch.linalg.solve(S, innovation))
        assert_close(found.factor, plain.factor)
        np.testing.assert_allclose(
            found.log_likelihood, multivariate_normal(cov=S).logpdf(innovation)
        )
        filt.reset()
        filt.analysis.direct = False
        iterated = filt.step(y)
        assert_close(iterated.mean, found.mean, rtol=0, atol=1e-10)
        assert_close(iterated.log_likelihood, plain.log_likelihood)


@pytest.mark.parametrize("name", ["EnKF", "ETKF", "DEnKF", "EAKF"])
def test_the_mean_takes_the_gain_of_the_blend(name):
    C, R = random(4, SIZE), covariance(4, 0)
    system = rk.System(None, lambda x: x @ C.mT, None, rk.Dense(R), rk.Ensemble(MEMBERS))
    assert_blended(name, system, C, R)


@pytest.mark.filterwarnings("ignore:.*count as missing")
@pytest.mark.parametrize("name", ["LETKF", "EAKF"])
def test_only_the_ensembles_part_is_tapered(name):
    sensors = GRID.sensors(tracks_on(GRID, 9, 2))
    system = rk.System(None, sensors, None, 0.5, rk.Ensemble(MEMBERS))
    sites, places = sensors.placement.points[0].nan_to_num(0), GRID.coordinates
    taper = [TAPER(places.distance(each[:, None], sites)) for each in (places.points, sites)]
    C = sensors(UNIT, step=0).mT.nan_to_num(0)
    assert_blended(name, system, C, 0.5 * torch.eye(9), taper, localization=TAPER)


@pytest.mark.parametrize(("name", "direct"), [("ETKF", True), ("LETKF", True), ("LETKF", False)])
def test_a_hybrid_is_batched_compiled_and_differentiable(name, direct):
    y = chaotic_data(steps=3)

    def make(background, weight):
        filt = build(name, light_system(name), background=background, background_weight=weight)
        filt.analysis.direct = direct
        return filt

    filt = make(0.5, [[0.2], [0.6]])
    whole = filt(y).mean
    with torch.inference_mode():
        assert_close(make(0.5, 0.6)(y[2], experiment_ids=2).mean, whole[1, 2])
    assert_close(filt.compile(backend="eager", fullgraph=direct)(y).mean, whole)
    assert make(0.5, 0.5).to("meta")(y.to("meta")).mean.shape == (3, 3, 6)
    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.5, 0.3)]
    assert torch.autograd.gradcheck(lambda *v: make(*v)(y).log_likelihood, values, fast_mode=True)


def test_a_large_hybrid_forms_no_matrix_and_warns_of_its_likelihood():
    """A matrix of sensors by states would take 80 GB."""
    size = 100_000
    ring = rk.Grid({"x": np.arange(size)}, period={"x": size})
    B, y = ring.covariance(1.0, 2.0), random(size)
    prior = rk.Ensemble(torch.zeros(2, size).double())
    system = rk.System(None, rk.Select(range(size)), None, 2.0, prior)
    with pytest.warns(UserWarning, match="likelihood is the ensemble's alone"):
        found = rk.filters.ETKF(system, background=B).step(y).mean
    assert_close(2 * found + 0.5 * B(found), 0.5 * B(y))
    system.observation_noise = rk.Diagonal(torch.arange(size).double())
    with pytest.raises(ValueError, match="observation_noise above zero"):
        rk.filters.ETKF(system, background=B).step(y)


def test_what_a_hybrid_refuses():
    system, y = chaotic_system(""), chaotic_data()
    filt = build("ETKF", system, background=1.0)
    with pytest.raises(ValueError, match="cannot smooth"):
        filt.smooth(y)
    with pytest.raises(ValueError, match="takes no predicted"):
        filt.analyse(random(5, 6), random(4), random(5, 4))
    with pytest.raises(ValueError, match="background has size 2"):
        build("ETKF", system, background=rk.Diagonal([1, 1]))
    system.observation = lambda x: x[..., :4].detach()
    with pytest.raises(ValueError, match="observation's derivative"):
        filt(y)
