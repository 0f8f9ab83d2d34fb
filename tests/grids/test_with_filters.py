"""A grid's sensors and covariances in every filter."""

from collections import Counter

import numpy as np
import pytest
import torch
from catalogue import EXACT, build, random
from places import sea, tracks_on, uneven
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchrrkf as rk

pytestmark = pytest.mark.filterwarnings("ignore:.*count as missing")
GRID = rk.Grid({"y": uneven(1, 0, 4), "x": uneven(0, 1, 6)}, mask=sea(4, 6))
TRACKS = tracks_on(GRID, 7, 5)
REFUSED = {"SubspaceKF": "invertible", "SubspaceEnKF": "invertible", "DirectSubstitution": "Select"}


class Drift(rk.LinearOperator):
    def apply_linear(self, fields):
        return 0.5 * fields + 0.4 * fields.roll(1, -1)


def system_on(grid, places, name="", std=0.3, length=0.15):
    noise = None if name == "SSQRTKF" else grid.covariance(std, length)
    prior = rk.Gaussian(random(grid.size), grid.covariance(1.0, 1.2 * float(length)))
    return rk.System(grid.model(Drift()), grid.sensors(places), noise, 0.5, prior)


def written_out(system, steps):
    """The same system of matrices."""
    unit = torch.eye(system.size).double()
    sensors = [rk.Linear(system.observation(unit, step=step).mT) for step in range(steps)]
    noise = None if system.process_noise.zero else rk.Dense(system.process_noise(unit))
    prior = rk.Gaussian(system.prior.mean, rk.Dense(system.prior.covariance(unit)))
    return rk.System(
        rk.Linear(system.dynamics(unit).mT), rk.TimeVarying(sensors), noise, 0.5, prior
    )


def make(name, system, **keywords):
    if name == "LETKF":
        keywords |= {"coordinates": None, "half_width": 0.2}
    return build(name, system, **keywords)


@pytest.mark.parametrize("name", sorted(set(EXACT) - set(REFUSED)))
def test_exact_filters_ignore_what_y_holds_for_missing_sensors(name):
    system = system_on(GRID, TRACKS, name)
    y = rk.simulate(system, 5, 2).observations
    assert torch.equal(y[0].isnan(), ~system.observation.exists) and y.isnan().any()
    found = make(name, system)(y.nan_to_num(torch.inf, torch.inf))
    expected = rk.filters.KF(written_out(system, 5))(y)
    for record in ("mean", "variance", "log_likelihood"):
        assert_close(getattr(found, record), getattr(expected, record))


@pytest.mark.parametrize("name", REFUSED)
def test_the_filters_that_cannot_take_a_grid_say_why(name):
    with pytest.raises((ValueError, TypeError), match=REFUSED[name]):
        make(name, system_on(GRID, TRACKS))


def test_an_ensemble_draws_the_covariance():
    system = system_on(GRID, TRACKS)
    y = rk.simulate(system, 5).observations
    found, expected = rk.filters.EnKF(system, members=20_000)(y), rk.filters.KF(system)(y)
    assert_close(
        (found.mean, found.variance), (expected.mean, expected.variance), atol=0.04, rtol=0
    )


@pytest.mark.parametrize("name", ["SVDRRUKF", "CDRRUKF", "BalancedKF"])
def test_truncations_need_not_write_the_covariance_out(name):
    grid = GRID
    if name == "SVDRRUKF":
        grid = rk.Grid({"y": uneven(1, 0, 20), "x": uneven(0, 1.6, 32)}, mask=sea(20, 32))
    system = system_on(grid, tracks_on(grid, 7), length=0.1)
    y, keywords = rk.simulate(system, 3).observations, {"rank": 4}
    if name == "CDRRUKF":
        keywords["order"] = [5, 0, 3, 9]
    found, expected = (
        make(name, s, **keywords).smooth(y) for s in (system, written_out(system, 3))
    )
    tolerance = 0.02 if name == "SVDRRUKF" else 1e-7
    assert_close(found.mean, expected.mean, atol=tolerance, rtol=0)
    assert_close(found.variance, expected.variance, atol=tolerance, rtol=0)


def test_a_run_that_outlasts_the_tracks_is_refused():
    filt = make("LETKF", system_on(GRID, TRACKS))
    filt(random(3, 7))
    for call in (lambda: filt(random(3, 7), resume=True), lambda: rk.simulate(filt.system, 6)):
        with pytest.raises(ValueError, match="places for 5 steps, but the run needs 6"):
            call()


def test_resumed_batched_and_single_precision_runs_agree():
    filt, y = make("LETKF", system_on(GRID, TRACKS)), random(2, 5, 7)
    whole = filt(y).mean
    assert_close(torch.cat([filt(y[:, :2]).mean, filt(y[:, 2:], resume=True).mean], 1), whole)
    assert_close(filt(y[1], experiment_ids=1).mean, whole[1])
    assert_close(filt.float()(y).mean, whole.float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["LETKF", "EnKF", "SVDRRUKF"])
def test_on_the_meta_device(name):
    line = rk.Grid({"x": uneven(0, 1, 600)})
    filt = make(name, system_on(line, tracks_on(line, 7), length=0.003), rank=3).to("meta")
    assert filt(torch.empty(2, 3, 7, device="meta")).mean.shape == (2, 3, 600)


@pytest.mark.parametrize("name", ["LETKF", "SVDRRUKF"])
def test_gradients_equal_finite_differences(name):
    line = rk.Grid({"x": uneven(0, 1, 300)})

    def likelihood(std, width):
        system = system_on(line, tracks_on(line, 20), std=std, length=0.003)
        local = {"localization": rk.GaspariCohn(width)} if name == "LETKF" else {}
        estimate = make(name, system, rank=3, **local)(random(3, 20))
        return estimate.log_likelihood + estimate.mean.square().sum()

    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.3, 0.1)]
    assert torch.autograd.gradcheck(likelihood, values, fast_mode=True)


def test_one_graph_serves_all_steps_of_moving_sensors():
    grid, graphs = rk.Grid({"z": [0, 1], "lat": uneven(0, 9, 17), "lon": uneven(0, 9, 17)}), []
    system, y = system_on(grid, tracks_on(grid, 30, 5), length=100), random(2, 5, 30)
    filt = rk.filters.LETKF(system, members=4, localization=rk.GaspariCohn(150, vertical=1))
    expected = filt(y)
    filt.compile(fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert_close(filt(y).mean, expected.mean)
    assert len(graphs) == 1


class Census(TorchDispatchMode):
    """Counts the operations, and notes the largest result."""

    def __init__(self):
        super().__init__()
        self.calls, self.largest = Counter(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.calls[function.overloadpacket.__name__] += 1
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_moving_sensors_read_no_more_values_back_than_fixed_ones():
    reads = []
    for places in (TRACKS, TRACKS[1]):
        filt = make("LETKF", system_on(GRID, places))
        with Census() as census:
            filt(random(5, 7))
        reads.append([census.calls[name] for name in ("_local_scalar_dense", "nonzero")])
    assert reads[0] == reads[1]


@pytest.mark.parametrize("name", ["LETKF", "EAKF", "EnKF", "SVDRRUKF", "CDRRUKF"])
def test_no_tensor_is_square_in_states_or_sensors(name):
    """22,500 states and 5,000 sensors: a matrix of them would hold at least 2.5e7 numbers."""
    grid = rk.Grid({"y": np.arange(150) * 0.05, "x": np.arange(150) * 0.05})
    with Census() as census:
        system = system_on(grid, tracks_on(grid, 5000, 2), length=0.1)
        local = {"localization": rk.GaspariCohn(0.05)} if name in ("LETKF", "EAKF") else {}
        assert not make(name, system, rank=2, **local)(random(2, 5000)).failed
    assert census.largest <= 200 * grid.size


@pytest.mark.parametrize("name", ["Var3D", "Var4D"])
def test_the_adjoint_takes_a_grids_background_at_a_cost_linear_in_n(name):
    largest = []
    for side in (30, 60):
        grid = rk.Grid({"y": np.arange(side) * 0.05, "x": np.arange(side) * 0.05})
        system = system_on(grid, tracks_on(grid, side**2 // 10, 2), length=0.1)
        with Census() as census:
            options = {"background": system.process_noise, "direct": False, "probes": 2}
            filt = make(name, system, rank=2, **options)
            assert not filt(random(2, side**2 // 10)).failed
        largest.append(census.largest)
    assert largest[1] <= 4.5 * largest[0]
