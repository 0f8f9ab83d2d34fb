"""Both kinds of `assimilate` on files as real models write them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from torchrrkf.assimilation import Settings, assimilate, assimilate_model
from torchrrkf.assimilation.dataset import to_table
from torchrrkf.assimilation.places import Places
from torchrrkf.io import read_grid, read_points

MAPPING = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 45.0}
TABLE = pd.DataFrame(
    {"time": pd.Timestamp("2020-03-01"), "lat": 41.0, "lon": [10.2, 11.6], "value": 15.0}
)


@pytest.fixture
def model_file(tmp_path):
    """A projected grid in radians, whose two western columns are land that holds 0."""
    lat, lon = np.mgrid[40:43.0, 10:14.0]
    values = (15 + np.random.default_rng(0).normal(size=(60, 3, 4))) * (lon > 11)
    plane, radians = ("y", "x"), {"units": "radians"}
    fields = {
        "sst": (("time", *plane), values, {"grid_mapping": "crs"}),
        "mask_rho": (plane, 1.0 * (lon > 11)),
        "crs": ((), 0, MAPPING),
    }
    coords = {"lat": (plane, np.radians(lat), radians), "lon": (plane, np.radians(lon), radians)}
    coords["time"] = pd.date_range("2020-01-01", periods=60)
    xr.Dataset(fields, coords).to_netcdf(tmp_path / "model.nc")
    return tmp_path / "model.nc"


@pytest.mark.parametrize("route", ["history", "model"])
def test_mask_radians_and_grid_mapping(model_file, route):
    if route == "history":
        analysis = assimilate(TABLE, read_grid(model_file), Settings(noise_std=1))
    else:
        dynamics = {"class_path": "Linear", "args": [np.eye(12).tolist()]}
        prior = {"mean": 15.0, "std": 1.0, "length": 0}
        config = {
            "grid": {"file": str(model_file), "variable": "sst", "flat": True},
            "clock": {"start": "2020-03-01", "step": "1d"},
            "filter": "KF",
            "system": {"dynamics": dynamics, "prior": prior},
        }
        analysis = assimilate_model(TABLE, config, Settings(noise_std=1))
    assert list(analysis.observations["status"]) == ["on land", "used"]
    dataset = analysis.dataset
    assert dataset["sst"].attrs["grid_mapping"] == dataset["sst_std"].attrs["grid_mapping"] == "crs"
    assert dataset["crs"].attrs == MAPPING and "crs" not in to_table(dataset)
    assert_allclose(dataset["lon"][0], [10, 11, 12, 13])


@pytest.mark.parametrize("mark", [0, -999])
def test_placeholders_in_a_history(tmp_path, mark):
    lat, lon = np.mgrid[40:46.0, 10:16.0]
    whole = Places(
        xr.DataArray(lat, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"))
    )
    areas, dry = whole.areas(), (lat > 43) & (lon > 13)
    coords = {n: (("y", "x"), np.where(dry, mark, own)) for n, own in (("lat", lat), ("lon", lon))}
    coords["time"] = pd.date_range("2020-01-01", periods=1)
    values = np.where(dry, np.nan, 1)[None]
    xr.DataArray(values, coords, ("time", "y", "x"), "sst").to_netcdf(tmp_path / "a.nc")
    places = Places(read_grid(tmp_path / "a.nc")[0])
    assert list(places.by_position(np.array([35.0, 43.2]), np.array([9, 14.2])).place) == [-1, 22]
    assert_allclose(places.areas()[~dry.ravel()], areas[~dry.ravel()], rtol=0.02)


def test_points_in_radians(tmp_path):
    places = {name: ("n", [0.5, 1], {"units": "rad"}) for name in ("lat", "lon")}
    places["time"] = "n", pd.date_range("2020-01-01", periods=2)
    xr.Dataset({"t": ("n", [1.0, 2])}, places).to_netcdf(tmp_path / "o.nc")
    assert_allclose(read_points(tmp_path / "o.nc")["lat"], np.degrees([0.5, 1]))


def test_observations_that_the_localization_loses_are_counted():
    taper = {"class_path": "GaspariCohn", "args": [10.0]}
    config = {
        "grid": {"axes": {"lat": [41, 42.0], "lon": [10, 11, 12.0]}},
        "clock": {"start": "2020-03-01", "step": "1d"},
        "filter": {"class_path": "LETKF", "init_args": {"members": 4, "localization": taper}},
        "system": {
            "dynamics": {"class_path": "Linear", "args": [np.eye(6).tolist()]},
            "prior": {"mean": 15.0, "std": 1.0, "length": 0},
        },
    }
    with pytest.warns(UserWarning, match="^1 of the observations reach no cell"):
        assimilate_model(TABLE, config, Settings(noise_std=1))  # 17 and 34 km from a cell
