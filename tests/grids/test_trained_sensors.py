"""Sensors whose places require a gradient."""

import copy

import numpy as np
import pytest
import torch

import torchrrkf as rk
from torchrrkf.training import load_filter

MASK = np.arange(12).reshape(3, 4) != 5
GRIDS = {
    "line": (rk.Grid({"x": range(10)}), [2.3, 6.6]),
    "masked": (rk.Grid({"y": [0, 1, 3], "x": [6, 4, 2, 0]}, mask=MASK), [[0.4, 4.5], [2.0, 0.7]]),
    "sphere": (rk.Grid({"lon": [0, 120, 240], "lat": [-9, 0, 9]}), [[300.0, 3.0], [10.0, -4.0]]),
    "moving": (rk.Grid({"x": range(5)}), [[[0.2], [np.nan]], [[1.7], [3.1]]]),
}
FILTERS = {
    "KF": rk.filters.KF,
    "UKF": rk.filters.UKF,
    "ETKF": lambda system: rk.filters.ETKF(system, members=5),
    "Var3D": lambda system: rk.filters.Var3D(system, background=1.0),
}


def filter_on(grid, places, name):
    prior = rk.Gaussian(torch.arange(grid.size).double().sin(), 1.0)
    model = rk.Linear(0.9 * np.eye(grid.size))
    return FILTERS[name](rk.System(model, grid.sensors(places), 0.1, 0.1, prior))


def loss(filt):
    estimate = filt(torch.ones(2, 2))
    return estimate.variance.sum() + estimate.mean.sum()


@pytest.mark.parametrize(
    ("layout", "name"), [*((g, "KF") for g in GRIDS), *(("line", f) for f in list(FILTERS)[1:])]
)
def test_the_gradient_is_that_of_sensors_set_up_elsewhere(layout, name):
    grid, start = GRIDS[layout]
    places = torch.nn.Parameter(torch.tensor(start, dtype=torch.float64))
    filt = filter_on(grid, places, name)
    assert [*filt.parameters()] == [places]
    step = 1e-5 * torch.arange(1, places.numel() + 1).reshape(places.shape).double()
    for _ in range(2):  # The second time, they are in other cells.
        value = loss(filt)
        (gradient,) = torch.autograd.grad(value, places)
        at = [loss(filter_on(grid, places.detach() + k * step, name)) for k in (-1, 0, 1)]
        torch.testing.assert_close(value, at[1])
        slope = (at[2] - at[0]) / 2
        torch.testing.assert_close((gradient * step).sum(), slope, rtol=1e-4, atol=1e-12)
        with torch.no_grad():
            places += 0.85


def test_on_the_edge_the_slope_is_the_inner_one_and_a_copy_has_its_own_places():
    places = torch.nn.Parameter(torch.tensor([[0.0], [3.0]]))
    sensors, field = rk.Grid({"x": range(4)}).sensors(places), torch.tensor([0.0, 1, 4, 9])
    sensors(field).sum().backward()
    torch.testing.assert_close(places.grad, torch.tensor([[1.0], [5.0]]))
    other = copy.deepcopy(sensors)
    other.load_state_dict({"given": torch.tensor([[1.0], [2.0]])})
    assert other(field).tolist() == [1, 4] and sensors(field).tolist() == [0, 9]


def test_a_checkpoint_from_before_places_were_trained_still_loads(tmp_path):
    def build():
        sensors = rk.Grid({"x": range(4)}).sensors(torch.nn.Parameter(torch.tensor([[0.5]])))
        prior = rk.Gaussian(torch.zeros(4), 1.0)
        return rk.filters.EKF(rk.System(torch.sin, sensors, rk.Learned(0.1), 1.0, prior))

    values = {f"filter.{k}": v + 1 for k, v in build().state_dict().items() if "given" not in k}
    section = {"version": 1, "config": None, "carried": [], "counts": {}}
    torch.save({"state_dict": values, "torchrrkf": section}, tmp_path / "old.ckpt")
    loaded = load_filter(tmp_path / "old.ckpt", build()).state_dict()
    assert loaded.pop("system.observation.given").item() == 0.5
    torch.testing.assert_close({f"filter.{k}": v for k, v in loaded.items()}, values)
