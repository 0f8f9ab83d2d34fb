import itertools
import os
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import launches
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ocean import make_ocean

from torchrrkf.assimilation import saving
from torchrrkf.cli.assimilate import main
from torchrrkf.io import read_grid, read_table

GIVEN = ["--rank", "3", "--noise-std", "0.3", "--no-plot"]
KEPT = Path(__file__).parent / "version_1"
OCEAN = make_ocean()


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return OCEAN.write(tmp_path)


def assert_same(one, other):
    xr.testing.assert_equal(xr.load_dataset(one), xr.load_dataset(other))


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_defaults_write_cf_netcdf_a_figure_and_a_summary(inputs, capsys):
    main(inputs)
    result = xr.load_dataset("analysis.nc")
    assert result["sst"].dims == ("time", "lat", "lon")
    assert result["time"].equals(OCEAN.truth["time"])
    assert result["sst_std"].isnull().equals(OCEAN.truth.isnull())
    assert (result["sst_std"].units, result["lat"].units) == ("K", "degrees_north")
    assert (result.Conventions, result.torchrrkf_format) == ("CF-1.11", 1)
    assert Path("analysis.png").read_bytes().startswith(b"\x89PNG")
    assert "120 read, 120 used" in capsys.readouterr().out


def test_station_tables_wide_or_long_with_names_that_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = [r"=$\bad$", "../up", "007", *map(str, range(10, 47))]
    wide = pd.DataFrame(OCEAN.history.to_numpy().reshape(120, -1), columns=names).fillna(-9999)
    wide.index = pd.Index(OCEAN.history["time"], name="Date")
    wide.to_csv("wide.csv")
    wide.melt(var_name="site", ignore_index=False)[::-1].to_csv("long.csv", sep=";", decimal=",")
    Path("new.csv").write_text(f"date,{names[0]},7,26,other\n1990-01-01,25,26,27,28\n")
    main(["new.csv", "--history", "wide.csv", *GIVEN[:-1], "--out", "a.csv"])
    out = capsys.readouterr().out
    assert "1 at a station that the history lacks, 1 at a station with too short" in out
    main(["new.csv", "--history", "long.csv", *GIVEN, "--out", "b.nc"])

    assert pd.read_csv("a.csv")["station"][0] == "'" + names[0]
    table, result = read_table("a.csv"), xr.load_dataset("b.nc")
    assert result["value"].dims == ("time", "station")
    result = result.sel(station=table["station"].tolist()).isel(time=0)
    np.testing.assert_allclose(table[["value", "error"]].T, [result.value, result.value_std], 1e-6)
    assert {name[:2] for name in contents()} == {"a.", "b.", "ne", "wi", "lo"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--rank", "0"], "--rank must be"),
        (["--rank", "400"], "Use 39 at most"),
        (["--noise-std", "nan"], "--noise-std must be positive"),
        (["--variable", "ssst"], "Did you mean 'sst'"),
        (["--start", "2050"], "no observation can be used"),
        (["--out", "history.nc"], "it is an input"),
        (["--out", "nowhere/a.nc"], "no folder"),
        (["--out", "a.txt"], ".nc or .csv"),
        (["--history", "absent.nc"], "no such file"),
        (["--rank", "2", "--resume"], "made with --rank 3"),
    ],
)
def test_bad_input_overwrites_nothing(inputs, options, message):
    main(inputs + GIVEN)
    before = contents()
    with pytest.raises((ValueError, OSError), match=message):
        main(inputs + GIVEN + options)
    assert contents() == before


@pytest.mark.parametrize("name", ["truth.nc", "truth.csv"])
def test_only_an_earlier_analysis_is_replaced(inputs, name):
    OCEAN.truth.to_netcdf("truth.nc")
    OCEAN.observations.to_csv("truth.csv")
    before = contents()
    with pytest.raises(FileExistsError, match="not an earlier analysis"):
        main([*inputs, *GIVEN, "--out", name])
    assert contents() == before
    Path(name).write_bytes(b"")
    for steps in ("0", "1"):
        before = contents()
        main([*inputs, *GIVEN, "--out", name, "--forecast", steps])
        assert contents()[name] != before[name]


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_resuming_without_the_restart_file_never_loses_a_day(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    ocean = make_ocean(past=121, frequency="D")
    command = [*ocean.write(tmp_path), *GIVEN, "--out", name, "--resume"]
    for _ in range(2):  # the same observations shorten nothing
        main(command)
        Path(f"{name}.restart").unlink()
    ocean.observations[10:].to_csv("observations.csv", index=False)
    with pytest.raises(ValueError, match="begins on 1980-05-01"):
        main(command)


def test_a_damaged_lost_or_foreign_restart_leaves_the_analysis_whole(inputs):
    main(inputs + GIVEN)
    before, restart = Path("analysis.nc").read_bytes(), Path("analysis.nc.restart")
    OCEAN.observations[60:].to_csv("observations.csv", index=False)
    (OCEAN.history + 1).to_netcdf("history.nc")
    with pytest.raises(ValueError, match="another history"):
        main([*inputs, *GIVEN, "--resume"])
    restart.write_bytes(restart.read_bytes()[:-9])
    with pytest.raises(ValueError, match="is damaged"):
        main([*inputs, *GIVEN, "--resume"])
    restart.unlink()
    with pytest.raises(ValueError, match="cannot be extended"):
        main([*inputs, *GIVEN, "--resume"])
    assert Path("analysis.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("first", "then", "resumed"),
    [
        (slice(60), slice(60, None), True),
        (slice(60), slice(None), True),
        (slice(55), slice(55, None), False),
        (slice(60, None), slice(60), False),
    ],
    ids=["only the new", "old and new", "split within a step", "late arrivals"],
)
def test_new_observations_extend_an_analysis(inputs, capsys, first, then, resumed):
    options = [*GIVEN, "--smooth", "--forecast", "2", "--reject", "2"]
    main([*inputs, *options, "--out", "whole.nc"])
    for rows in (first, then):
        OCEAN.observations[rows].to_csv("observations.csv", index=False)
        main([*inputs, *options, "--resume"])
    assert ("resumed after step 6" in capsys.readouterr().out) == resumed
    assert_same("analysis.nc", "whole.nc")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_killed_run_goes_on_to_the_same_result(inputs, tmp_path, capsys):
    options = [*inputs, "--smooth", "--no-plot"]

    def doomed(n):
        """It saves at every step, and is killed just before it would put its n-th file in place."""
        saving._SECONDS_BETWEEN_SAVES = saving._WORK_PER_SAVE = 0
        replace, calls = os.replace, itertools.count(1)
        os.replace = lambda *paths: (
            os.kill(os.getpid(), signal.SIGKILL) if next(calls) == n else replace(*paths)
        )
        main([*options, "--out", f"{n}.nc"])

    for n in (1, 6, 14):
        codes, said = launches.launch([{}], partial(doomed, n), tmp_path)
        assert codes == [-signal.SIGKILL], said
    main([*options, "--out", "whole.nc"])
    for name, said in (("1", "from the beginning"), ("6", "after step 5"), ("14", "after step 12")):
        assert not Path(f"{name}.nc").exists()
        main([*options, "--out", f"{name}.nc", "--resume"])
        assert said in "".join(capsys.readouterr())
        assert_same(f"{name}.nc", "whole.nc")
    assert not list(Path().glob(".*partial*"))


def test_files_of_version_1_still_serve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(KEPT, tmp_path / "kept"))
    kept = read_grid("analysis.nc").to_numpy()
    np.testing.assert_allclose(read_table("analysis.csv")["value"], kept[~np.isnan(kept)], 1e-8)
    main(["new.csv", "--history", "history.nc", *GIVEN, "--resume"])
    assert "resumed after step 2" in capsys.readouterr().out
    extended = read_grid("analysis.nc")
    assert len(extended) == 3
    np.testing.assert_allclose(extended[:2], kept, 1e-12)
    xr.load_dataset("analysis.nc").assign_attrs(torchrrkf_format=2).to_netcdf("later.nc")
    with pytest.raises(ValueError, match="version 2"):
        read_grid("later.nc")
