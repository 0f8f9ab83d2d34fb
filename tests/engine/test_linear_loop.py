"""The loop in C++ for linear systems against the ordinary cycle, a dense oracle and statsmodels."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from catalogue import covariance, random, stable_matrix, system_s
from oracles import Problem, condition
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.engine import filter as engine
from torchrrkf.linalg import linear
from torchrrkf.systems.coordinates import Placement

pytestmark = pytest.mark.skipif(not linear.serves(torch.ones(1)), reason="there is no C++ compiler")

RECORDS = [*linear.RECORDS, "inflation", "retained_variance", "lost_members"]


@pytest.fixture
def ordinary_runs(monkeypatch):
    """Has an entry for each run of the ordinary loop."""
    runs, loop = [], engine.Loop
    monkeypatch.setattr(engine, "Loop", lambda *given: runs.append(1) or loop(*given))
    return runs


def by_the_cycle(filt):
    """A copy that takes the ordinary loop, as any filter does whose parts have a hook."""
    twin = copy.deepcopy(filt)
    twin.analysis.register_forward_hook(lambda *_: None)
    return twin


def assert_same(found, expected, tolerance=1e-9, same_root=True):
    def contents(estimate):
        values = estimate.records | {f"state {k}": v for k, v in estimate.state.to_dict().items()}
        values |= {"total": estimate.log_likelihood, "lost": estimate.lost_members}
        roots = {k: v if same_root else v.mT @ v for k, v in values.items() if "factor" in k}
        return values | roots | {"rejected": estimate.rejected_readings}

    assert list(found.records) == list(expected.records)
    assert all(record.is_contiguous() for record in found.records.values())
    assert_close(
        contents(found), contents(expected), rtol=tolerance, atol=tolerance, equal_nan=True
    )


class Case:
    """A random system of any kind that the loop takes, with its data."""

    def __init__(self, seed, dtype=torch.float64):
        self.rng, self.dtype, self.same_root = np.random.default_rng(seed), dtype, True
        pick = self.pick
        n, p = pick(1, 2, 3, 4, 4, 5, 7, 9, 13, 27), pick(1, 1, 2, 3, 5, 10)
        self.steps, self.batch = pick(1, 2, 4, 6), pick((), (), (1,), (2,), (7,), (3, 5), (2, 1))
        m = pick(0, 0, 1, 3)
        dynamics = self.maybe_varying(lambda: self.matrix(n, n, m))
        sensors = self.maybe_varying(lambda: self.matrix(p, n, m))
        process = self.maybe_varying(lambda: self.covariance(n, singular=True))
        self.same_root &= not isinstance(process, rk.TimeVarying)  # A zero among them turns it.
        noise = self.maybe_varying(lambda: self.covariance(p, singular=False))
        prior = rk.Gaussian(self.values(n), self.covariance(n, singular=True))
        prior = pick(prior, prior, prior, rk.Ensemble(self.values(pick(2, n + 3), n)))
        system = rk.System(dynamics, sensors, process, noise, prior)
        self.filter = rk.filters.Filter(
            system,
            propagation=rk.steps.Tangent(),
            forecast_truncation=pick(
                rk.steps.Compress(), rk.filters.KF(system).forecast_truncation
            ),
            inflation=pick(None, None, 1.2, 0.9, 1 + self.values().abs() / 4),
        )
        fed = any(getattr(each, "input_matrix", None) for each in system.modules())
        self.inputs = self.values(self.steps, m) if fed else None
        y = self.normal(*self.batch, p, self.steps).mT
        gaps = self.rng.random(pick((), (self.steps, p), y.shape, (*y.shape[:-1], 1))) < 0.3
        self.y = y.masked_fill(torch.as_tensor(gaps), torch.nan) if gaps.ndim else y

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def normal(self, *shape):
        return torch.as_tensor(self.rng.standard_normal(shape)).to(self.dtype)

    def values(self, *shape):
        """Now and then with some of the batch axes."""
        axes = [self.pick(1, length, length) for length in self.batch]
        return self.normal(*self.pick((), (), (), (), (), axes), *shape)

    def maybe_varying(self, make):
        return make() if self.pick(0, 1, 1) else rk.TimeVarying(make() for _ in range(self.steps))

    def matrix(self, rows, n, inputs):
        if rows != n and self.pick(0, 0, 1):
            return rk.Select(self.rng.integers(n, size=rows))
        A = (self.values(n, rows).mT * (self.normal(rows, n) > self.pick(-9, 0))) / (2 * n**0.5)
        B = self.values(rows, inputs) if inputs and self.pick(0, 1, 1) else None
        return rk.Linear(A + torch.eye(rows, n) / 2, B)

    def covariance(self, n, singular):
        kind = self.pick("number", "diagonal", "dense", "rows", *["zero"] * singular)
        count = self.pick(2 * n + 1, *[max(1, n // 2), max(1, n - 1)] * singular)
        rows = self.values(count, n) / count**0.5
        if kind == "diagonal":
            kept = self.normal(n) > (self.pick(-9, 0) if singular else -9)
            return rk.Diagonal((0.1 + self.values(n).abs()) * kept)
        if kind == "number":
            return 0.1 + self.values().abs()
        self.same_root &= count > n or kind == "zero"  # A pivot of round-off may count as zero.
        return {"dense": rk.Dense(rows.mT @ rows), "rows": rk.LowRank(rows), "zero": None}[kind]


@pytest.mark.filterwarnings("ignore:.* is a bare")
@pytest.mark.parametrize("first", range(0, 120, 20))
def test_it_equals_the_ordinary_cycle_on_random_systems(first, ordinary_runs):
    for seed in range(first, first + 20):
        single = seed % 4 == 3
        case = Case(seed, torch.float32 if single else torch.float64)
        fast, y, u = case.filter, case.y, case.inputs
        cut = case.steps // 2

        def calls(filt, y=y, u=u, cut=cut):
            yield filt(y, inputs=u, record=RECORDS)
            if cut:
                early, late = (None, None) if u is None else (u[..., :cut, :], u[..., cut:, :])
                start = filt(y[..., :cut, :], inputs=early, record=[]).state
                yield filt.step(y[..., cut, :], None if u is None else early[..., -1, :])
                yield filt.smooth(y[..., cut:, :], inputs=late, state=start, record=RECORDS)
            yield filt.smooth(y, inputs=u)

        expected = list(calls(by_the_cycle(fast)))
        ordinary_runs.clear()
        for found, wanted in zip(calls(fast), expected, strict=True):
            assert_same(found, wanted, 1e-3 if single else 1e-8, case.same_root and not single)
        assert not ordinary_runs


@pytest.mark.parametrize("size", [4, 11])
def test_a_long_series_equals_statsmodels(size, ordinary_runs):
    """Between its gaps the factor settles, and its cycles are skipped."""
    problem = Problem.constant(size, 3, steps=1500)
    problem.y[400:420], problem.y[700:1100, 1], problem.y[-1, 0] = np.nan, np.nan, np.nan
    peer = KalmanSmoother(3, size, tolerance=0)
    peer.bind(problem.y)
    peer["transition"], peer["design"], peer["selection"] = problem.A[0], problem.C[0], np.eye(size)
    peer["state_cov"], peer["obs_cov"] = problem.Q[0], problem.R[0]
    peer.initialize_known(problem.mean, problem.P)
    found, filt = peer.smooth(), rk.filters.KF(problem.system())
    for own, mean, P in [
        (filt(problem.y), found.filtered_state, found.filtered_state_cov),
        (filt.smooth(problem.y), found.smoothed_state, found.smoothed_state_cov),
    ]:
        np.testing.assert_allclose(own.mean, mean.T, atol=1e-10)
        np.testing.assert_allclose(own.variance, P.diagonal(), rtol=1e-10)
        np.testing.assert_allclose(own.log_likelihood, found.llf_obs.sum(), rtol=1e-12)
    assert not ordinary_runs


def test_many_states_equal_the_dense_answer(ordinary_runs):
    problem = Problem.constant(70, 45, steps=4, noise_rank=25)
    own = rk.filters.KF(problem.system()).smooth(problem.y)
    results = own.mean, own.variance, own.log_likelihood
    for result, expected in zip(results, condition(problem, smooth=True), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-7, atol=1e-9)
    assert not ordinary_runs


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_threads_share_many_tracks(gaps, monkeypatch, ordinary_runs):
    monkeypatch.setattr("torchrrkf.runtime.native.calling.thread_count", lambda: 3)
    y = random(403, 12, 2)
    y[random(403, 12, 2, seed=1).abs() < gaps] = torch.nan
    filt = rk.filters.KF(system_s(process_noise=[[0.1], [0.2], [0.3]]))
    found = filt.smooth(y, record=RECORDS)
    assert not ordinary_runs
    assert_same(found, by_the_cycle(filt).smooth(y, record=RECORDS))


Y, U = random(3, 8, 2), random(3, 8, 1)


def driven(dtype=torch.float64):
    """Each tensor is its own, and may be changed."""
    A, B, C = (each.to(dtype) for each in (stable_matrix(2), random(2, 1), random(2, 2)))
    noise = rk.Dense(covariance(2, 1).to(dtype))
    parts = {"dynamics": rk.Linear(A, B), "observation": rk.Linear(C), "observation_noise": noise}
    return rk.filters.KF(system_s(dtype, **parts), inflation=1.1)


class Doubled(rk.Linear):
    def apply_linear(self, state):
        return 2 * super().apply_linear(state)


def to_system(name, make):
    return lambda filt: setattr(filt.system, name, make())


def behind_its_back(tensor):
    tensor.numpy()[...] *= 1.5


def patch(model):
    plain = model.apply_linear
    model.apply_linear = lambda state: 2 * plain(state)


def moving_sensors():
    sensors, places = rk.Select([0, 1]), torch.zeros(8, 2, 1)
    places[5, 0] = torch.nan
    sensors.placement = Placement(rk.Coordinates([0, 1]), places)
    return sensors


def fail_one(filt):
    filt.state.mean[1] = 1e200


CHANGES = {
    "nothing": lambda filt: None,
    "A, in place": lambda filt: filt.system.dynamics.matrix.value.mul_(0.5),
    "B, by NumPy": lambda filt: behind_its_back(filt.system.dynamics.input_matrix.value),
    "R, by NumPy": lambda filt: behind_its_back(filt.system.observation_noise.matrix.value),
    "Q, to zero": lambda filt: filt.system.process_noise.variances.value.zero_(),
    "a sweep of Q": to_system("process_noise", lambda: [[0.1], [0.7]]),
    "a varying R": to_system("observation_noise", lambda: rk.TimeVarying(range(1, 9))),
    "an exact sensor": to_system("observation_noise", lambda: rk.Diagonal([0, 1])),
    "a learned R": to_system("observation_noise", lambda: rk.Dense(rk.Learned(covariance(2, 2)))),
    "correlated noise": to_system("cross_covariance", lambda: 0.05 * torch.eye(2)),
    "angles": to_system("angles", lambda: rk.Angles([0], [0], 0.5)),
    "a subclass": to_system("observation", lambda: Doubled(np.eye(2))),
    "moving sensors": to_system("observation", moving_sensors),
    "a patch": lambda filt: patch(filt.system.observation),
    "a hook": lambda filt: filt.system.dynamics.register_forward_hook(lambda *call: call[2] + 1),
    "no inflation": lambda filt: setattr(filt, "inflation", None),
    "adaptive inflation": lambda filt: setattr(filt, "inflation", rk.steps.AdaptiveInflation()),
    "a constraint": lambda filt: setattr(filt, "constraint", rk.Bounds(0)),
    "a gate": lambda filt: setattr(filt, "gate", 0.5),
    "the state, in place": lambda filt: filt.state.mean.add_(1),
    "a failure": fail_one,
    "a reset": lambda filt: filt.reset(),
    "a reset of one": lambda filt: filt.reset(torch.tensor([False, True, False])),
    "a stored state": lambda filt: filt.load_state_dict(copy.deepcopy(filt.state_dict())),
    "float32": lambda filt: filt.float(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_steps_is_honoured(change):
    def run(filt):
        for k in range(6):
            if k == 3:
                CHANGES[change](filt)
            yield filt.step(Y[:, k], U[:, k], record=list(linear.RECORDS))
        yield filt(Y[:, 6:], inputs=U[:, 6:], state=replace(filt.state, inputs=U[:, 5]))

    # All are compared at the end, so that a later step which wrote into one would show.
    for found, expected in zip(list(run(driven())), list(run(by_the_cycle(driven()))), strict=True):
        assert_same(found, expected, 1e-4 if change == "float32" else 1e-9)
        assert found.mean.requires_grad == expected.mean.requires_grad


def test_a_step_like_the_last_goes_round_the_door_and_no_other(monkeypatch):
    checks, check = [], engine.make_request
    monkeypatch.setattr(engine, "make_request", lambda *given: checks.append(1) or check(*given))
    fast, plain = driven(), by_the_cycle(driven())
    y, masked = Y[0].numpy(), np.ma.masked_array([1.0, 2.0], [True, False])
    for observation, options, passes in [
        (y[0], {}, 1),
        (y[1], {}, 0),
        (masked, {}, 0),
        ([np.nan, np.nan], {}, 0),
        (Y[0, 2].float(), {}, 0),
        (y[3], {"record": "innovation"}, 1),
        (y[4], {"record": ["innovation"]}, 0),
        (y[4], {"record": {"innovation": lambda snapshot: snapshot.mean}}, 1),
        (y[5], {"record": np.array(["mean", "factor"])}, 1),
        (y[5], {}, 1),
        (y[6], {"experiment_ids": 7}, 1),
        (Y[:, 6], {}, 1),
        (Y[:, 7], {}, 0),
    ]:
        expected = plain.step(observation, 0.5, **options)
        checks.clear()
        assert_same(fast.step(observation, 0.5, **options), expected)
        assert len(checks) == passes


@pytest.mark.parametrize(
    ("y", "inputs", "message"),
    [
        ([1, np.inf], 1, "y holds an infinite"),
        ([1, 2, 3], 1, "observes 2 components"),
        ([1, 2], np.nan, "inputs must be finite"),
        ([1, 2], None, "B needs inputs"),
    ],
)
def test_a_bad_step_is_refused_and_loses_nothing(y, inputs, message):
    filt = driven()
    last = [filt.step([1, 2], 1) for _ in range(2)][-1]
    with pytest.raises(ValueError, match=message):
        filt.step(y, inputs)
    assert filt.state is last.state


def test_a_reading_that_wants_a_gradient_gets_it():
    def gradient(filt):
        filt.step(Y[0, 0], 1), filt.step(Y[0, 1], 1)
        y = Y[0, 2].clone().requires_grad_()
        return torch.autograd.grad(filt.step(y, 1).mean.sum(), y)

    assert_close(gradient(driven()), gradient(by_the_cycle(driven())))


@torch.no_grad()
def test_steps_keep_their_precision_under_autocast():
    def last_mean(lowered):
        filt = driven(torch.float32)
        filt.system.process_noise = rk.Dense(rk.Learned(covariance(2, 2).float()))
        with torch.autocast("cpu", enabled=lowered):
            return [filt.step(y, 1) for y in Y[0]][-1].mean

    assert torch.equal(last_mean(True), last_mean(False))
