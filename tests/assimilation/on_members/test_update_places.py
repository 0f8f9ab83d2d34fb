"""Where `update` puts observations and fields, in files as real models write them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

from torchrrkf import assimilation
from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.assimilation.on_members.job import Job
from torchrrkf.assimilation.on_members.levels import ground
from torchrrkf.io.stores.base import Variable

SPREAD = xr.DataArray([-1.0, 0, 1], dims="member")
LINE = {"x": np.arange(4.0)}


@pytest.fixture
def update(tmp_path):
    """The report, and all the notes, for a dataset with an axis of members."""

    def run(members, table, grid=None, **options):
        if members is not None:
            members.to_netcdf(tmp_path / "all.nc")
        if grid is not None:
            grid.to_netcdf(options.setdefault("grid", tmp_path / "grid.nc"))
        table = pd.DataFrame({"value": 2.0, "error": 1.0, "variable": "t"} | table)
        options = {"half_width": 150, "plot": False} | options
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            report = assimilation.update(tmp_path / "all.nc", table, tmp_path / "new", **options)
        return report, " ".join(str(note.message) for note in caught)

    return run


def line(values, dims=("x",), **coords):
    return (
        (SPREAD + xr.DataArray(values, dims=dims)).to_dataset(name="t").assign_coords(LINE | coords)
    )


HYBRID = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "formula_terms": "a: a"}


@pytest.mark.parametrize(
    ("axis", "field", "levels", "attrs"),  # The levels start at the surface.
    [
        ("lev", "f", [992, 500, 5], {"units": "hybrid_sigma_pressure", "positive": "down"}),
        ("lev", "f", [0.99, 0.5, 0.01], HYBRID),
        ("lev", "f", [0.99, 0.5, 0.01], {"units": "sigma_level"}),
        ("lev", "f", [1e5, 5e4, 1e3], {"units": "Pascals"}),
        ("level", "f", [1000, 850, 500], {}),
        ("lev", "f", [0, 1.5, 3], {"standard_name": "atmosphere_ln_pressure_coordinate"}),
        ("lev", "f", [10, 500, 9e3], {"standard_name": "atmosphere_hybrid_height_coordinate"}),
        ("hybrid", "f", [3, 2, 1], {"long_name": "hybrid level", "positive": "down"}),
        ("lev", "humidity", [3, 2, 1], {"positive": "down"}),
        ("lev", "salt", [1, 2, 3], {"positive": "down"}),
        ("sigma", "salt", [0.1, 0.5, 0.9], {"positive": "down"}),
        ("sigma", "f", [-0.1, -0.5, -0.9], {}),
        ("sigma", "f", [24, 26, 28], {"units": "kg m-3"}),
        ("pres", "f", [5, 100, 900], {"units": "dbar"}),
        ("depth", "f", [5, 500, 850], {}),
        ("height", "f", [10, 500, 850], {"units": "m"}),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_surface_fields_lie_at_the_ground(axis, field, levels, attrs, way):
    def variable(name, attrs):
        return Variable(name, {axis: 3}, np.dtype(float), attrs, frozenset(), {}, Path())

    layered = Field(variable(field, {}), None, axis, variable(axis, attrs), (), (), None)
    vars(layered)["levels"] = np.array(levels[::way], float)
    assert ground([layered]).level == levels[0]


def test_an_observation_at_the_ground_moves_the_lowest_hybrid_level(update):
    level = ("lev", [5.0, 500, 992], {"units": "hybrid_sigma_pressure", "positive": "down"})
    members = line(np.zeros(4)).assign(air=line(np.zeros((3, 4)), ("lev", "x"), lev=level)["t"])
    report, notes = update(members, {"x": [0.0]}, vertical_half_width=50)
    assert_allclose(xr.load_dataset(report.files[0])["air"][1, :, 0], [0, 0, 1])
    assert "taken to lie" not in notes


def test_nothing_is_observed_below_the_sea_floor(update):
    members = line(
        np.array([[20], [15], [np.nan]]) + np.zeros(4), ("depth", "x"), depth=[0, 100, 1e3]
    )
    report, _ = update(members, {"x": 0.5, "depth": [50, 550, 560]})
    assert_allclose(report.observations["forecast"], [17.5, 15, np.nan])
    assert report.left_out == {"on land": 1}


@pytest.mark.parametrize(
    ("name", "mask", "values", "varies", "wanted"),
    [
        ("mask_rho", [0, 0, 1, 1], [0, 0, 15, 16], [0, 0, 1, 1], [np.nan, 15]),
        ("mask_u", [0, 0, 1, 1], [3, 5, 15, 16], [0, 0, 1, 1], [np.nan, 15]),
        ("umask", [0, 0, 0, 1], [0, 0, 15, 16], [0, 0, 1, 1], [0, 7.5]),  # It is another field's.
        ("LANDMASK", [1, 1, 0, 0], [0, 0, 15, 16], [0, 0, 1, 1], [np.nan, 15]),
        ("LANDMASK", [0, 0, 1, 1], [1, 1, 0.3, 0.4], [0, 0, 0.1, 0.1], [np.nan, 0.3]),  # soil
        ("XLAND", [1, 1, 2, 2], [273, 273, 280, 281], [0, 0, 1, 1], [np.nan, 280]),
        ("LANDMASK", [1, 1, 0, 0], [5, 5, 15, 16], [1, 1, 1, 1], [5, 10]),
        ("LANDMASK", [1, 1, 0, 0], [3, 5, 15, 16], [1, 1, 0, 0], [4, 10]),
    ],
)
def test_the_models_own_mask(update, name, mask, values, varies, wanted):
    field = xr.DataArray(values, LINE) + SPREAD * xr.DataArray(varies, LINE)
    report, _ = update(xr.Dataset({"t": field, name: ("x", mask)}), {"x": [0.5, 1.5]})
    assert_allclose(report.observations["forecast"], wanted)


def test_no_rain_over_land_is_a_value(update):
    rain = (2 + SPREAD) * xr.DataArray([0, 0, 1, 2], LINE)
    members = xr.Dataset({"RAINNC": rain, "LANDMASK": ("x", [1, 1, 0, 0])})
    report, _ = update(members, {"x": [0.5, 1.5], "variable": "RAINNC"})
    assert_allclose(report.observations["forecast"], [0, 1])


@pytest.mark.parametrize("name", ["tmask", "mbathy"])
def test_a_mask_with_levels_in_the_grid_file(update, name):
    wet = np.arange(3)[:, None] < [0, 1, 2, 2]
    members = line(np.full((3, 4), 10.0), ("deptht", "x"), deptht=[5, 15, 25]).where(
        xr.DataArray(wet, dims=("deptht", "x")), 0
    )
    masks = {"tmask": (("t", "z", "x"), wet[None].astype("i1")), "mbathy": ("x", wet.sum(0))}
    table = {"x": [0.5, 1.5, 2.5, 0.5], "depth": [5, 15, 22, 15]}
    report, _ = update(members, table, xr.Dataset({name: masks[name]}))
    assert_allclose(report.observations["forecast"], [10, 10, np.nan, np.nan])


def test_a_resume_notices_another_mask(update, monkeypatch):
    members = line(np.full(4, 5.0)) * xr.DataArray([0, 0, 1, 1], LINE)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Job, "_finish", lambda *_: 1 / 0)
        update(members, {"x": [1.5]}, xr.Dataset({"tmask": ("x", [0, 0, 1, 1])}))
    report, notes = update(None, {"x": [1.5]}, xr.Dataset({"tmask": ("x", [0, 1, 1, 1])}))
    assert report.resumed == 0 and "differs in what they read of the grid" in notes


@pytest.mark.parametrize("mark", [0, -999, 1e20])
def test_placeholders_on_land_that_holds_zeros(update, mark):
    lat, lon = np.mgrid[40:46.0, 10:16.0]
    wet = xr.DataArray((lat < 43) | (lon < 13), dims=("y", "x"))
    places = {"nav_lat": wet.copy(data=lat), "nav_lon": wet.copy(data=lon)}
    members = xr.Dataset(
        {"t": (SPREAD + 1) * wet} | {n: v.where(wet, mark) for n, v in places.items()}
    )
    report, _ = update(members, {"lat": [30, 41.5], "lon": [9, 11]})
    assert list(report.observations["status"]) == ["outside the grid", "used"]


def test_radians_and_the_triangles_of_mpas(update):
    lat, lon = np.radians([[10, 10, 11, 11], [20, 21, 20, 21]])
    cells = {"latCell": ("nCells", lat), "lonCell": ("nCells", lon)}
    cells["cellsOnVertex"] = ("nVertices", "three"), [[1, 2, 4], [1, 4, 0], [4, 3, 0]]
    members = xr.Dataset({"t": SPREAD + xr.DataArray([0, 0, 0, 8], dims="nCells")})
    report, _ = update(members, {"lat": [10.25, 10.75], "lon": [20.5, 20.25]}, xr.Dataset(cells))
    assert_allclose(report.observations["forecast"], [2, np.nan])


def test_observations_that_reach_no_cell_are_counted(update):
    members = line(np.zeros((2, 4)), ("z", "x"), z=[0, 100.0])
    table = {"x": [0, 0.5, 1.1, 2], "z": [0, 0, 95, 50]}
    assert "1 of the observations reach no cell" in update(members, table, half_width=0.1)[1]
    _, notes = update(members, table, half_width=0.1, vertical_half_width=10)
    assert "2 of the observations reach no cell of their field, the first in row 1" in notes
    assert "reach no cell" not in update(members, table, half_width=0.26)[1]


@pytest.mark.parametrize(("heading", "asks"), [("z", True), ("level", False)])
def test_a_column_that_may_hold_metres_on_numbered_levels(update, heading, asks):
    members = line(np.arange(3.0)[:, None] + np.zeros(4), ("bottom_top", "x"))
    report, notes = update(members, {"x": [0.5], heading: 2})
    assert ("Is that meant?" in notes) == asks and report.observations["forecast"][0] == 2


@pytest.mark.parametrize(
    ("time", "note"),
    [
        ("2020-03-01T06:00", None),
        ("05/03/2020", None),
        (pd.Timestamp("2010-03-01"), "about 10 years from the members' time, 2020-03-01"),
        ("5.3.2023", "about 3 years"),
        (20190901, "about 6 months"),
    ],
)
def test_observations_of_another_time(update, time, note):
    stated = {"units": "days since 2020-01-01", "calendar": "360_day"}
    members = line(np.zeros(4)).assign(ocean_time=((), 60.0, stated))
    _, notes = update(members, {"x": [0.5], "time": time})
    assert note in notes if note else "is dated" not in notes


@pytest.mark.parametrize("mark", [1e36, -1e20, -9999])
def test_an_undeclared_mark_in_some_members_is_refused(update, tmp_path, mark):
    members = line(np.array([15, 15, 15, mark]))
    members["t"][:, 3] = mark
    assert update(members, {"x": [0.5]})[0].fields["reached"]["t"] == 3
    before = (tmp_path / "new/all.nc").read_bytes()
    members["t"][1:, 2] = mark
    with pytest.raises(ValueError, match=r"\(member 1\), .*\(member 2\): 't' holds .* not declare"):
        update(members, {"x": [0.5]})
    assert (tmp_path / "new/all.nc").read_bytes() == before


def test_huge_values_are_no_marks(update):
    members = line(np.array([9.0, 10, 11, 12])) * 1e14
    assert update(members, {"x": [0.5], "value": 1e15, "error": 1e14})[0].left_out == {}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_chunk_of_zeros_is_written_to_a_store_without_a_fill_value(tmp_path):
    encoding = {"t": {"_FillValue": None, "chunks": (3, 2)}}
    line(np.full(4, 5.0)).to_zarr(tmp_path / "all.zarr", zarr_format=2, encoding=encoding)
    table = pd.DataFrame({"x": [0.5], "value": 2.0, "error": 1.0})
    options = {"half_width": 9, "bounds": {"t": (None, 0)}, "plot": False}
    (new,) = assimilation.update(tmp_path / "all.zarr", table, tmp_path / "new", **options).files
    assert zarr.open_group(new)["t"].fill_value is None
    assert (new / "t/0.1").is_file() and not zarr.open_group(new)["t"][:].any()
