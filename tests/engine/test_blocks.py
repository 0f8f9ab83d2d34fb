"""The path that a GPU takes: it seldom waits, and a wrong guess changes no result."""

import pytest
import torch
from catalogue import ALL, CONFINED, build, chaotic_data, chaotic_system, random, stable_matrix
from light import light_system
from torch.testing import assert_close
from waits import Waits

import torchrrkf as rk
from torchrrkf import linalg
from torchrrkf.linalg import checks, native


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def switch():
        monkeypatch.setenv("TORCHRRKF_NATIVE", "0")
        monkeypatch.setattr(native, "library", lambda *_: None)

    return switch


def linear_system(size=6, noise=0.5, prior=1.0, q=0.05):
    dynamics, start = rk.Linear(stable_matrix(size)), rk.Gaussian(random(size), prior)
    return rk.System(dynamics, rk.Select(range(0, size, 2)), q, noise, start)


def test_work_is_done_again_only_after_a_wrong_guess():
    guesses, runner = [], checks.Checks()

    def work(good):
        guesses.append(checks.holds(torch.tensor([True, good]), "site"))
        return guesses[-1]

    results = [
        runner.run(lambda good=good: work(good)) for good in (True, False, False, True, True)
    ]
    assert results == [True, False, False, False, True]
    assert guesses == [True, True, False, False, False, True]


def test_an_error_counts_only_if_no_guess_was_wrong():
    def work(good):
        if checks.holds(torch.tensor(good), "site"):
            raise ValueError("from the model")
        return "safe"

    assert checks.Checks().run(lambda: work(False)) == "safe"
    with pytest.raises(ValueError, match="from the model"):
        checks.Checks().run(lambda: work(True))


@pytest.mark.parametrize("name", ["KF", "UKF", "ETKF", "LETKF", "EnKFN", "RRSQRT"])
@pytest.mark.parametrize("precise", [1e-3, 1e-7, 1e-14])
def test_precise_sensors_in_the_middle_of_a_block_change_nothing(name, precise, as_on_a_gpu):
    noises = [rk.Diagonal([precise if k in (3, 4) else 0.5, 0.5, 0.5]) for k in range(7)]
    system, y = linear_system(noise=rk.TimeVarying(noises)), random(2, 7, 3)
    expected, seen = build(name, system, members=8).smooth(y), []
    filtered = build(name, system, members=8)(y)
    as_on_a_gpu()
    found = build(name, system, members=8).smooth(y)
    record = {"mean": lambda each: seen.append(each.step) or each.mean, "variance": None}
    for one, two in (
        (found, expected),
        (build(name, system, members=8)(y, record=record), filtered),
    ):
        assert_close(one.records, two.records, rtol=1e-6, atol=1e-8)
        assert_close(one.log_likelihood, two.log_likelihood, rtol=1e-7, atol=0)
    assert seen == list(range(7))


@pytest.mark.parametrize("name", ["ETKF", "LETKF", "EnKFN"])
def test_gradients_are_the_same_and_need_no_wait(name, as_on_a_gpu):
    def loss():
        filt = build(name, chaotic_system(name), inflation=rk.Learned(1.05))
        return filt(random(2, 4, 4)).mean.square().mean(), list(filt.parameters())

    expected = torch.autograd.grad(*loss())
    as_on_a_gpu()
    arguments = loss()
    with Waits() as waits:
        found = torch.autograd.grad(*arguments)
    assert_close(found, expected, rtol=1e-9, atol=0)
    assert not waits.calls


BY_EIGENVECTORS = ["SVDRRUKF", "RRSQRT", "RRTSQRT", "SqrtSLKF", "SSQRTKF"]
CYCLES = 30
AT_THE_DOOR = 3  # Has the system changed? Has y gaps? Has an experiment failed?


def assert_few_waits(filt, y, eigh_each_cycle=False):
    filt(y[..., :2, :])  # The first call tries the model.
    with Waits() as waits:
        estimate = filt(y)
    assert not estimate.failed.any()
    allowed = min(waits.calls["_linalg_eigh"], CYCLES + 2) if eigh_each_cycle else 0
    allowed += type(filt).__name__ in CONFINED  # Input validation also checks the rank of Γ.
    assert waits.calls.total() - allowed <= AT_THE_DOOR + CYCLES / 10, waits.calls


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ALL)
def test_the_host_waits_at_most_once_in_ten_cycles(name, as_on_a_gpu):
    as_on_a_gpu()
    system = linear_system(q=None if name == "SSQRTKF" else 0.05)
    y = rk.simulate(system, CYCLES, 2).observations
    y[0, 5], y[1, 7, 1] = torch.nan, torch.nan
    lighter = {"iterations": 2} if name in ("IEnKS", "Var4D") else {}
    assert_few_waits(build(name, system, rank=4, **lighter), y, name in BY_EIGENVECTORS)


@pytest.mark.parametrize("name", ["LETKF", "EAKF", "EnKF"])
def test_moving_sensors_add_no_wait(name, as_on_a_gpu):
    as_on_a_gpu()
    grid = rk.Grid({"y": torch.arange(4.0), "x": torch.arange(5.0)})
    sensors = grid.sensors(3 * random(CYCLES, 2, 2).sigmoid())
    prior = rk.Gaussian(random(grid.size), 1.0)
    system = rk.System(grid.model(lambda field: 0.9 * field.roll(1, -1)), sensors, 0.1, 0.5, prior)
    filt = getattr(rk.filters, name)(system, members=5, localization=rk.GaspariCohn(1.0))
    assert_few_waits(filt, random(CYCLES, 2))


def test_a_change_in_place_is_still_noticed(as_on_a_gpu):
    as_on_a_gpu()
    variances, y = torch.zeros(6).double(), random(3, 3)
    filt = rk.filters.ETKF(linear_system(q=rk.Diagonal(variances)), members=5)
    before = filt(y).variance
    variances.numpy()[:] = 1
    fresh = rk.filters.ETKF(linear_system(q=rk.Diagonal(variances)), members=5)(y).variance
    assert_close(filt(y).variance, fresh)
    assert not torch.allclose(fresh, before)


def test_results_outlive_the_replay_of_a_graph():
    def replaying(graph, _):
        last = []

        def run(*inputs):
            for result in last:
                result.fill_(torch.nan if result.is_floating_point() else 0)
            last[:] = [result.clone() for result in graph(*inputs)]
            return tuple(last)

        return run

    y, system = chaotic_data(), light_system("EnKF")
    found = build("EnKF", system).compile(backend=replaying)(y)
    assert_close(found.records, build("EnKF", system)(y).records)


def test_a_model_outside_pytorch_runs_once_for_each_step(as_on_a_gpu):
    as_on_a_gpu()
    calls, noises = [], rk.TimeVarying([1.0, 1.0, 1e-5, 1.0, 1.0])
    model = rk.models.NumPyModel(lambda states: calls.append(1) or 0.9 * states)
    system = rk.System(model, rk.Select([0]), 0.1, noises, rk.Gaussian(random(3), 1.0))
    filt = rk.filters.ETKF(system, members=4)
    state = filt(random(1, 1)).state
    calls.clear()
    filt(random(4, 1), state=state)
    assert len(calls) == 4 * 4  # steps and members


def test_no_eigh_gets_more_matrices_than_cusolver_takes(as_on_a_gpu):
    as_on_a_gpu()
    rows = random(2, 9000, 2, 3)
    with Waits() as waits:
        values, _ = linalg.eigen(rows @ rows.mT)
    assert waits.most_matrices == 16_384
    assert_close(values, torch.linalg.svdvals(rows).square())
