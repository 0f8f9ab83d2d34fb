"""Interpolation, against SciPy's."""

from functools import partial

import numpy as np
import pytest
import torch
import xarray as xr
from places import GRIDS, curvilinear, great_circle, scattered, uneven
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import torchrrkf as rk

close = partial(np.testing.assert_allclose, atol=1e-10)
pytestmark = pytest.mark.filterwarnings("ignore:.*count as missing")


def readings(grid, field, places, variable=None):
    sensors = grid.sensors(places, variable)
    return np.where(sensors.exists, sensors(grid.flatten(field)), np.nan)


@pytest.mark.parametrize("name", GRIDS)
def test_scipy_interpolates_alike(name):
    grid, rng = GRIDS[name](), np.random.default_rng(0)
    axes, mask = [np.unwrap(v, period=360) for v in grid.axes.values()], grid.mask * 1.0
    fields = rng.normal(size=(2, *grid.shape))
    field = fields[1] * mask
    if period := {"coast": 1, "pole": 360}.get(name):
        axes[-1] = np.append(axes[-1], axes[-1][0] + period)
        field, mask = (np.concatenate([v, v[..., :1]], -1) for v in (field, mask))
    places = np.stack([a[0] + (a[-1] - a[0]) * rng.uniform(-0.1, 1.1, 500) for a in axes], -1)
    inside = places.copy()
    if period:
        inside[:, -1] = (places[:, -1] - axes[-1][0]) % period + axes[-1][0]
    if "lon" in grid.axes:
        places[:, list(grid.axes).index("lon")] += 360 * rng.integers(-1, 2, 500)
    total, wet = (
        RegularGridInterpolator(axes, v, bounds_error=False)(inside) for v in (field, mask)
    )
    expected = total / np.where(wet > 0, wet, np.nan)
    variable = grid.variables and grid.variables[1]
    close(readings(grid, fields if variable else fields[1], places, variable), expected)
    assert 0 < np.isnan(expected).sum() < 300


def test_a_region_across_the_date_line_with_sorted_longitudes_has_no_far_side():
    grid = rk.Grid({"lat": [0], "lon": [-180, -170, 160, 170]})
    places = [[0, lon] for lon in (175, 185, -170, 0, 160, 159)]
    close(readings(grid, [[2, 3, 0, 1]], places), [1.5, 2.5, 3, np.nan, 0, np.nan])


def test_an_edge_in_single_precision_is_inside():
    grid = rk.Grid({"x": np.float32([0.1, 0.7])})
    close(readings(grid, [1, 2], [0.1, 0.7, 0.7001]), [1, 2, np.nan])


def test_each_sensor_has_its_variable_and_each_step_its_places():
    grid = rk.Grid({"x": [0, 1, 2]}, ["a", "b"], mask=[True, True, False])
    places = np.array([[0.5, 0.25], [np.nan, 1.5], [2, 7]])[..., None]
    with pytest.warns(UserWarning, match="1 outside the grid and 1 on land") as caught:
        sensors = grid.sensors(places, ["b", "a"])
    state = torch.tensor([0.0, 4, 10, 20])
    found = [sensors(state, step=torch.tensor(step)).tolist() for step in range(3)]
    assert found == [[15, 1], [0, 4], [0, 0]] and len(caught) == 1
    assert sensors.exists.tolist() == [[True, True], [False, True], [False, False]]


def test_a_curvilinear_grid_reproduces_a_linear_field():
    data, rng = curvilinear().fillna(1), np.random.default_rng(0)
    j, i = rng.uniform(-2, 21, 400), rng.uniform(-2, 25, 400)
    lat, lon = 30 + j + 0.2 * i + 0.004 * i**2, 168 + 1.2 * i - 0.3 * j
    field = 2 * data.nav_lat - data.nav_lon % 360
    found = readings(rk.Grid.from_xarray(data), field, np.c_[lat, lon])
    close(found, np.where((j > 0) & (j < 19) & (i > 0) & (i < 23), 2 * lat - lon, np.nan))


def test_a_curvilinear_grid_closes_its_seam_and_covers_a_pole():
    lat, lon = np.meshgrid(uneven(-60, 60, 9), np.arange(0, 360, 20), indexing="ij")
    field = np.random.default_rng(0).normal(size=lat.shape)
    mesh = xr.DataArray(field, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i"))
    places = np.random.default_rng(1).uniform([-70, -180], [70, 180], (300, 2))
    plain = rk.Grid({"lat": lat[:, 0], "lon": lon[0]})
    close(readings(rk.Grid.from_xarray(mesh), field, places), readings(plain, field, places))

    x, y = np.meshgrid(*[np.linspace(-0.2, 0.2, 20)] * 2)
    lat, lon = np.degrees(np.arccos(np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    cap = xr.DataArray(x, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i"))
    places = np.array([[90, 0], [89.9, 180], [85, -100], [79, 45]])
    expected = np.cos(np.radians(places[:, 0])) * np.cos(np.radians(places[:, 1]))
    close(readings(rk.Grid.from_xarray(cap), x, places), expected, atol=1e-4)


def test_scattered_points_are_triangulated():
    rng = np.random.default_rng(0)
    points, values, places = rng.random((40, 2)), rng.random(40), rng.random((200, 2))
    data = xr.DataArray(values, {"x": ("node", points[:, 0]), "y": ("node", points[:, 1])}, "node")
    expected = LinearNDInterpolator(points, values)(places)
    close(readings(rk.Grid.from_xarray(data), values, places), expected)

    globe, places = scattered(2000), rng.uniform([-90, -180], [90, 180], (500, 2))
    places[:5] = np.c_[globe.lat, globe.lon][:5]
    field = np.cos(great_circle(globe.lat, globe.lon, 20, 50) / 6371)
    found = readings(rk.Grid.from_xarray(globe), field, places)
    close(found, np.cos(great_circle(*places.T, 20, 50) / 6371), atol=0.02)
    close(found[:5], field[:5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((4, 3)), "h"), r"must be \(p, 2\).*columns y, x"),
        (([[0, np.inf]], "h"), "infinite"),
        (([[0, 0]], None), "which variable.*h, u"),
        (([[0, 0]], "w"), "no variable 'w'"),
        (([[0, 0]], ["h", "u"]), "1 sensors"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        GRIDS["coast"]().sensors(*arguments)


@pytest.mark.parametrize("state", [np.arange(3.0), torch.arange(3), [0, 1, 2]])
def test_sensors_read_arrays_and_whole_numbers(state):
    close(rk.Grid({"x": [0, 1, 2]}).sensors([0.5, 1.25])(state), [0.5, 1.25])


def test_a_longitude_that_marks_a_gap_is_no_place():
    grid = rk.Grid({"lat": [0], "lon": [0, 90, 180, 270]})
    close(readings(grid, [[0, 1, 2, 3]], [[0, -999], [0, -630], [0, 721]]), [np.nan, 1, np.nan])
