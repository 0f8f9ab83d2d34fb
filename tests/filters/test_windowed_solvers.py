"""The short cuts and safeguards of the iterations over a window, against the long way."""

import warnings

import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, covariance, random
from scipy.optimize import minimize_scalar
from torch.testing import assert_close
from waits import Waits

import torchrrkf as rk


def results(estimate):
    return estimate.mean, estimate.variance, estimate.log_likelihood


@pytest.mark.parametrize("most_sensors", [1024, 0])
def test_a_kept_gain_gives_the_results_and_gradients_of_single_steps(most_sensors, monkeypatch):
    monkeypatch.setattr("torchrrkf.steps.window.solvers._MOST_SENSORS", most_sensors)
    system = chaotic_system("", r=rk.Dense(covariance(4, 2)))
    y = rk.simulate(system, 5, 3).observations
    found = []
    for sensors in (system.observation, lambda x: x[..., [0, 2, 3, 5]]):
        system.observation, sweep = sensors, torch.tensor([[1.0], [1.5]]).double()
        filt = rk.filters.Var3D(system, background=0.3, inflation=sweep)
        learned = rk.filters.Var3D(system, background=rk.Learned(0.3))
        loss = learned(y).log_likelihood.sum()
        found.append((results(filt(y)), torch.autograd.grad(loss, list(learned.parameters()))))
    assert_close(*found)


def test_a_kept_estimate_of_the_variance_is_that_of_each_step():
    system = chaotic_system("")
    y, filt = rk.simulate(system, 4, 2).observations, build("Var3D", system, direct=False)
    whole = filt(y).variance
    assert_close(whole, whole[:1, :1].expand_as(whole))
    y[0, 1] = torch.nan
    gapped = filt(y).variance
    assert_close((gapped[1], gapped[0, 1]), (whole[1], torch.full_like(whole[0, 1], 0.3)))


def test_probes_in_groups_are_the_same_probes(monkeypatch):
    filt, y = build("Var4D", chaotic_system(""), direct=False, probes=5), chaotic_data(2, 3)[:, :2]
    whole = filt(y).variance
    monkeypatch.setattr("torchrrkf.steps.window.adjoint._PROBED_AT_ONCE", 36)
    assert_close(filt(y).variance, whole)


def test_the_probes_variance_has_its_gradient():
    def variance(size):
        filt = rk.filters.Var3D(chaotic_system(""), background=size, direct=False)
        return filt(chaotic_data(2, 3)).variance.sum()

    size = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    slope = (variance(0.301) - variance(0.299)) / 0.002
    assert_close(torch.autograd.grad(variance(size), size)[0], slope, rtol=1e-3, atol=0)


def saturating():
    return rk.System(None, torch.atan, None, 0.01, rk.Gaussian(torch.tensor([3.0]).double(), 25.0))


@pytest.mark.parametrize("direct", [True, False])
def test_a_step_that_overshoots_is_halved(direct):
    """On an arctangent, whole Gauss-Newton steps leap from side to side."""
    filt = rk.filters.Var3D(saturating(), background=25.0, direct=direct)
    y = torch.tensor([0.0, 1.2]).double().reshape(2, 1, 1)
    found = filt(y).mean
    for reading, mean in zip(y, found, strict=True):

        def cost(x, reading=reading):
            return (x - 3) ** 2 / 25 + float(reading - torch.tensor(x).atan()) ** 2 / 0.01

        best = minimize_scalar(cost, bounds=(-5, 5), options={"xatol": 1e-9}).x
        assert float(mean) == pytest.approx(best, abs=1e-5)
        assert_close(filt(reading).mean, mean)


def test_iterations_that_end_in_a_leap_draw_one_warning():
    system = saturating()
    system.prior = rk.Ensemble(3 + 0.5 * random(8, 1))
    system.observation_noise = 1e-4
    filt = rk.filters.IEnKS(system)
    with pytest.warns(UserWarning, match="10 iterations have not converged"):
        filt([[-1.0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        filt([[-1.0]])
        rk.filters.IEnKS(system)([[1.2]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("IEnKS", {"iterations": 10}),
        ("IEnKS", {"iterations": 10, "finite_size": True}),
        ("Var4D", {"iterations": 10}),
        ("ParticleFilter", {}),
    ],
)
def test_skipping_the_experiments_that_are_done_changes_nothing(name, options, monkeypatch):
    filt, y = build(name, chaotic_system(""), members=20, **options), chaotic_data(steps=4)
    expected = results(filt(y))
    monkeypatch.setattr("torchrrkf.linalg.checks.may_read", lambda _: False)
    assert_close(results(filt(y)), expected)


@pytest.mark.parametrize("finite_size", [False, True])
def test_the_careful_route_iterates_to_the_same_members(finite_size, monkeypatch):
    filt = build("IEnKS", chaotic_system(""), finite_size=finite_size, iterations=10)
    y = chaotic_data(steps=3)
    expected = results(filt(y))
    monkeypatch.setattr("torchrrkf.linalg.is_stiff", lambda _: True)
    assert_close(results(filt(y)), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("IEnKS", {"iterations": 5, "lag": 1}),
        ("Var3D", {}),
        ("Var3D", {"direct": False, "probes": 4}),
        ("Var4D", {"iterations": 5, "lag": 1}),
        ("ParticleFilter", {}),
    ],
)
def test_on_the_path_of_a_gpu_the_host_seldom_waits(name, options, monkeypatch):
    system = chaotic_system("")
    filt, y = build(name, system, **options), rk.simulate(system, 13, 2).observations
    expected = results(filt(y))
    monkeypatch.setenv("TORCHRRKF_NATIVE", "0")
    monkeypatch.setattr("torchrrkf.linalg.native.library", lambda *_: None)
    counts = []
    for steps in (3, 13):
        with Waits() as waits:
            found = filt(y[:, :steps])
        counts.append(waits.calls.total())
    assert counts[1] - counts[0] <= 1
    assert_close(results(found), expected)
