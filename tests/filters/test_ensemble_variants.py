"""DEnKF, EnKFN, EAKF and the localized EnKF, against dense transcriptions of their papers."""

import numpy as np
import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, random
from places import sea, tracks_on, uneven
from scipy.optimize import brentq
from torch.testing import assert_close

import torchrrkf as rk

SIZE, COUNT, NOISE = 12, 7, 0.6
SENSORS, MEMBERS = [9, 0, 1, 4, 11, 5, 4], 1 + random(COUNT, SIZE)
RING, TAPER = rk.Coordinates(range(SIZE), period=SIZE), rk.GaspariCohn(1.7)
LOCAL = {"localization": TAPER, "coordinates": RING}
LOCALIZED = pytest.mark.parametrize("name", ["EnKF", "DEnKF", "EAKF"])


def on_members(name, sensors=SENSORS, noise=NOISE, **options):
    system = rk.System(None, rk.Select(sensors), None, noise, rk.Ensemble(MEMBERS))
    return getattr(rk.filters, name)(system, **options)


def tapers(coordinates, first, second, taper=TAPER):
    return taper(coordinates.distance(first[:, None], second[None])).numpy()


def adjusted(members, predicted, y, weights):
    """Anderson (2003), on states and sensors together. `weights` is (states + sensors, sensors)."""
    joint, size, density = np.c_[members, predicted], members.shape[1], 0
    for j in np.flatnonzero(np.isfinite(y)):
        own = joint[:, size + j].copy()
        mean, prior = own.mean(), own.var(ddof=1)
        density -= ((y[j] - mean) ** 2 / (prior + NOISE) + np.log(2 * np.pi * (prior + NOISE))) / 2
        posterior = 1 / (1 / prior + 1 / NOISE)
        new = posterior * (mean / prior + y[j] / NOISE) + (posterior / prior) ** 0.5 * (own - mean)
        joint += np.outer(new - own, weights[:, j] * np.cov(joint.T)[size + j] / prior)
    return joint[:, :size], density


@pytest.mark.parametrize(("options", "repeats"), [({}, 1), ({}, 20), (LOCAL, 1)])
def test_eakf_is_the_serial_adjustment(options, repeats):
    sensors = SENSORS * repeats
    y = random(len(sensors))
    y[2] = torch.nan
    weights = tapers(RING, RING.points[[*range(SIZE), *sensors]], RING.points[sensors])
    expected = adjusted(MEMBERS, MEMBERS[:, sensors], y.numpy(), weights ** bool(options))
    found = on_members("EAKF", sensors, **options).step(y, record="members")
    np.testing.assert_allclose(found.members, expected[0], atol=1e-10)
    np.testing.assert_allclose(found.log_likelihood, expected[1])


@pytest.mark.filterwarnings("ignore:.*count as missing")
def test_eakf_follows_moving_sensors_on_a_grid_of_two_variables(monkeypatch):
    monkeypatch.setattr("torchrrkf.steps.localization.nearby._CHUNK", 200)
    axes = {"y": uneven(1, 0, 4), "x": uneven(0, 1, 6)}
    grid, taper = rk.Grid(axes, ["h", "u"], mask=sea(4, 6)), rk.GaspariCohn(0.2)
    members, sensors = random(COUNT, grid.size), grid.sensors(tracks_on(grid, 9, 3), "h")
    system = rk.System(None, sensors, None, NOISE, rk.Ensemble(members))
    filt = rk.filters.EAKF(system, localization=taper)
    for step in range(3):
        y = random(9, seed=step).where(sensors.exists[step], torch.nan)
        sites = sensors.placement.points[step].nan_to_num(0)
        places = torch.cat([grid.coordinates.points, sites])
        weights = tapers(grid.coordinates, places, sites, taper)
        expected, _ = adjusted(members, sensors(members, step=step), y.numpy(), weights)
        np.testing.assert_allclose(filt.analyse(members, y), expected, atol=1e-10)


def local_gains(localized):
    """Each state's Kalman gain, with R divided by its taper."""
    P, C = np.cov(MEMBERS.T), np.eye(SIZE)[SENSORS]
    weights = tapers(RING, RING.points, RING.points[SENSORS]) ** localized
    return np.array(
        [
            (P @ C.T @ np.linalg.inv(w[:, None] * (C @ P @ C.T) + NOISE * np.eye(len(w))) * w)[i]
            for i, w in enumerate(weights)
        ]
    )


@pytest.mark.parametrize("options", [{}, LOCAL])
def test_denkf_moves_the_anomalies_by_half_the_gain(options):
    y, gain, mean = random(7), local_gains(bool(options)), MEMBERS.mean(0)
    pulls = y - mean[SENSORS] - (MEMBERS - mean)[:, SENSORS] / 2
    expected = MEMBERS.numpy() + pulls.numpy() @ gain.T
    np.testing.assert_allclose(on_members("DEnKF", **options).analyse(MEMBERS, y), expected)


def test_a_localized_enkf_gives_each_member_the_local_gain_of_the_same_noisy_data():
    y = random(7)
    wide = on_members("EnKF").analyse(MEMBERS, y) - MEMBERS
    far = LOCAL | {"localization": rk.GaspariCohn(1e9)}
    assert_close(on_members("EnKF", **far).analyse(MEMBERS, y) - MEMBERS, wide)
    many = MEMBERS.expand(4000, -1, -1)
    found, gain = on_members("EnKF", **LOCAL).analyse(many, y), local_gains(True)
    expected = MEMBERS.numpy() + (y - MEMBERS[:, SENSORS]).numpy() @ gain.T
    np.testing.assert_allclose(found[0].mean(0), expected.mean(0))
    added = (found.numpy() - expected).var(1, ddof=1).mean(0)
    np.testing.assert_allclose(added, NOISE * np.square(gain).sum(1), rtol=0.05)


@pytest.mark.parametrize("misfit", [0.1, 1, 3, 30])
def test_enkfn_is_the_etkf_at_the_first_mode_of_the_dual_cost(misfit):
    mean = MEMBERS.mean(0)
    innovation, N = misfit * random(7), COUNT
    _, s, axes = np.linalg.svd((MEMBERS - mean)[:, SENSORS].numpy() / NOISE**0.5)
    along = axes @ innovation.numpy() / NOISE**0.5
    correction = (1 - N**-2) ** (np.mean((N - 1) / (s**2 + N - 1)) / 2)

    def slope(t):
        fit = np.sum((s * along / (t * s**2 + N - 1)) ** 2)
        return N / (N - 1) * correction / t - (1 + 1 / N) / correction / t**2 - fit

    above = next(t for t in np.geomspace(0.5, 1e6, 2000) if slope(t) > 0)
    widened, y = (
        mean + brentq(slope, 0.5, above) ** 0.5 * (MEMBERS - mean),
        mean[SENSORS] + innovation,
    )
    assert_close(on_members("EnKFN").analyse(MEMBERS, y), on_members("ETKF").analyse(widened, y))


@pytest.mark.parametrize("fine", [1e-14, 1e-30, 0])
def test_enkfn_beside_a_precise_sensor_is_the_limit_of_ordinary_ones(fine):
    found, expected = (
        on_members("EnKFN", [0, 3, 5], rk.Diagonal([1, noise, 1])).analyse(MEMBERS, [3, -2, 4])
        for noise in (fine, 1e-9)
    )
    assert_close((found.mean(0), found.T.cov()), (expected.mean(0), expected.T.cov()))


def test_denkf_converges_to_its_own_recursion():
    system = rk.System(rk.Linear([[0.9]]), rk.Select([0]), 0.3, 0.5, rk.Gaussian([0.0], 2.0))
    y, mean, variance, expected = random(4, 1), 0, 2, []
    for value in y[:, 0].tolist():
        gain = variance / (variance + 0.5)
        expected.append((mean + gain * (value - mean), (1 - gain / 2) ** 2 * variance))
        mean, variance = 0.9 * expected[-1][0], 0.81 * expected[-1][1] + 0.3
    found = rk.filters.DEnKF(system, members=100)(y.expand(100, -1, -1))
    found = torch.cat([found.mean, found.variance], -1).mean(0)
    np.testing.assert_allclose(found, expected, atol=0.03)


@pytest.mark.parametrize(("name", "theirs"), [("DEnKF", "DEnKF"), ("EAKF", "Serial mono")])
def test_an_analysis_equals_dapper(name, theirs):
    peer = pytest.importorskip("dapper.da_methods.ensemble", reason="DAPPER is an optional peer")
    members, y, noise = MEMBERS.numpy(), random(7).numpy(), peer.GaussRV(C=NOISE, M=7)
    expected = peer.EnKF_analysis(members.copy(), members[:, SENSORS], noise, y, theirs)
    np.testing.assert_allclose(on_members(name).analyse(MEMBERS, y), expected, atol=1e-10)


def localized(name, system, width=1.5, **options):
    return build(name, system, localization=rk.GaspariCohn(width), **options)


@LOCALIZED
@pytest.mark.parametrize("noise", [0.5, 1e-16])
def test_a_wide_taper_changes_nothing(name, noise):
    system, y = chaotic_system(name, r=noise), chaotic_data(steps=3)
    found, expected = (
        filt.smooth(y)
        for filt in (localized(name, system, 1e12, members=8), build(name, system, members=8))
    )
    for record in ("mean", "variance", "log_likelihood"):
        assert_close(getattr(found, record), getattr(expected, record), rtol=1e-5, atol=1e-5)


@LOCALIZED
def test_localized_sweeps_compile_and_run_on_other_devices(name):
    system, y = chaotic_system(name), chaotic_data(steps=3)
    filt = localized(name, system, [[1.0], [2.0]], inflation=1.1)
    whole = filt(y).mean
    assert_close(
        whole[1, 2], localized(name, system, 2, inflation=1.1)(y[2], experiment_ids=2).mean
    )
    assert_close(filt.compile(backend="eager", fullgraph=True)(y).mean, whole)
    assert localized(name, system).to("meta")(y.to("meta")).mean.shape == (3, 3, 6)


@LOCALIZED
def test_localized_gradients_equal_finite_differences(name):
    def loss(width, noise):
        estimate = localized(name, chaotic_system(name, r=noise), width).smooth(chaotic_data(2, 3))
        return estimate.log_likelihood.sum() + estimate.mean.sin().sum()

    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (1.3, 0.5)]
    assert torch.autograd.gradcheck(loss, values, fast_mode=True)


@LOCALIZED
def test_states_beyond_the_taper_are_left_alone_and_parameters_are_not(name):
    places = rk.Coordinates(range(SIZE - 1)).with_placeless(1)
    filt = on_members(name, [0, 9], inflation=1.3, localization=TAPER, coordinates=places)
    changed = (filt.analyse(MEMBERS, [1, torch.nan]) - MEMBERS).abs().amax(0) > 1e-12
    assert changed.nonzero().flatten().tolist() == [0, 1, 2, 3, 11]
    with pytest.raises(ValueError, match="only for localization"):
        on_members(name, coordinates=RING)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_serial_filter_is_stable_on_dense_precise_observations_sorted_by_place(compiled):
    rng, x = np.random.default_rng(0), np.arange(30.0)
    members, truth = rng.normal(size=(10, 30)).cumsum(1), rng.normal(size=30).cumsum()
    places, noise = np.sort(rng.uniform(0, 29, 400)), np.array([1e-4, 1.0])
    y = np.interp(places, x, truth) + np.sqrt(noise)[:, None] * rng.normal(size=400)

    def analysed(noise, y):
        sensors = rk.Grid({"x": x}).sensors(places[:, None])
        system = rk.System(lambda x: x, sensors, None, noise, rk.Ensemble(members))
        filt = rk.filters.EAKF(system, localization=rk.GaspariCohn(8.0))
        return (filt.compile(backend="eager", fullgraph=True) if compiled else filt).analyse(
            members, y
        )

    found = analysed(noise, y)
    assert np.abs(found[0].mean(0).numpy() - truth).mean() < 0.1
    assert_close(found[1], analysed(1.0, y[1]))  # which keeps its order
