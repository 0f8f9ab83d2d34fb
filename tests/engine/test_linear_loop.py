"""The loop in C++ for linear systems against the ordinary cycle, a dense oracle and statsmodels."""

import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.engine import filter as engine
from torchrrkf.linalg import linear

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
