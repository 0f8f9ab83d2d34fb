"""What `update` keeps of the files, what it refuses, and what a kill leaves."""

import multiprocessing
import os
import signal
from pathlib import Path

import members as made
import netCDF4
import numpy as np
import pytest
from members import AXES, DIMS, read, write, write_each
from numpy.testing import assert_allclose, assert_array_equal

from torchrrkf import assimilation
from torchrrkf.cli.main import main
from torchrrkf.io.stores.packing import pack

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def update(paths, out, table=None, **options):
    table = made.readings() if table is None else table
    return assimilation.update(paths, table, out, **{"half_width": 150, "plot": False} | options)


def described(path):
    """All but the numbers of the fields that are in reach."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        found = [file.data_model, repr(file.__dict__), repr(file.dimensions)]
        for name, item in file.variables.items():
            numbers = item[..., -1] if name in DIMS else item[...]
            found += [name, item.dtype, repr(item.__dict__), item.filters(), item.chunking()]
            found += [item.endian(), item.dimensions, numbers.tobytes()]
        return found


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("form", [*CLASSIC, "NETCDF4"])
def test_the_files_keep_all_but_the_updated_numbers(tmp_path, form):
    zipped = {"compression": "zlib", "complevel": 2} if form == "NETCDF4" else {}
    options = {
        "temp": {"datatype": "i2", "fill_value": -32767, **zipped},
        "u": {"datatype": "f4", "fill_value": 1e20, **zipped},
        "step": {"datatype": "i4"},
    }
    attributes = {"temp": {"scale_factor": 0.001, "add_offset": 15.0, "units": "degC"}}
    paths = write_each(
        tmp_path / "old",
        {name: own[:, None] for name, own in made.ocean().items()} | {"step": np.arange(6)},
        {"bottom": np.full((9, 10), 100.0)},
        axes={"time": None} | AXES,
        dims={n: ("time", *own) for n, own in DIMS.items()} | {"bottom": DIMS["ssh"], "step": ()},
        form=form,
        options=options,
        attributes=attributes,
    )
    for path in paths:
        with netCDF4.Dataset(path, "r+") as file:
            file["ssh"].least_significant_digit = np.int32(1)
        path.chmod(0o444)
    before, fields = contents(tmp_path / "old"), {name: read(paths, name)[:, 0] for name in DIMS}
    report = update(paths, tmp_path / "new")
    assert contents(tmp_path / "old") == before
    assert (
        sorted(tmp_path.glob("new/*")) == report.files == [tmp_path / "new" / p.name for p in paths]
    )
    assert list(map(described, report.files)) == list(map(described, paths))
    for name, step in (("temp", 0.0005001), ("ssh", 1e-10)):
        wanted = made.expected(fields, made.readings(), name, 150)
        assert_allclose(read(report.files, name)[:, 0], wanted, atol=step, rtol=0)


@pytest.mark.parametrize(
    ("kind", "attrs", "bounds", "values", "numbers", "beyond"),
    [
        ("i2", {"scale_factor": 0.5}, (), [1.3, 1e6, -16383.5], [3, 32767, -32766], 1),
        ("i1", {"scale_factor": 1.0, "_FillValue": -128}, (), [-500], [-127], 1),
        ("i1", {"scale_factor": 1.0, "_Unsigned": "true"}, (), [200, -3, 300], [-56, 0, -1], 2),
        ("i2", {"scale_factor": -2.0, "add_offset": 1.0}, (0, 8.5), [-9, 4.9, 9], [0, -2, -3], 0),
        (
            "i2",
            {"add_offset": 0.0, "valid_max": np.int16(9), "missing_value": 4},
            (),
            [4, 11],
            [3, 9],
            1,
        ),
        ("f4", {"_FillValue": np.float32(0)}, (0, 5), [-1, 7], [1e-45, 5], 0),
        ("f4", {"valid_range": np.float32([0, 2])}, (), [-1, 1.5], [0, 1.5], 1),
    ],
)
def test_packing_stays_in_range_and_off_the_fill_value(
    kind, attrs, bounds, values, numbers, beyond
):
    found = pack(
        np.array(values, float), np.ones(len(values), kind), attrs, bounds or (-np.inf, np.inf)
    )
    assert found[0].dtype == kind and found[1] == beyond
    assert_array_equal(found[0], np.array(numbers, kind))


def test_values_beyond_the_packed_range_are_reported(tmp_path):
    layout = {"options": {"ssh": {"datatype": "i2", "fill_value": 32767}}}
    paths = write_each(tmp_path, made.ocean(), attributes={"ssh": {"scale_factor": 1e-4}}, **layout)
    with pytest.warns(UserWarning, match="values of 'ssh' are beyond its packed"):
        report = update(
            paths, tmp_path / "new", made.readings()[2:3].assign(value=2.2), inflation=9
        )
    new = read(report.files, "ssh")
    assert_array_equal(np.isnan(new), np.isnan(read(paths, "ssh")))
    assert np.nanmax(new) == pytest.approx(3.2766)


def test_namesakes_keep_their_folders_and_inputs_are_never_replaced(tmp_path):
    paths = []
    for number, path in enumerate(write_each(tmp_path, made.ocean())):
        (tmp_path / f"run{number}").mkdir()
        paths.append(path.rename(tmp_path / f"run{number}" / "restart.nc"))
    report = update(paths, tmp_path / "new")
    assert report.files[3] == tmp_path / "new/run3/restart.nc"
    (tmp_path / "link").symlink_to(tmp_path)
    report.files[2].unlink()
    report.files[2].hardlink_to(paths[4])
    before = [path.read_bytes() for path in paths]
    for out in (tmp_path, tmp_path / "link", tmp_path / "new"):
        with pytest.raises(ValueError, match="inputs are never changed"):
            update(paths, out)
    assert [path.read_bytes() for path in paths] == before


def spoil(path, fault):
    own = {name: values[0] for name, values in made.ocean(5).items()}
    if fault in (*CLASSIC, "NETCDF4"):
        path.write_bytes(write(path, own, form=fault).read_bytes()[:-16])
    elif fault == "missing":
        path.unlink()
    elif fault == "text":
        path.write_text("the model crashed")
    elif fault == "twice":
        path.unlink()
        path.symlink_to(path.with_name("mem1.nc"))
    elif fault == "shifted":
        write(path, own, AXES | {"lat": made.LAT + 0.01})
    elif fault == "smaller":
        write(path, {n: v[..., 1:, :] for n, v in own.items()}, AXES | {"lat": made.LAT[1:]})
    elif fault == "incomplete":
        write(path, {"temp": own["temp"]})
    elif fault == "kelvin":
        write(path, own, attributes={"temp": {"units": "K"}})
    else:
        own["u"][(0, 0, 0) if fault == "flooded" else (1, 5, 5)] = {"flooded": 1}.get(fault, fault)
        write(path, own)


FAULTS = ["missing", "text", "twice", "shifted", "smaller", "incomplete", "kelvin", "flooded"]


@pytest.mark.parametrize("fault", [*FAULTS, *CLASSIC, "NETCDF4", np.nan, np.inf])
def test_a_bad_member_is_named_before_anything_is_written(tmp_path, fault):
    paths = write_each(tmp_path, made.ocean())
    spoil(paths[0], fault)  # The first, which must not be taken for the standard.
    with pytest.raises((ValueError, OSError)) as error:
        update(paths, tmp_path / "new")
    assert str(error.value).endswith("mem0.nc") or str(error.value).startswith(str(paths[0]))
    assert {path.name[:3] for path in tmp_path.iterdir()} == {"mem"}


def test_what_cannot_fit_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for name, size in (("member", 1000), ("lat", 50_000), ("lon", 100_000)):
            file.createDimension(name, size)
            file.createVariable(name, "f4", name)
        file.createVariable("ssh", "f4", ("member", "lat", "lon"), chunksizes=(1, 99, 99))
    with pytest.raises(OSError, match=r"and their tiles take 20,000,00\d MB"):
        update(tmp_path / "huge.nc", tmp_path / "new")


def killed_at(count, paths, out):
    """Dies by SIGKILL before its `count`-th renaming or removal of a file, once all are made."""
    steps = iter(range(count + 2 * 2 + 6, -99, -1))  # Two tiles of two files, and six members.

    def deadly(act):
        return lambda *a, **k: act(*a, **k) if next(steps) else os.kill(os.getpid(), signal.SIGKILL)

    Path.replace, Path.rename, Path.unlink = map(deadly, (Path.replace, Path.rename, Path.unlink))
    update(paths, out)


@pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(("earlier", "count"), [(False, 6), (True, 3), (True, 10)])
def test_a_kill_leaves_nothing_that_passes_for_an_ensemble(tmp_path, earlier, count):
    paths, out = write_each(tmp_path / "old", made.ocean()), tmp_path / "new"
    wanted = read(update(paths, tmp_path / "whole").files, "temp")
    old = read(update(paths, out, inflation=2).files, "temp") if earlier else None
    child = multiprocessing.get_context("fork").Process(target=killed_at, args=(count, paths, out))
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL and out.exists() == earlier
    if earlier:
        left = sorted(out.glob("*.nc"))
        assert_array_equal(read(left, "temp"), old[3:] if count == 3 else wanted[:3])
        with pytest.raises(ValueError, match="an update that was cut short"):
            update(left, tmp_path / "next")
    report = update(paths, out)
    assert_array_equal(read(report.files, "temp"), wanted)
    assert sorted(out.iterdir()) == report.files and not list(tmp_path.glob(".*"))


def test_what_is_doubtful_gets_a_warning(tmp_path):
    fields = made.ocean() | {"drag": np.arange(6.0), "time": np.arange(6) // 5}
    fields["ssh"][3, 5, -1] = 1e9
    paths = write_each(tmp_path, fields, dims=DIMS | {"drag": (), "time": ()})
    for path in paths:
        with netCDF4.Dataset(path, "r+") as file:
            file["time"].units = "days since 2000-01-01"
    paths[1].write_bytes(paths[0].read_bytes())
    write(tmp_path / "new/mem9.nc", {})
    with pytest.warns(UserWarning) as caught:
        update(paths, tmp_path / "new", made.readings().assign(time=["1999", "2000"] * 6))
    said = " ".join(str(warning.message) for warning in caught)
    for part in ("as they are: 'drag'", "mem5.nc is at another time", "mem1.nc holds the same"):
        assert part in said
    assert "also holds 'mem9.nc'" in said and "are of 2 times" in said
    assert "mem3.nc may have blown up" in said


def test_the_command_reads_a_table_of_profiles(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields, table = made.ocean(), made.readings().assign(lat=44.5, lon=-179.5, error=0.5, qc=1)
    write_each(tmp_path, fields)
    rows = table.loc[[*range(12), 0, 0]].drop(columns="error").reset_index(drop=True)
    rows.loc[12, "qc"], rows.loc[13, "value"] = 4, -9999
    rows.rename(columns={"depth": "Tiefe"}).to_csv("obs.csv", sep=";", decimal=",", index=False)
    line = "update mem*.nc --observations obs.csv --half-width 150 --out new --where qc=1"
    for rest, cause in (("", "--noise-std X"), ("--noise-std 1", "--columns depth=NAME")):
        with pytest.raises(SystemExit):
            main(f"{line} {rest}".split())
        assert cause in capsys.readouterr().err
    main(f"{line} --noise-std 0.5 --columns depth=Tiefe --bounds temp=0,none".split())
    said = capsys.readouterr().out
    assert "12 of 13 used" in said and "1 without a value" in said and "temp (4): RMS" in said
    new = read(sorted(tmp_path.glob("new/*.nc")), "temp")
    assert_allclose(new, made.expected(fields, table, "temp", 150), atol=1e-10)
    assert (tmp_path / "new/update.png").read_bytes().startswith(b"\x89PNG")


def test_observations_in_netcdf_and_under_a_spreadsheet_error(tmp_path):
    paths, table = write_each(tmp_path, made.ocean()), made.readings()
    wanted = read(update(paths, tmp_path / "new", table).files, "u")
    table[:6].to_xarray().to_netcdf(tmp_path / "first.nc")
    (tmp_path / "rest.csv").write_text(table[6:].to_csv(index=False) + "#N/A,175,5,u,1,1\n")
    report = update(paths, tmp_path / "new", [tmp_path / "first.nc", tmp_path / "rest.csv"])
    assert_allclose(read(report.files, "u"), wanted, atol=1e-12)
    assert report.left_out == {"without a place": 1}
