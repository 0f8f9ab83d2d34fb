"""`update` reads the same ensemble and readings alike, however their files describe them."""

import members as made
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from members import AXES, COUNT, DIMS, LAT, LON, read, write
from numpy.testing import assert_allclose

from torchrrkf import assimilation
from torchrrkf.assimilation.on_members.job import Job

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
FEW = 3  # members, where the numbers are not compared with the dense LETKF


def update(paths, table, folder, **options):
    options = {"half_width": 150, "plot": False} | options
    return assimilation.update(paths, table, folder / "new", **options)


def saved(folder, fields, coordinates):
    """All the members in one file."""
    fields = {name: (("member", *dims), *rest) for name, (dims, *rest) in fields.items()}
    xr.Dataset(fields, coordinates).to_netcdf(folder / "all.nc")
    return folder / "all.nc"


def profiles(folder, axis, level):
    """A field that is 10 times the number of its level, give or take the member."""
    values = np.arange(-1.0, 2)[:, None, None] + 10 * np.arange(3)[:, None] + np.zeros(2)
    return saved(folder, {"temp": ((axis, "x"), values)}, {"x": [0.0, 1]} | level)


def at(heading, *places):
    return pd.DataFrame({"x": 0.5, heading: places, "value": 10.0, "error": 9.0})


@pytest.mark.parametrize(
    ("axis", "levels", "units", "heading", "place"),
    [
        ("depth", [500, 2000, 6000], "cm", "depth", 20),
        ("depth", [-5, -20, -60], "m", "depth", 20),
        ("z_t", [500, 2000, 6000], "centimeters", "Depth (cm)", 2000),
        ("depth", [5, 30.48, 200], "m", "depth [ft]", 100),
        ("plev", [1e5, 5e4, 100], "Pa", "pressure (hPa)", 500),
        ("k", [1, 2, 3], "", "k", 2),
    ],
)
def test_the_unit_of_a_vertical_column(tmp_path, axis, levels, units, heading, place):
    path = profiles(tmp_path, axis, {axis: (axis, levels, {"units": units})})
    assert_allclose(update(path, at(heading, place), tmp_path).observations["forecast"], 10)


@pytest.mark.parametrize(("levels", "units"), [([1, 2, 3], ""), ([0.5, 2, 28], "kg m-3")])
def test_a_depth_is_not_taken_for_a_count_or_a_density(tmp_path, levels, units):
    path = profiles(tmp_path, "layer", {"layer": ("layer", levels, {"units": units})})
    with pytest.raises(ValueError, match="measures something else"):
        update(path, at("depth", 2), tmp_path)


def test_neither_a_thickness_nor_a_mark_of_a_gap_is_a_depth(tmp_path):
    level = {"layer_thickness": ("k", [10, 20, 3000]), "z_c": ("k", [-5, -20, -1530])}
    report = update(profiles(tmp_path, "k", level), at("depth", 20, -999), tmp_path)
    assert_allclose(report.observations["forecast"], [10, np.nan])
    assert report.fields.loc["temp", "coordinates"] == "z_c, x"


def test_levels_that_a_vertical_half_width_cannot_compare(tmp_path):
    values = np.arange(1.0, 1 + FEW)[:, None, None] + np.zeros((2, 2))
    fields = {"t": (("plev", "x"), values), "t2": (("height", "x"), values[:, :1])}
    axes = {"x": [0.0, 1], "plev": ("plev", [1e3, 1e2], {"units": "hPa"})}
    path = saved(tmp_path, fields, axes | {"height": ("height", [2], {"units": "m"})})
    table = at("plev", 1e3).assign(variable="t")
    report = update(path, table, tmp_path, vertical_half_width=100)
    assert list(report.fields["reached"]) == [2, 2]  # 2 m is at the ground, and not at 2 hPa.
    fields = {"t": (("depth", "x"), values), "w": (("z_w", "x"), values)}
    path = saved(tmp_path, fields, {"x": [0.0, 1], "depth": [5, 50], "z_w": [0, -60]})
    with pytest.raises(ValueError, match="one direction"):
        update(path, at("depth", 5).assign(variable="t"), tmp_path, vertical_half_width=9)


def test_numbered_levels_do_not_say_where_the_surface_is(tmp_path):
    values = np.arange(1.0, 1 + FEW)[:, None, None] + np.zeros((2, 2))
    fields = {"t": (("lev", "x"), values), "ps": (("x",), values[:, 0])}
    path, table = saved(tmp_path, fields, {"x": [0.0, 1]}), at("lev", 1).assign(variable="t")
    with pytest.warns(UserWarning, match="only numbered.*ps.*at level 0"):
        assert update(path, table, tmp_path, vertical_half_width=0.2).fields["reached"]["ps"] == 0
    xr.Dataset(coords={"lev": ("lev", [100, 1e3], {"units": "hPa"})}).to_netcdf(tmp_path / "g.nc")
    table["lev"], options = 1e3, {"vertical_half_width": 100, "grid": tmp_path / "g.nc"}
    assert update(path, table, tmp_path, **options).fields["reached"]["ps"] == 2


def test_each_table_has_its_own_headings(tmp_path):
    values = np.arange(-1.0, 2)[:, None] + [10, 20]
    fields = {"temp": (["x"], values), "salt": (["x"], values + 2)}
    path = saved(tmp_path, fields, {"x": ("x", [0.0, 4000], {"units": "m"})})
    tables = [tmp_path / name for name in ("a.csv", "b.csv", "c.nc")]
    tables[0].write_text("x_km,temp\n1,12\n")
    tables[1].write_text("x,salt\n2000,17\n")
    listing = {"x": ("n", [3.0], {"units": "km"}), "value": ("n", [18]), "field": ("n", ["temp"])}
    xr.Dataset(listing).to_netcdf(tables[2])
    found = update(path, tables, tmp_path, noise_std=1).observations
    assert list(found["variable"]) == ["temp", "salt", "temp"]
    assert_allclose(found["forecast"], [12.5, 17, 17.5])


def test_a_globe_with_its_poles_and_a_repeated_meridian(tmp_path):
    lat, lon = np.linspace(-90, 90, 5), np.linspace(0, 360, 7)
    values = np.random.default_rng(0).normal(size=(COUNT, 5, 7))
    path = saved(tmp_path, {"h": (("lat", "lon"), values)}, {"lat": lat, "lon": lon})
    table = pd.DataFrame({"lat": [90, -80, 10, 0], "lon": [20, 359, -1, -999], "value": 0.5})
    west = table.assign(lon=-table["lon"]).rename(columns={"lon": "Longitude (°W)"})
    report = update(path, west, tmp_path, half_width=4000, noise_std=1, tile_size=4)
    assert report.left_out == {"without a place": 1}
    table = table[:3].assign(error=1.0)
    places = np.c_[table["lat"], table["lon"] % 360]
    predicted = np.stack([made.interpolated(values, [lat, lon], p) for p in places], 1)
    wanted = made.dense_letkf(
        values,
        predicted,
        table,
        lambda i, j: made.taper(made.haversine(lat[i], lon[j], table) / 4e3),
    )
    assert_allclose(read(report.files, "h")[0], wanted, atol=1e-9)


def test_a_grid_that_moves_is_read_at_the_record(tmp_path):
    values = np.arange(-1.0, 2)[:, None, None] + np.array([[0, 0], [10, 20]])
    path = saved(tmp_path, {"h": (("time", "i"), values)}, {"x": (("time", "i"), [[0, 4], [2, 6]])})
    table = pd.DataFrame({"x": [3.0], "value": 12.0, "error": 1.0})
    assert_allclose(update(path, table, tmp_path, record=-1).observations["forecast"], 12.5)


def test_velocities_go_with_their_own_coordinates(tmp_path):
    dims, values = ("j", "i"), np.arange(1.0, 1 + FEW)[:, None, None] + np.zeros((2, 2))
    north, east = np.mgrid[:2.0, :2.0]
    grid = {"TLAT": north, "TLONG": east, "ULAT": north + 0.5, "ULONG": east + 0.5}
    units = {name: "degrees_north" if "LAT" in name else "degrees_east" for name in grid}
    grid = {name: (dims, own, {"units": units[name]}) for name, own in grid.items()}
    path = saved(tmp_path, dict.fromkeys(("TEMP", "UVEL", "VVEL"), (dims, values)), grid)
    table = pd.DataFrame({"lat": [0.7], "lon": 0.7, "TEMP": 2.0, "error": 1.0})
    found = update(path, table, tmp_path).fields["coordinates"]
    assert list(found) == ["TLAT, TLONG", "ULAT, ULONG", "ULAT, ULONG"]


def lines(folder, change=lambda k, member: member, suffix=".nc", **options):
    """A file or store for each member, and an observation of them."""
    paths = [folder / f"mem{k}{suffix}" for k in range(FEW)]
    for k, path in enumerate(paths):
        member = change(k, xr.Dataset({"h": ("x", k + np.arange(1.0, 5))}, {"x": np.arange(4.0)}))
        (member.to_netcdf if suffix == ".nc" else member.to_zarr)(path, **options)
    return paths, pd.DataFrame({"x": [0.5], "value": 2.0, "error": 1.0})


def test_a_grid_file_hides_no_disagreement(tmp_path):
    xr.Dataset(coords={"x": np.arange(4.0)[::-1]}).to_netcdf(grid := tmp_path / "grid.nc")
    with pytest.warns(UserWarning, match=r"'x' of .*grid\.nc is used, and differs"):
        update(*lines(tmp_path), tmp_path, grid=grid)
    turned = lines(tmp_path, lambda k, member: member.sortby("x", ascending=k > 0))
    with pytest.raises(ValueError, match=r"mem0\.nc lies on another grid"):
        update(*turned, tmp_path, grid=grid)


@pytest.mark.filterwarnings("error::UserWarning")
def test_times_are_compared_as_dates(tmp_path):
    def dated(days):
        return lambda k, member: member.assign(
            time=((), days(k), {"units": f"days since 2000-01-0{1 + k // 2}"})
        )

    update(*lines(tmp_path, dated(lambda k: 5.0 - k // 2)), tmp_path)
    with pytest.warns(UserWarning, match=r"mem2\.nc is at another time"):
        update(*lines(tmp_path, dated(lambda k: 0.0)), tmp_path)


def test_a_checksum_that_goes_stale_gets_a_note(tmp_path):
    paths, table = lines(tmp_path, lambda k, own: own.assign(h=own["h"].assign_attrs(checksum="A")))
    with pytest.warns(UserWarning, match="checksum"):
        update(paths, table, tmp_path)


def test_a_resume_notices_another_unit_in_the_grid_file(tmp_path, monkeypatch):
    paths, table = lines(tmp_path, lambda k, member: member.drop_vars("x"))

    def run(units):
        xr.Dataset(coords={"x": ("x", np.arange(4.0), {"units": units})}).to_netcdf(tmp_path / "g")
        return update(paths, table, tmp_path, grid=tmp_path / "g", half_width=0.5)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Job, "_finish", lambda *_: 1 / 0)
        run("km")
    with pytest.warns(UserWarning, match="differs in the grid"):
        assert run("m").fields.loc["h", "reached"] == 4


@pytest.mark.filterwarnings("ignore:.*negative values")
@pytest.mark.parametrize("form", [2, 3])
def test_a_lost_chunk_that_reads_as_numbers_gets_a_note(tmp_path, form):
    packed = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -99}
    encoding = {"h": {"chunks": (2,)} | (packed if form == 3 else {"_FillValue": None})}
    paths, table = lines(tmp_path, suffix=".zarr", zarr_format=form, encoding=encoding)
    (paths[1] / ("h/c/1" if form == 3 else "h/1")).unlink()
    with pytest.warns(UserWarning, match=r"mem1\.zarr lacks 1 of the chunks of 'h'"):
        update(paths, table, tmp_path)


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_big_endian_numbers_and_fortran_order(tmp_path, form):
    ssh, table = made.ocean()["ssh"], made.readings()[2::3]
    dims, path = ("member", *DIMS["ssh"]), tmp_path / "all"
    if form == "netcdf":
        options = {"ssh": {"datatype": ">f8", "endian": "big"}}
        write(path, {"ssh": ssh}, AXES | {"member": COUNT}, {"ssh": dims}, options=options)
    else:
        group = zarr.open_group(path, zarr_format=2)
        for name, own in {"lat": LAT, "lon": LON, "ssh": ssh}.items():
            chunks, named = (6, 5, 6)[: own.ndim], dims if own is ssh else [name]
            array = group.create_array(name, data=own.astype(">f8"), order="F", chunks=chunks)
            array.attrs["_ARRAY_DIMENSIONS"] = named
    (new,) = update(path, table, tmp_path, tile_size=50).files
    found = read([new], "ssh")[0] if form == "netcdf" else zarr.open_group(new)["ssh"][:]
    assert_allclose(found, made.expected({"ssh": ssh}, table, "ssh", 150), atol=1e-10)
