"""`update` against a dense LETKF, on each kind of grid."""

import members as made
import numpy as np
import pandas as pd
import pytest
from members import AXES, COUNT, DIMS, dense_letkf, read, taper, write, write_each
from numpy.testing import assert_allclose, assert_array_equal

from torchrrkf import assimilation
from torchrrkf.assimilation.on_members import ensemble
from torchrrkf.assimilation.on_members.tiles import plan
from torchrrkf.grids import meshes
from torchrrkf.linalg import local
from torchrrkf.steps.analysis.local import streamed
from torchrrkf.steps.localization import search


def update(paths, table, folder, **options):
    return assimilation.update(paths, table, folder / "new", **{"plot": False} | options)


@pytest.mark.parametrize(
    ("vertical", "inflation", "rows", "tile_size", "fused"),
    [(None, 1.0, 40, None, True), (15, 1.1, 12, 21, True), (15, 1.0, 40, 100, False)],
)
def test_staggered_fields_with_depth_and_land(
    tmp_path, monkeypatch, vertical, inflation, rows, tile_size, fused
):
    monkeypatch.setattr(search, "_WORTH_A_TREE", 0)
    if not fused:
        monkeypatch.setattr(local, "available", lambda _: False)
    if vertical:
        monkeypatch.setattr(ensemble, "_BLOCK", 35)
        monkeypatch.setattr(streamed, "_CHUNK", 2000)
        monkeypatch.setattr(plan, "_ROWS", 1)
    fields, table = made.ocean(), made.readings(rows)
    options = {"half_width": 150, "vertical_half_width": vertical, "inflation": inflation}
    report = update(write_each(tmp_path, fields), table, tmp_path, tile_size=tile_size, **options)
    new = {name: read(report.files, name) for name in fields}
    for name in fields:
        wanted = made.expected(fields, table, name, 150, vertical, inflation)
        assert_allclose(new[name], wanted, atol=1e-10)
        same = wanted == fields[name]
        assert same[..., -1].all() and (new[name][same] == fields[name][same]).all()
        reached, stated = (~same & ~np.isnan(wanted))[0], report.fields.loc[name]
        assert (stated.reached, stated.cells) == (reached.sum(), np.isfinite(wanted[0]).sum())
        before, after = fields[name][:, reached], wanted[:, reached]
        squares = [(after - before).mean(0) ** 2, before.var(0, ddof=1), after.var(0, ddof=1)]
        assert_allclose([stated.change, stated.before, stated.after], np.mean(squares, 1) ** 0.5)
    for column, own in (("forecast", fields), ("analysis", new)):
        misses = table["value"] - made.predictions(own, table).mean(0)
        assert_allclose(table["value"] - report.observations[column], misses, atol=1e-10)
    assert_allclose(report.innovations.loc["u", "RMS after"], (misses[1::3] ** 2).mean() ** 0.5)


def test_one_file_with_members_and_time_in_any_order(tmp_path):
    fields, table = made.ocean(), made.readings()
    dims = {name: ("time", *own[::-1], "ens") for name, own in DIMS.items()}
    records = {name: np.stack([own.T + 1, own.T]) for name, own in fields.items()}
    path = write(tmp_path / "all.nc", records, AXES | {"time": None, "ens": COUNT}, dims)
    with pytest.raises(ValueError, match=r"all.nc: 'temp' has 2 records .* --record"):
        update(path, table, tmp_path, half_width=150)
    new = read(update(path, table, tmp_path, half_width=150, record=-1).files, "u")[0]
    assert_array_equal(new[0], records["u"][0])
    assert_allclose(new[1].T, made.expected(fields, table, "u", 150), atol=1e-10)


def tilted(rows, columns):
    return 50 + 0.5 * rows + 0.2 * columns, -5 + 0.8 * columns - 0.3 * rows


@pytest.mark.parametrize("model", ["ROMS", "WRF", "grid file", "groups"])
def test_curvilinear_c_grids(tmp_path, monkeypatch, model):
    if model == "ROMS":
        monkeypatch.setattr(meshes, "_PATCH", 2)
    random, wrf = np.random.default_rng(2), model == "WRF"
    centres, faces = tilted(*np.mgrid[:6, :7]), tilted(*np.mgrid[:6, 0.5:6])
    names = (
        ["XLAT", "XLONG", "XLAT_U", "XLONG_U"] if wrf else ["lat_rho", "lon_rho", "lat_u", "lon_u"]
    )
    h, u = ("ocean/h", "ocean/u") if model == "groups" else ("h", "u")
    axes = {"Time": None, "eta": 6, "xi": 7, "xi_u": 6}
    dims = {h: ("Time", "eta", "xi"), u: ("Time", "eta", "xi_u")}
    dims |= {name: dims[[h, u][k // 2]][not wrf :] for k, name in enumerate(names)}
    grid = {n: c[None] if wrf else c for n, c in zip(names, [*centres, *faces], strict=True)}
    fields = {h: random.normal(size=(COUNT, 1, 6, 7)), u: random.normal(size=(COUNT, 1, 6, 6))}
    apart = write(tmp_path / "grid.nc", grid, axes, dims) if model == "grid file" else None
    paths = write_each(tmp_path, fields, None if apart else grid, axes=axes, dims=dims)
    rows, columns = random.uniform(0.5, 5, (2, 8))
    table = pd.DataFrame(dict(zip(("lat", "lon"), tilted(rows, columns), strict=True)))
    table = table.assign(value=random.normal(size=8), error=0.5, variable="u")
    lines = [np.arange(6), np.arange(0.5, 6)]
    predicted = np.stack(
        [made.interpolated(fields[u][:, 0], lines, p) for p in np.c_[rows, columns]], 1
    )

    report = update(paths, table, tmp_path, half_width=60, grid=apart, tile_size=15)
    for name, (lat, lon) in ((h, centres), (u, faces)):
        distances = np.array([made.haversine(*p, table) for p in np.c_[lat.ravel(), lon.ravel()]])
        flat = fields[name].reshape(COUNT, -1)
        wanted = dense_letkf(flat, predicted, table, taper(distances / 60).__getitem__)
        assert_allclose(read(report.files, name).reshape(COUNT, -1), wanted, atol=1e-8)


@pytest.mark.parametrize(("units", "scale"), [("", 1), ("km", 1), ("meters", 1000)])
def test_a_plane_that_wraps(tmp_path, units, scale):
    random = np.random.default_rng(3)
    y, x, members = np.array([0.0, 1, 3, 4]), np.arange(8.0), random.normal(size=(COUNT, 4, 8))
    layout = {"axes": {"y": y * scale, "x": x * scale}, "dims": {"h": ("y", "x")}}
    attributes = {"x": {"units": units}, "y": {"units": units}}
    paths = write_each(tmp_path, {"h": members}, attributes=attributes, **layout)
    places = np.array([[0.5, 7.5], [3.2, 0.4]])
    table = pd.DataFrame(places * scale, columns=["y", "x"]).assign(value=[1.0, -1], error=0.5)
    closed = np.concatenate([members, members[..., :1]], -1)
    predicted = np.stack([made.interpolated(closed, [y, np.arange(9)], p) for p in places], 1)

    def weights_at(row, column):
        return taper(np.hypot(places[:, 0] - y[row], (places[:, 1] - x[column] + 4) % 8 - 4) / 1.2)

    report = update(paths, table, tmp_path, half_width=1.2, period={"x": 8 * scale}, tile_size=5)
    wanted = dense_letkf(members, predicted, table, weights_at)
    assert_allclose(read(report.files, "h"), wanted, atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*negative values")
def test_rows_that_are_left_out_are_counted_and_have_no_effect(tmp_path):
    fields, table = made.ocean(), made.readings()
    faults = {
        "without a value": {"value": np.nan},
        "without a place": {"lat": np.nan},
        "without a depth": {"depth": np.nan},
        "without a positive error": {"error": 0.0},
        "of an unknown variable": {"variable": "oxygen"},
        "outside the grid": {"depth": 500.0},
        "on land": {"lat": 45.5, "lon": 173.0, "depth": 60.0},
        "rejected as outliers": {"value": 288.0},
    }
    whole = pd.concat([*(table[:1].assign(**fault) for fault in faults.values()), table])
    paths = write_each(tmp_path, fields)
    with pytest.warns(UserWarning, match="no field 'oxygen'"):
        report = update(paths, whole, tmp_path, half_width=150, reject=6)
    assert list(report.observations["status"]) == [*faults, *["used"] * 12]
    assert report.left_out == dict.fromkeys(faults, 1)
    assert_allclose(read(report.files, "ssh"), made.expected(fields, table, "ssh", 150), atol=1e-10)
    with pytest.warns(UserWarning, match="1 of the observations lie over 5 .* --reject"):
        assert not update(paths, whole[7:], tmp_path, half_width=150).left_out


def test_depths_on_an_axis_that_points_up_and_above_the_first_level(tmp_path):
    fields, table = made.ocean(), made.readings()
    dims = {name: tuple(d.replace("depth", "z") for d in own) for name, own in DIMS.items()}
    paths = write_each(tmp_path, fields, axes=AXES | {"z": -made.DEPTH}, dims=dims)
    table.loc[0, "depth"] = 0
    report = update(paths, table, tmp_path, half_width=150, vertical_half_width=20)
    table.loc[0, "depth"] = 5
    assert_allclose(read(report.files, "u"), made.expected(fields, table, "u", 150, 20), atol=1e-10)
    paths = write_each(tmp_path, fields, axes=AXES | {"z": 3}, dims=dims)
    with pytest.raises(ValueError, match="the axis 'z' of 'temp' measures something else"):
        update(paths, table, tmp_path, half_width=150)


@pytest.mark.filterwarnings("ignore:.*(standard deviations|negative values)")
@pytest.mark.parametrize("land", [0, -9999])
def test_bounds_choices_and_land_that_is_a_number(tmp_path, land):
    fields, table = made.ocean(), made.readings()
    table.loc[2, ["lat", "lon"]] = 46.5, 173.0
    paths = write_each(tmp_path, {n: np.nan_to_num(own, nan=land) for n, own in fields.items()})
    with pytest.warns(UserWarning, match=f"--land={land}"):
        update(paths, table, tmp_path, half_width=150)
    options = {"land": land, "skip": "u", "bounds": {"ssh": (0.1, None)}}
    report = update(paths, table, tmp_path, half_width=150, **options)
    wanted = made.expected(fields, table, "ssh", 150)
    low = (wanted != fields["ssh"]) & (wanted < 0.1)
    assert_allclose(
        read(report.files, "ssh"), np.nan_to_num(np.where(low, 0.1, wanted), nan=land), atol=1e-10
    )
    assert report.fields.loc["ssh", "bounded"] == low.sum() > 0
    assert_array_equal(read(report.files, "u"), read(paths, "u"))
    assert list(update(paths, table, tmp_path, half_width=9, land=land, only="u").fields.index) == [
        "u"
    ]


@pytest.mark.parametrize("turned", [False, True])
def test_a_large_mesh_is_searched_in_patches_across_its_seam(monkeypatch, turned):
    random, (rows, columns) = np.random.default_rng(4), np.mgrid[:12, :24]
    lat, lon = -80 + 15.0 * rows + 3 * np.sin(np.radians(15 * columns)), 15.0 * columns + rows
    own = {"lat": lat.T, "lon": lon.T} if turned else {"lat": lat, "lon": lon}
    places, field = random.uniform([-90, 0], [90, 360], (500, 2)), random.normal(size=lat.size)
    whole = meshes.Mesh(("j", "i"), own, True).locate(places)
    monkeypatch.setattr(meshes, "_PATCH", 5)
    patched = meshes.Mesh(("j", "i"), own, True).locate(places)
    assert whole.weights.any(-1).mean() > 0.85
    assert_allclose(*((field[s.cells] * s.weights).sum(-1) for s in (patched, whole)), atol=1e-12)
