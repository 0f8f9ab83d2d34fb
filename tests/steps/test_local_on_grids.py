"""The local analysis on grids, against one written out for each state."""

import numpy as np
import pytest
import torch
from catalogue import random
from places import GRIDS, dense_transform, distances, gaspari_cohn, state_places, tracks_on
from torch.testing import assert_close

import torchrrkf as rk

pytestmark = pytest.mark.filterwarnings("ignore:.*count as missing")
STEPS, MEMBERS = 3, 6


def dense_letkf(members, predicted, y, precisions):
    """With `precisions` (n, p)."""
    mean, transforms = members.mean(0), [dense_transform(predicted, y, p) for p in precisions]
    return mean + np.einsum("sij,js->is", transforms, members - mean)


def system_on(grid, places):
    names = grid.variables and (grid.variables * 50)[: places.shape[-2]]
    return rk.System(
        grid.model(lambda fields: fields + 0.3 * fields.roll(1, -1).sin()),
        grid.sensors(places, names),
        0.1,
        0.5,
        rk.Gaussian(random(grid.size), 1.0),
    )


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(
    ("name", "width", "height"),
    [
        ("coast", 0.2, None),
        ("date line", 900, None),
        ("pole", 700, None),
        ("depth", 300, 15),
        ("depth", 300, None),
        ("box", 0.3, 0.15),
        ("box", 0.3, None),
    ],
)
def test_each_step_is_the_dense_analysis(name, width, height, moving):
    grid = GRIDS[name]()
    places = tracks_on(grid) if moving else tracks_on(grid)[1]
    system, y = system_on(grid, places), random(STEPS, 20)
    system.process_noise, y[2, 7] = None, torch.nan
    filt = rk.filters.LETKF(system, members=MEMBERS, localization=rk.GaspariCohn(width, height))
    members = filt(y * torch.nan, record="members").members[0]
    found = filt(y, record="members").members
    for step in range(STEPS):
        exists = system.observation.exists.expand(STEPS, -1)[step] & y[step].isfinite()
        sites = (places[step] if moving else places)[exists]
        across, upward = distances(grid, state_places(grid), sites)
        if name == "box" and not height:
            across = np.hypot(across, upward)
        weights = gaspari_cohn(across / width) * gaspari_cohn(upward / (height or np.inf))
        predicted = system.observation(members, step=step)[:, exists].numpy()
        expected = dense_letkf(members.numpy(), predicted, y[step, exists].numpy(), weights / 0.5)
        np.testing.assert_allclose(found[step], expected, atol=1e-9)
        members = system.dynamics(found[step])


@pytest.mark.parametrize("flow", [False, True])
@pytest.mark.parametrize(("name", "width", "height"), [("coast", 0.2, None), ("depth", 300, 15)])
def test_moving_sensors_equal_a_new_operator_at_each_step(name, width, height, flow, monkeypatch):
    monkeypatch.setattr("torchrrkf.steps.analysis.local.plain._CHUNK", 20_000)
    monkeypatch.setattr("torchrrkf.steps.localization.tracks._AT_ONCE", 50)
    grid, y = GRIDS[name](), random(2, STEPS, 20)
    moving, listed = (system_on(grid, tracks_on(grid)) for _ in range(2))
    listed.observation = rk.TimeVarying(system_on(grid, p).observation for p in tracks_on(grid))
    taper = rk.GaspariCohn(torch.tensor([[0.8], [1]]) * width, height)
    if flow:
        taper = rk.steps.FlowTaper(taper, len(grid.axes))
        for parameter in taper.parameters():
            parameter.data += 0.02 * random(*parameter.shape)
    found, expected = (
        rk.filters.LETKF(system, members=MEMBERS, localization=taper, inflation=1.1).smooth(y)
        for system in (moving, listed)
    )
    assert_close((found.mean, found.log_likelihood), (expected.mean, expected.log_likelihood))


@pytest.mark.parametrize("trained", [False, True])
def test_a_width_that_grows_between_analyses_reaches_further(trained):
    grid, width = GRIDS["coast"](), torch.tensor(0.05, dtype=torch.float64, requires_grad=trained)
    system, members = system_on(grid, tracks_on(grid)), random(MEMBERS, grid.size)
    growing, wide = (
        rk.filters.LETKF(system, members=MEMBERS, localization=rk.GaspariCohn(value))
        for value in (width, 0.3)
    )
    with torch.no_grad():
        growing.analyse(members, random(20))
        width.fill_(0.3)
        assert_close(*(filt.analyse(members, random(20), step=1) for filt in (growing, wide)))


def with_forcing(size, sensors, width, members=10, inflation=1.04, kind="LETKF"):
    """Lorenz-96, whose last state is its forcing."""
    ring, model = rk.Grid({"x": range(size)}, period={"x": size}), rk.models.Lorenz96(size, 0.0)

    def forced(state):
        return torch.cat([model(state[..., :-1]) + 0.05 * state[..., -1:], state[..., -1:]], -1)

    mean, variances = torch.cat([2 + 3 * random(size), torch.tensor([6.0])]), [0.1] * size + [4]
    system = rk.System(
        forced, rk.Select(sensors), None, 1.0, rk.Gaussian(mean, rk.Diagonal(variances))
    )
    local = {
        "localization": rk.GaspariCohn(width),
        "coordinates": ring.coordinates.with_placeless(1),
    }
    keywords = local if kind == "LETKF" else {}
    return getattr(rk.filters, kind)(system, members=members, inflation=inflation, **keywords)


def test_without_a_taper_a_placeless_state_gets_the_global_analysis():
    local, whole = (with_forcing(8, [0, 3, 4], 1e9, kind=kind) for kind in ("LETKF", "ETKF"))
    y = random(2, 4, 3)
    found, expected = local.smooth(y, lag=2), whole.smooth(y, lag=2)
    assert_close((found.mean, found.variance), (expected.mean, expected.variance))


def test_a_placeless_parameter_is_found():
    filt = with_forcing(40, range(40), 7)
    start = torch.cat([filt.system.prior.mean[:-1], torch.tensor([8.0])])
    estimate = filt(rk.simulate(filt.system, 150, 4, initial=start).observations)
    error, spread = estimate.mean[:, -1, -1] - 8, estimate.variance[:, -1, -1].sqrt()
    assert error.abs().max() < 0.3 and (error.abs() < 3 * spread).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"localization": rk.GaspariCohn(1, vertical=1)}, "no vertical axis"),
        ({"coordinates": rk.Coordinates(range(GRIDS["coast"]().size))}, "other coordinates"),
        ({"observation_coordinates": rk.Coordinates(random(20, 2))}, "carry their places"),
    ],
)
def test_places_that_do_not_fit_are_refused(keywords, message):
    system = system_on(GRIDS["coast"](), tracks_on(GRIDS["coast"]()))
    with pytest.raises(ValueError, match=message):
        rk.filters.LETKF(system, **{"members": 3, "localization": rk.GaspariCohn(1), **keywords})
