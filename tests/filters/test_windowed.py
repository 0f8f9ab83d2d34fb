"""`Var3D`, `Var4D` and `IEnKS` against dense answers, and their windows across a split run."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from catalogue import WINDOWED, build, chaotic_data, chaotic_system, covariance, random
from oracles import Problem, kalman_update
from places import sea, tracks_on, uneven
from scipy.linalg import sqrtm
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.io.restart import load_restart, save_restart

SENSORS, MODEL = [0, 2, 3, 5], rk.models.Lorenz96(6, steps=2)
BACKGROUNDS = {
    "dense": (rk.Dense, covariance(6, 8), lambda B: B),
    "singular": (rk.Diagonal, torch.tensor([1, 0, 2, 0.5, 0, 3]).double(), torch.diag),
    "low rank": (rk.LowRank, random(2, 6), lambda rows: rows.mT @ rows),
}


def variational(system, lag, **options):
    if not lag:
        return rk.filters.Var3D(system, **options)
    return rk.filters.Var4D(system, lag=lag, **options)


def run(states, steps):
    for _ in range(steps):
        states = MODEL(torch.from_numpy(states)).numpy()
    return states


def perfect(**changes):
    system = chaotic_system("", q=None)
    for name, part in {"dynamics": MODEL, **changes}.items():
        setattr(system, name, part)
    return system


def results(estimate):
    return estimate.mean, estimate.variance, estimate.log_likelihood


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(("lag", "form"), [(0, "singular"), (1, "low rank"), (3, "dense")])
def test_a_linear_system_gets_the_best_linear_estimate_of_each_window(lag, form, direct):
    problem, (kind, values, written_out) = Problem.constant(noise_rank=0), BACKGROUNDS[form]
    problem.A = [0.4 * random(6, 6, seed=k).numpy() for k in range(6)]
    system = problem.system(dynamics=rk.TimeVarying([rk.Linear(A) for A in problem.A[:5]]))
    options = {"background": kind(values), "inflation": 1.2, "direct": direct, "probes": 4000}
    filt = variational(system, lag, **options)
    record = ["mean", "variance", "innovation_variance"]
    estimate, B = filt(problem.y, record=record), 1.44 * written_out(values).numpy()
    anchor, at, likelihood = problem.mean, 0, 0
    for k in range(6):
        if k - at > lag:
            anchor, at = problem.A[at] @ anchor, at + 1
        M, (C, R, y) = np.eye(6), problem.observed(k)
        for A in problem.A[at:k]:
            M = A @ M
        share = 1e-7 if direct else 4 * (2 / 4000) ** 0.5
        if len(y):
            S = C @ M @ B @ M.T @ C.T + R
            found = estimate.innovation_variance[k, np.isfinite(problem.y[k])]
            np.testing.assert_allclose(found, np.diag(S), share)
            likelihood += multivariate_normal(C @ M @ anchor, S).logpdf(y)
            likelihood += 0 if direct else np.log(np.linalg.det(S) / np.linalg.det(R)) / 2
        anchor, P = kalman_update(anchor, B, C @ M, R, y)
        np.testing.assert_allclose(estimate.mean[k], M @ anchor, atol=1e-8)
        np.testing.assert_allclose(estimate.variance[k], np.diag(M @ P @ M.T), share, 1e-10)
    np.testing.assert_allclose(estimate.log_likelihood, likelihood)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("lag", [0, 2])
def test_a_nonlinear_cost_is_minimized(lag, direct):
    def observe(x):
        return x[..., SENSORS] + 0.03 * x[..., 1:5] ** 2

    def misfits(x, background, depth, y):
        return np.append((x - background) / 0.3**0.5, (y - observe(run(x, depth))) / 0.5**0.5)

    system = perfect(observation=observe)
    y, anchor = rk.simulate(system, 4).observations[0], system.prior.mean.numpy()
    options = {"background": 0.3, "direct": direct, "iterations": 30, "tolerance": 1e-7}
    estimate = variational(system, lag, **options)(y)
    for k in range(4):
        anchor, depth = run(anchor, k > lag), min(k, lag)
        given = (anchor, depth, y[k].numpy())
        anchor = least_squares(misfits, anchor, "3-point", ftol=None, xtol=1e-12, args=given).x
        np.testing.assert_allclose(estimate.mean[k], run(anchor, depth), atol=1e-5)


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("name", ["ETKF", "EnKFN"])
def test_on_a_linear_system_the_iterative_smoother_is_its_filter(name, lag):
    problem, options = Problem.constant(), {"members": 5, "inflation": 1.1, "rotate": True}
    expected = getattr(rk.filters, name)(problem.system(), **options)(problem.y)
    for dynamics in (rk.Linear(problem.A[0]), lambda x: x @ torch.tensor(problem.A[0]).mT):
        system = problem.system(dynamics=dynamics)
        filt = rk.filters.IEnKS(system, lag=lag, finite_size=name == "EnKFN", **options)
        assert_close(results(filt(problem.y)), results(expected))


@pytest.mark.parametrize("lag", [1, 2])
def test_the_iterative_smoother_of_bocquet_and_sakov(lag):
    members, y = 2 + random(5, 6), chaotic_data()[1].numpy()
    system = perfect(prior=rk.Ensemble(members))
    filt = rk.filters.IEnKS(system, lag=lag, iterations=4, tolerance=0, inflation=1.1)
    found, E = filt(y, record="members").members, members.numpy()

    def inflated(E):
        return E.mean(0) + 1.1 * (E - E.mean(0))

    for k in range(len(y)):
        x, X, w, T = E.mean(0), E - E.mean(0), np.zeros(5), np.eye(5)
        for _ in range(4):
            seen = run(x + (w + T) @ X, min(k, lag))[:, SENSORS]
            Y = np.linalg.solve(T, seen - seen.mean(0))
            hessian = 4 * np.eye(5) + Y @ Y.T / 0.5
            w = w + np.linalg.solve(hessian, Y @ (y[k] - seen.mean(0)) / 0.5 - 4 * w)
            T = 2 * np.linalg.inv(sqrtm(hessian))
        E = x + (w + T) @ X
        np.testing.assert_allclose(found[k], inflated(run(E, min(k, lag))), atol=1e-6)
        E = inflated(run(E, k >= lag))


def driven(name):
    system = chaotic_system(name)
    system.dynamics = lambda x, *, inputs, step: MODEL(x) + inputs / (1 + step)
    return build(name, system, lag=3, iterations=2, inflation=1.05)


@pytest.mark.parametrize("name", ["IEnKS", "Var4D"])
def test_a_run_may_be_split_anywhere_in_its_window(name):
    y, inputs, filt = chaotic_data(steps=5), random(5, 1), driven(name)
    whole = filt(y, inputs=inputs)
    for k in range(5):
        stored, later = io.BytesIO(), driven(name)
        if k:
            torch.save(filt.state_dict(), stored)
            later.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
        part = later(y[:, k : k + 1], inputs=inputs[k : k + 1], resume=k > 0)
        assert_close(part.mean[:, 0], whole.mean[:, k], rtol=1e-12, atol=1e-12)
        filt = later
    assert filt.state_dict()["format_version"] == 2
    kinds = {value.dtype for value in filt.float().state.extras.values()}
    assert kinds == {torch.float32, torch.bool}


def test_a_state_without_extras_stays_in_format_1():
    filt = build("IEnKS", chaotic_system(""), lag=1)
    filt(chaotic_data(steps=3))
    assert filt.state_dict()["format_version"] == 1


def test_a_state_that_was_edited_starts_a_new_window():
    y, filt = chaotic_data(), build("Var4D", perfect())
    state = filt(y[:, :3]).state
    moved = replace(state, mean=state.mean + 1)
    expected = filt(y[:, 3:], state=replace(moved, extras={})).mean
    assert_close(filt(y[:, 3:], state=moved).mean, expected)


def test_by_the_adjoint_each_experiment_converges_and_fails_by_itself():
    y, filt = chaotic_data(steps=3), variational(perfect(), 2, background=0.3, direct=False)
    y[2, 1] = 1e200
    with torch.inference_mode():
        whole = filt(y)
    assert whole.failed.tolist() == [False, False, True]
    assert_close(whole.mean[1], filt(y[1]).mean, rtol=1e-9, atol=1e-9)


def test_the_gradient_through_conjugate_gradients_is_that_of_the_direct_solution():
    def gradient(direct):
        values = torch.tensor([8, 0.5, *[0.3] * 6], dtype=torch.float64, requires_grad=True)
        system = chaotic_system("", forcing=values[0], q=None, r=values[1])
        filt = variational(system, 2, background=rk.Diagonal(values[2:]), direct=direct)
        filt.analysis.iterations = 2
        return torch.autograd.grad(filt(chaotic_data(2, 3)).mean.sin().sum(), values)

    assert_close(gradient(False), gradient(True))


@pytest.mark.filterwarnings("ignore:.*count as missing")
@pytest.mark.parametrize("lag", [0, 2])
def test_a_grids_covariance_and_moving_sensors(lag):
    grid = rk.Grid({"y": uneven(1, 0, 4), "x": uneven(0, 1, 6)}, mask=sea(4, 6))
    B, prior = grid.covariance(1.0, 0.2), rk.Gaussian(random(grid.size), 1.0)
    model = grid.model(lambda f: 0.5 * f + 0.4 * f.roll(1, -1))
    system = rk.System(model, grid.sensors(tracks_on(grid, 7, 5)), None, 0.5, prior)
    y, dense = rk.simulate(system, 4, 2).observations, rk.Dense(B(torch.eye(grid.size).double()))
    expected = variational(system, lag, background=dense)(y).mean
    for direct in (True, False):
        assert_close(variational(system, lag, background=B, direct=direct)(y).mean, expected)


@pytest.mark.parametrize("direct", [True, False])
def test_bounds_clip_the_analysis_of_a_linear_observation(direct):
    system = rk.System(None, lambda x: x[..., :2], None, 0.5, rk.Gaussian([0.1, 0.2, 0.3]))
    options, y = {"background": rk.Dense(covariance(3, 1)), "direct": direct}, [[-2.0, 1.0]]
    free = variational(system, 0, **options)(y).mean
    bounded = variational(system, 0, constraint=rk.Bounds(0), **options)(y).mean
    assert free.min() < 0
    assert_close(bounded, free.clamp(min=0))


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in WINDOWED), ("Var3D", {"direct": False})]
)
def test_a_gated_reading_is_a_gap_in_every_iteration(name, options):
    y = chaotic_data(steps=3)
    y[1, 2, 1] = 50
    gated = build(name, chaotic_system(name), gate=10, **options)(y)
    y[1, 2, 1] = torch.nan
    assert gated.rejected_readings.tolist() == [0, 1, 0]
    assert_close(results(gated), results(build(name, chaotic_system(name), **options)(y)))


def test_what_is_ignored_or_unsolved_draws_a_warning(monkeypatch):
    with pytest.warns(UserWarning, match="ignores process_noise"):
        rk.filters.Var4D(chaotic_system(""), background=1.0)
    monkeypatch.setattr("torchrrkf.steps.conjugate._MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="have not converged"):
        build("Var4D", perfect(), direct=False, iterations=1)(chaotic_data(steps=3))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"background": 0}, "not zero"),
        ({}, {"background": rk.Diagonal([1, 1])}, "background has size 2"),
        ({}, {"lag": 0}, "lag"),
        ({}, {"iterations": 0}, "iterations"),
        ({}, {"tolerance": -1}, "tolerance"),
        ({}, {"inflation": rk.steps.AdaptiveInflation()}, "constant inflation"),
        ({}, {"direct": False, "probes": 0, "gate": 3}, "direct=True"),
        ({"observation_noise": 0}, {"direct": False}, "above zero"),
        ({"dynamics": rk.models.NumPyModel(np.sin)}, {"direct": False}, "written in PyTorch"),
        ({"dynamics": torch.Tensor.detach}, {"direct": False}, "detach"),
        ({"process_noise": 1, "cross_covariance": torch.zeros(6, 4)}, {}, "cross_covariance"),
    ],
)
def test_bad_input_names_its_cause(changes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build("Var4D", perfect(**changes), **options)(chaotic_data(steps=3))


def test_a_window_goes_through_a_restart_file_and_into_a_larger_batch(tmp_path):
    y, filt = chaotic_data()[1], build("IEnKS", chaotic_system(""), lag=3, iterations=2)
    save_restart(tmp_path / "carried", "test", {"state": filt(y[:3]).state.to_dict()})
    state = rk.filters.FilterState.from_dict(load_restart(tmp_path / "carried", "test")["state"])
    rest = filt(y[3:].expand(2, -1, -1), state=state)
    assert_close(rest.mean, filt(y).mean[3:].expand(2, -1, -1))


def test_a_solver_that_was_not_asked_for_says_what_it_cannot_report():
    system = rk.System(lambda x: x, rk.Select([0]), None, 1.0, rk.Gaussian([0] * 300, 1.0))
    with pytest.warns(UserWarning, match="that of 32 probes, to about 25%"):
        estimate = rk.filters.Var3D(system, background=3.0)([[4.0]])
    assert estimate.mean[0, 0].item() == pytest.approx(3.0)
    assert estimate.variance[0, 0].item() == pytest.approx(0.75, rel=0.75)
    assert_close(estimate.variance[0, 1:], torch.full_like(estimate.mean[0, 1:], 3.0))
    without = rk.filters.Var3D(system, background=3.0, direct=False, probes=0)([[4.0]])
    assert without.variance[0, 0].item() == pytest.approx(3.0)
