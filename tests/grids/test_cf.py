"""Awkward files, in which a grid, a history and an update must find the same coordinates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchrrkf as rk
from torchrrkf.assimilation import update
from torchrrkf.io import read_grid

LAT, LON = np.meshgrid([40.0, 41, 42], [10.0, 11, 12, 13], indexing="ij")
ROLES = ("latitude", "longitude")
NAMED = [
    *(("lat", "lon"), ("XLAT", "XLONG"), ("nav_lat", "nav_lon"), ("lat_rho", "lon_rho")),
    *(("gphit", "glamt"), ("TLAT", "TLONG"), ("geolat", "geolon"), ("lats", "lng")),
    *(("decimalLatitude", "decimalLongitude"), ("Latitude (deg)", "Longitude (deg)")),
]
SPHERES = [
    *((names, [{}, {}]) for names in NAMED),
    (("a", "b"), [{"standard_name": role} for role in ROLES]),
    (("a", "b"), [{"units": "degreeN"}, {"units": "Degrees_East"}]),
    (("lat_u", "lon_u"), [{"units": "°N"}, {"units": "decimal degrees"}]),
]


def two_members(folder, dataset):
    """`sst` and `long_wave` are 1 higher in the second."""
    paths = [folder / f"{k}.nc" for k in range(2)]
    for k, path in enumerate(paths):
        with xr.set_options(keep_attrs=True):
            dataset.assign({n: dataset[n] + k for n in ("sst", "long_wave")}).to_netcdf(path)
    return paths


def analysed(paths, **place):
    table = pd.DataFrame([place | {"value": 0.0, "error": 100.0, "variable": "sst"}])
    return update(paths, table, paths[0].parent / "new", half_width=500, plot=False)


@pytest.mark.parametrize(("names", "attributes"), SPHERES, ids=str)
def test_latitude_and_longitude_are_found_among_their_lookalikes(tmp_path, names, attributes):
    dims, values = ("time", "j", "i"), (LAT + 10 * LON)[None]
    fields = {
        "long_wave": (dims, values, {"units": "W m-2"}),
        "latent": (dims, values),
        "lat_heat": (dims, values, {"units": "W m-2"}),
        "sst": (dims, values),
        "lat_bnds": (("j", "i", "nv"), np.zeros((3, 4, 2)), {"units": "degrees_north"}),
    }
    fields |= {n: (dims[1:], v, a) for n, v, a in zip(names, (LAT, LON), attributes, strict=True)}
    rotated = {
        dim: (dim, np.arange(length, dtype=float), {"standard_name": f"grid_{role}"})
        for dim, length, role in zip(dims[1:], LAT.shape, ROLES, strict=True)
    }
    dataset = xr.Dataset(fields, rotated | {"time": pd.to_datetime(["2000-01-01"])})
    paths = two_members(tmp_path, dataset)

    grid = rk.Grid.from_xarray(dataset)
    assert grid.geometry.sphere == names
    assert grid.variables == ["long_wave", "latent", "lat_heat", "sst"]
    history = read_grid(paths[0], "sst")
    assert [history[name].attrs["standard_name"] for name in names] == list(ROLES)
    report = analysed(paths, lat=40.5, lon=11.25)
    assert report.observations["forecast"].item() == pytest.approx(40.5 + 112.5 + 0.5)
    assert list(report.fields.index) == ["long_wave", "sst"]


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        *((name, {}) for name in ("depth", "zlev", "st_ocean", "zl", "s_rho", "sensor_depth")),
        ("n", {"positive": "down"}),
        ("n", {"axis": "Z"}),
        ("n", {"cartesian_axis": "Z"}),
    ],
    ids=str,
)
def test_the_vertical_is_found(tmp_path, name, attributes):
    levels = xr.DataArray([1.0, 3.0], dims=name, attrs=attributes)
    coords = {"time": pd.to_datetime(["2000-01-01"]), name: levels, "lat": LAT[:, 0], "lon": LON[0]}
    sst = xr.DataArray(np.zeros((1, 2, 3, 4)), coords, list(coords)) + levels
    dataset = xr.Dataset({"sst": sst, "long_wave": sst})
    assert rk.Grid.from_xarray(dataset).vertical == name
    paths = two_members(tmp_path, dataset)
    report = analysed(paths, lat=41.0, lon=11.0, **{name: 2.5})
    assert report.observations["forecast"].item() == pytest.approx(3.0)
    # An axis with one filled entry may count a product's releases, but never if it is the vertical.
    dataset.where(levels < 2).to_netcdf(tmp_path / "top.nc")
    with pytest.raises(ValueError, match=f"has an axis '{name}'"):
        read_grid(tmp_path / "top.nc", "sst")


@pytest.mark.parametrize("attribute", ["standard_name", "axis", "cartesian_axis"])
def test_a_plane_is_found(tmp_path, attribute):
    texts = {"standard_name": ["projection_y_coordinate", "projection_x_coordinate"]}
    coords = {
        name: (("j", "i"), values, {attribute: text})
        for name, values, text in zip("ab", (LAT, LON), texts.get(attribute, "YX"), strict=True)
    }
    dataset = xr.Dataset(dict.fromkeys(("sst", "long_wave"), (("j", "i"), LAT + LON)), coords)
    assert list(rk.Grid.from_xarray(dataset).axes) == ["a", "b"]
    report = analysed(two_members(tmp_path, dataset), y=40.5, x=11.25)
    assert report.observations["forecast"].item() == pytest.approx(52.25)
