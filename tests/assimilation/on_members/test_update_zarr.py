"""`update` on Zarr stores, as xarray writes and reads them."""

import sys

import members as made
import numpy as np
import pytest
import xarray as xr
import zarr
from members import AXES, COUNT, DIMS
from numpy.testing import assert_allclose

from torchrrkf import assimilation
from torchrrkf.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def update(paths, out, **options):
    return assimilation.update(paths, made.readings(), out, half_width=150, plot=False, **options)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def stores(folder, form, joined, names=tuple(DIMS)):
    fields = made.ocean()
    data = xr.Dataset({n: (("member", *DIMS[n]), fields[n]) for n in names}, AXES, {"cycle": 7})
    lead = (4,) * joined
    packed = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32767}
    encoding = {
        "temp": packed | {"chunks": (*lead, 2, 9, 5)},
        "u": {"dtype": "f4", "_FillValue": 1e20, "chunks": (*lead, 3, 5, 3)},
        "ssh": {"chunks": (*lead, 3, 5)} | ({"shards": (*lead, 6, 10)} if form == 3 else {}),
    }
    members = [data] if joined else [data.isel(member=k) for k in range(COUNT)]
    paths = [folder / f"mem{k}.zarr" for k in range(len(members))]
    for member, path in zip(members, paths, strict=True):
        member.to_zarr(path, zarr_format=form, encoding={n: encoding[n] for n in names})
    return paths


def read(paths, name):
    found = [xr.open_zarr(path, chunks=None)[name].to_numpy() for path in paths]
    return np.stack(found) if len(found) > 1 else found[0]


@pytest.mark.parametrize(("form", "joined"), [(2, False), (3, True)])
def test_stores_keep_all_but_the_updated_numbers(tmp_path, monkeypatch, form, joined):
    monkeypatch.chdir(tmp_path)
    paths, table = stores(tmp_path / "old", form, joined), made.readings()
    table.to_csv("obs.csv", index=False)
    before, fields = contents(tmp_path / "old"), {name: read(paths, name) for name in DIMS}
    line = "update old/*.zarr --observations obs.csv --half-width 150 --out new --no-plot"
    main([*line.split(), "--tile-size", "120"])
    after = contents(tmp_path / "new")
    assert contents(tmp_path / "old") == before and after.keys() == before.keys()
    changed = [path for path in before if after[path] != before[path]]
    assert all(path.parts[1] in DIMS and path.name[0].isdigit() for path in changed)
    for name, step in (("temp", 0.0005001), ("u", 1e-6), ("ssh", 1e-10)):
        new = read(sorted(tmp_path.glob("new/*")), name)
        assert_allclose(new, made.expected(fields, table, name, 150), atol=step, rtol=0)


@pytest.mark.filterwarnings("ignore:the members have no field")
@pytest.mark.parametrize("form", [2, 3])
def test_a_store_of_zarr_itself_with_a_group_and_its_usual_fill_value(tmp_path, form):
    group, ssh = zarr.open_group(tmp_path / "all.zarr", zarr_format=form), made.ocean()["ssh"]
    arrays = {"lat": (made.LAT - 40, ["lat"]), "lon": (made.LON, ["lon"])}
    arrays["sea/ssh"] = np.nan_to_num(ssh, nan=99), ["ens", "lat", "lon"]
    for name, (values, dims) in arrays.items():
        named = {"dimension_names": dims} if form == 3 else {}
        array = group.create_array(name, data=values, **named)
        array.attrs.update({"_ARRAY_DIMENSIONS": dims} if form == 2 else {})
    array.attrs["valid_range"] = [-9, 9]
    table = made.readings()[2::3]
    predicted, table = made.predictions({"ssh": ssh}, table), table.assign(lat=table["lat"] - 40)
    for _ in range(2):  # The second replaces the first.
        report = assimilation.update(
            tmp_path / "all.zarr", table, tmp_path / "new", half_width=150, plot=False
        )

    def weights_at(row, column):
        return made.taper(made.haversine(made.LAT[row] - 40, made.LON[column], table) / 150)

    wanted = np.nan_to_num(made.dense_letkf(ssh, predicted, table, weights_at), nan=99)
    assert_allclose(zarr.open_group(report.files[0])["sea/ssh"][:], wanted, atol=1e-10)
    assert list((tmp_path / "new").iterdir()) == report.files


def test_what_is_refused_of_stores(tmp_path, monkeypatch):
    (path,) = stores(tmp_path / "old", 2, True, ["ssh"])
    before = contents(path)
    for out in (path.parent, path, path / "ssh/new"):
        with pytest.raises(ValueError, match="inputs are never changed"):
            update(path, out)
    (tmp_path / "mine" / path.name).mkdir(parents=True)
    with pytest.raises(ValueError, match="it is a folder"):
        update(path, tmp_path / "mine")
    with pytest.raises(ValueError, match="old is a folder, but no Zarr store"):
        update(path.parent, tmp_path / "new")
    assert contents(path) == before
    (path / "ssh/1.1.1").unlink()
    with pytest.raises(ValueError, match=r"\(member 4\): 'ssh' holds NaN.* 15 .* lat 3, lon 5"):
        update(path, tmp_path / "new")
    (path / "ssh/0.1.1").write_bytes(b"torn")
    with pytest.raises(ValueError, match=r"mem0\.zarr is damaged"):
        update(path, tmp_path / "new")
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ValueError, match="pip install 'zarr"):
        update(path, tmp_path / "new")
    assert not list(tmp_path.glob("*new*"))
