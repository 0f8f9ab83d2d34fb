"""Twin runs on a grid."""

import numpy as np
import pytest
from places import GRIDS, curvilinear, scattered
from twin_configs import call

import torchrrkf as rk
from torchrrkf.twin import run_twin
from torchrrkf.twin.maps import chart_of_grid, draw_maps


def test_a_run_on_a_grid_keeps_and_draws_its_last_fields(tmp_path):
    mask = [[True, False, True], [True, True, True]]
    config = {
        "experiments": 2,
        "steps": 4,
        "window": 2,
        "save_states": True,
        "define": {"grid": call("Grid", {"y": [1, 0], "x": [0, 1, 3]}, ["h", "u"], mask=mask)},
        "system": {
            "dynamics": call("$grid.model", {"function": "torch.sin"}),
            "observation": call("$grid.sensors", [[[0.5, k / 2]] for k in range(4)], "h"),
            "observation_noise": 0.1,
            "prior": call("Gaussian", [0.0] * 10, call("$grid.covariance", 1.0, 1.0)),
        },
        "filters": [{"class_path": "ETKF", "init_args": {"members": 5}}],
    }
    with run_twin(config, tmp_path / "run") as result:
        figure = draw_maps(result, ["ETKF", "free"], 0)["maps"]
        last = result.isel(filter=0, experiment=0, time=-1).load()
    assert (tmp_path / "run" / "plots" / "maps.png").exists()
    fields = [last["truth"], last["mean"], last["mean"] - last["truth"], last["std"]]
    for axes, states in zip(figure.axes[4:8], fields, strict=True):
        expected = np.insert(states.values[5:], 1, np.nan).reshape(2, 3)[::-1]  # from y = 0 up
        np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan), expected)


@pytest.mark.parametrize("name", ["date line", "depth", "curvilinear", "scattered"])
def test_each_state_is_charted_at_its_place(name):
    meshes = {"curvilinear": curvilinear, "scattered": scattered}
    grid = rk.Grid.from_xarray(meshes[name]()) if name in meshes else GRIDS[name]()
    chart = chart_of_grid(grid)
    shown = chart.states[-1] >= 0
    points = grid.coordinates.points.numpy()[chart.states[-1][shown]]
    np.testing.assert_allclose(chart.y[shown], points[:, 0])
    np.testing.assert_allclose(chart.x[shown] % 360, points[:, 1] % 360)
    assert not points[:, 2:].any() and np.ptp(chart.x) < (360 if name == "scattered" else 50)
