"""Where sensors lie on the grids of real models: masks, meshes, placeholders and radians."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import LinearNDInterpolator

import torchrrkf as rk
from torchrrkf.grids import meshes

pytestmark = pytest.mark.filterwarnings("ignore:.*count as missing")


def observed(data, places, variable=None):
    """H(x) of the data itself, and NaN where a sensor counts as missing."""
    grid = rk.Grid.from_xarray(data)
    sensors = grid.sensors(places, variable)
    return np.where(sensors.exists, sensors(grid.flatten(data)), np.nan)


def points(lat, lon, values, **others):
    return xr.Dataset(
        {"t": ("node", values), **others}, {"lat": ("node", lat), "lon": ("node", lon)}
    )


@pytest.mark.parametrize("order", [("depth", "lat", "lon"), ("lon", "depth", "lat")])
@pytest.mark.parametrize("way", [1, -1])
def test_the_sea_floor_lies_halfway_to_the_first_masked_level(order, way):
    column = np.array([20, 15, np.nan])[:, None, None] + np.zeros((2, 2))
    axes = {"depth": [0, 100, 1000.0], "lat": [0, 1.0], "lon": [0, 1.0]}
    data = xr.DataArray(column, axes)[::way].transpose(*order)
    table = pd.DataFrame({"lat": 0.5, "lon": 0.5, "depth": [50, 550, 560, 990], "value": 1.0})
    assert_allclose(observed(data, table[list(order)].to_numpy()), [17.5, 15, np.nan, np.nan])
    seen = rk.Observations.from_table(table, rk.Grid.from_xarray(data), None, warn=False)
    assert seen.left_out == {"on land": 2}


def test_a_list_of_points_does_not_span_an_island():
    lat, lon = (own.ravel() for own in np.mgrid[50:53:31j, 0:3:31j])
    wet = np.hypot(lat - 51.5, lon - 1.5) > 0.6
    found = observed(
        points(lat[wet], lon[wet], lat[wet]), [[51.5, 1.5], [51.6, 1.3], [50.55, 0.33]]
    )
    assert_allclose(found, [np.nan, np.nan, 50.55], atol=1e-3)


@pytest.mark.parametrize("layout", ["scattered", "transects", "nested"])
def test_uneven_points_are_interpolated_all_over(layout):
    random, square = np.random.default_rng(0), np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
    nodes = {
        "scattered": random.uniform(size=(200, 2)),
        "transects": np.mgrid[0:1:4j, 0:1:90j].reshape(2, -1).T,
        "nested": np.r_[square, 0.44 + square / 20],
    }[layout]
    values, places = nodes @ [2, 3], random.uniform(size=(500, 2))
    data = xr.DataArray(values, {"y": ("n", nodes[:, 0]), "x": ("n", nodes[:, 1])}, "n")
    assert_allclose(observed(data, places), LinearNDInterpolator(nodes, values)(places))


FACES = np.array([[0, 1, 4, 3], [1, 2, 5, -1], [3, 4, 6, -1]])  # of 3 × 3 nodes, less the last two


@pytest.mark.parametrize(
    ("name", "faces", "attrs"),
    [
        ("cells", FACES, {"cf_role": "face_node_connectivity"}),
        ("cells", np.where(FACES < 0, np.nan, FACES + 1), {"start_index": 1}),
        ("nv", np.array([[1, 2, 5], [1, 5, 4], [2, 3, 6], [4, 5, 7]]).T, {}),
        ("verticesOnCell", np.array([[1, 2, 5, 7, 4], [2, 3, 6, 0, 0], *[[0] * 5] * 4]), {}),
    ],
)
def test_a_mesh_is_interpolated_in_its_own_faces(name, faces, attrs):
    lat, lon = np.divmod(np.arange(7.0), 3)
    data = points(lat + 10, lon, 2 * lat + lon, **{name: (("a", "b"), faces, attrs)})
    if "start_index" in attrs:
        topology = {"face_node_connectivity": name, "node_coordinates": "lon lat"}
        data["mesh"] = (), 0, topology
    grid = rk.Grid.from_xarray(data, ["t"])
    sensors = grid.sensors([[10.3, 0.6], [10.2, 1.7], [11.2, 0.1], [10.8, 1.2], [11.2, 1.2]])
    assert sensors.exists.tolist() == [True, True, True, False, False]
    assert_allclose(sensors(grid.flatten(data))[:3], [1.2, 2.1, 2.5])


def test_values_on_faces_are_observed_only_within_them():
    lat, lon = np.divmod(np.arange(16.0), 4)
    faces = np.array([[0, 1, 5, 4]]) + np.array([0, 1, 2, 4, 6, 8, 9, 10])[:, None]  # a ring
    centres = {"latc": ("face", lat[faces].mean(1), {"units": "degrees_north"})}
    centres["lonc"] = "face", lon[faces].mean(1), {"units": "degrees_east"}
    nodes = {"lat": ("node", lat), "lon": ("node", lon), "face_nodes": (("face", "four"), faces)}
    data = xr.Dataset({"u": centres["latc"][:2], **nodes}, centres)
    assert_allclose(observed(data, [[0.8, 1.2], [1.4, 1.5]]), [0.8, np.nan], atol=1e-3)


def test_large_faces_around_the_poles():
    lat = np.r_[90.0, -90, np.repeat([70, 25, -25, -70], 8)]
    lon, ring = np.r_[0, 0, np.tile(45.0 * np.arange(8), 4)], np.arange(8)
    after, gap = (ring + 1) % 8, np.full(8, -1)
    faces = [np.c_[0 * ring + pole, ring + k, after + k, gap] for pole, k in ((0, 2), (1, 26))]
    faces += [np.c_[ring, after, after + 8, ring + 8] + k for k in (2, 10, 18)]
    mesh = meshes.Mesh(("n",), {"lat": lat, "lon": lon}, True, faces=np.vstack(faces))
    places = np.random.default_rng(0).uniform([-90, 0], [90, 360], (400, 2))
    cells, weights = mesh.locate(places)
    assert_allclose(weights.sum(1), 1)
    assert_allclose((lat[cells] * weights).sum(1), places[:, 0], atol=2)


@pytest.mark.parametrize("mark", [0, -1, -999, 1e20])
@pytest.mark.parametrize("shape", ["curvilinear", "patches", "list"])
def test_placeholders_on_masked_cells(mark, shape, monkeypatch):
    lat, lon = np.mgrid[40:52.0, 10:22.0]
    values = lat + lon
    values[4:7, 5:8], lat[4:7, 5:8], lon[4:7, 5:8] = np.nan, mark, mark
    data = xr.DataArray(
        values, {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}, ("y", "x")
    )
    monkeypatch.setattr(meshes, "_PATCH", 5 if shape == "patches" else 512)
    data = points(lat.ravel(), lon.ravel(), values.ravel()) if shape == "list" else data
    found = observed(data, [[20, 7], [30, 12], [0.1, 0.1], [41.5, 12.5]])
    assert_allclose(found, [np.nan, np.nan, np.nan, 54], atol=0.01)


def test_a_real_cell_at_zero_beside_placeholders():
    lat, lon = np.mgrid[-3:9.0, -3:9.0]
    values = lat + 2 * lon
    values[8:10, 8:10], lat[8:10, 8:10], lon[8:10, 8:10] = np.nan, 0, 0
    data = xr.DataArray(values, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"))
    assert_allclose(observed(data, [[0, 0], [0.2, 0.3], [-0.9, -0.8]]), [0, 0.8, -2.5], atol=1e-9)


@pytest.mark.parametrize(
    ("names", "units"),
    [(("lat", "lon"), "radians"), (("clat", "clon"), "radian"), (("latCell", "lonCell"), "")],
)
def test_radians(names, units):
    axes = np.linspace(-90, 90, 7), np.arange(0, 360, 30)
    pairs = zip(names, axes, strict=True)
    coords = {n: (n, np.radians(own).astype("f4"), {"units": units}) for n, own in pairs}
    data = xr.DataArray(axes[0][:, None] + 0 * axes[1], coords, names)
    assert_allclose(observed(data, [[40, -10], [90, 5]]), [40, 90], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "mask", "values", "wanted"),
    [
        ("mask_rho", [0, 0, 1, 1], [0, 0, 15, 16], [np.nan, 15]),
        ("tmask", [0, 0, 1, 1], [7, 7, 7, 7], [np.nan, 7]),
        ("umask", [0, 0, 1, 1], [7, 7, 7, 7], [7, 7]),
        ("LANDMASK", [1, 1, 0, 0], [0, 0, 15, 16], [np.nan, 15]),
        ("XLAND", [1, 1, 2, 2], [273, 273, 280, 281], [np.nan, 280]),
        ("LANDMASK", [1, 1, 0, 0], [3, 5, 15, 16], [4, 10]),
        ("LANDMASK", [1, 1, 0, 0], [3, 5, 0, 0], [4, 2.5]),
        ("LANDMASK", [1, 1, 0, 0], [300, 300, 290, 290], [300, 295]),
    ],
)
def test_sensors_do_not_read_a_constant_under_the_files_mask(name, mask, values, wanted):
    data = xr.Dataset({"t": ("x", np.array(values, float)), name: ("x", mask)}, {"x": range(4)})
    assert_allclose(observed(data, [0.5, 1.5]), wanted)


@pytest.mark.parametrize("decode", [True, "all"])
def test_the_grid_mapping_reaches_the_output(decode, tmp_path):
    mapping = {"grid_mapping_name": "polar_stereographic", "standard_parallel": 70.0}
    fields = {"t": (("y", "x"), np.ones((2, 2)), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    data = xr.decode_cf(xr.Dataset(fields, {"y": [0, 1], "x": [0, 1]}), decode_coords=decode)
    rk.Grid.from_xarray(data).to_xarray(np.ones(4)).to_netcdf(tmp_path / "a.nc")
    found = xr.load_dataset(tmp_path / "a.nc")
    assert found["t"].attrs["grid_mapping"] == "crs" and found["crs"].attrs == mapping
