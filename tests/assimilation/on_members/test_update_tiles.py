"""`update` tile by tile: progress, kills, changed inputs, and several processes."""

import io
import json
import os
import shutil
import signal
import time
from pathlib import Path

import launches
import members as made
import netCDF4
import numpy as np
import pytest
from members import DIMS, read, write_each
from numpy.testing import assert_allclose

from torchrrkf import assimilation
from torchrrkf.assimilation.on_members import ensemble, plots, progress
from torchrrkf.assimilation.on_members.destination import Destination
from torchrrkf.assimilation.on_members.tiles import journal, source
from torchrrkf.cli.main import main
from torchrrkf.io.stores.netcdf import NetCDFStore

pytestmark = launches.forks
LINE = "update old/*.nc --observations obs.csv --half-width 150 --tile-size 90 --out new --no-plot"
TILES = 8
ZIPPED = {"temp": {"compression": "zlib", "chunksizes": (2, 9, 4)}}


def update(folder, out="new", **options):
    options = {"half_width": 150, "tile_size": 90, "plot": False} | options
    return assimilation.update(
        sorted(folder.glob("old/*.nc")), folder / "obs.csv", folder / out, **options
    )


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The inputs, and in `whole` what one process makes of them."""
    folder = tmp_path_factory.mktemp("example")
    write_each(folder / "old", made.ocean(), options=ZIPPED)
    made.readings().to_csv(folder / "obs.csv", index=False)
    assert update(folder, "whole").tiles == TILES
    return folder


@pytest.fixture
def folder(example, tmp_path):
    return shutil.copytree(example, tmp_path / "run")


def finished(folder):
    return sorted(int(path.stem) for path in folder.glob(".new*/*/*.npz"))


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def fail():
    raise OSError("the disk has gone")


def before_tile(number, act):
    """A `save_tile` that first does `act` at that tile."""
    save = journal.Journal.save_tile
    return lambda self, tile, *rest: (tile == number and act(), save(self, tile, *rest))


def interrupt(folder, monkeypatch, tile=3):
    with monkeypatch.context() as patch, pytest.raises(OSError, match="has gone"):
        patch.setattr(journal.Journal, "save_tile", before_tile(tile, fail))
        update(folder)


@pytest.mark.parametrize("renamings", [0, 7, 2 * TILES + 2])
def test_a_killed_update_resumes_without_redoing_tiles(folder, monkeypatch, renamings):
    def work():
        steps, replace = iter(range(renamings, -99, -1)), Path.replace
        Path.replace = lambda *paths: replace(*paths) if next(steps) else die()
        main(LINE.split())

    assert launches.launch([{}], work, folder)[0] == [-signal.SIGKILL]
    done, redone, read_tile = min(TILES, renamings // 2), [], source.TileReader.read
    assert finished(folder) == [*range(done)] and not (folder / "new").exists()
    monkeypatch.setattr(
        source.TileReader, "read", lambda self, t: redone.append(t.number) or read_tile(self, t)
    )
    assert update(folder).resumed == done and redone == [*range(done, TILES)]
    assert files(folder / "new") == files(folder / "whole") and not list(folder.glob(".*"))


@pytest.mark.parametrize("what", ["members", "observations", "--inflation", "version 2"])
def test_a_resume_notices_what_has_changed(folder, monkeypatch, what):
    interrupt(folder, monkeypatch)
    fields, table, inflation = made.ocean(), made.readings(), 1.5 if what == "--inflation" else 1
    if what == "members":  # so that only the numbers tell
        status = (path := folder / "old/mem2.nc").stat()
        with netCDF4.Dataset(path, "r+") as file:
            file["ssh"][2, 3] = fields["ssh"][2, 2, 3] = 0.25
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    elif what == "observations":
        table.loc[0, "error"] = 2
        table.to_csv(folder / "obs.csv", index=False)
    elif what == "version 2":
        (record,) = folder.glob(".new*/*/progress.json")
        assert json.loads(record.read_text())["version"] == 1
        record.write_text('{"version": 2}')
    with pytest.warns(UserWarning, match=f"starting from the first tile.* {what}[.,]"):
        report = update(folder, inflation=inflation)
    assert report.resumed == 0 and not list(folder.glob(".*"))
    wanted = made.expected(fields, table, "ssh", 150, inflation=inflation)
    assert_allclose(read(report.files, "ssh"), wanted, atol=1e-10)


def test_a_mistyped_run_loses_nothing_and_torn_tiles_are_made_again(folder, monkeypatch):
    interrupt(folder, monkeypatch, 5)
    (work,) = folder.glob(".new*/*/")
    with monkeypatch.context() as patch, pytest.warns(UserWarning), pytest.raises(OSError):
        patch.setattr(journal.Journal, "save_tile", before_tile(1, fail))
        update(folder, half_width=15)
    (work / "1.numbers").write_bytes(bytes((work / "1.numbers").stat().st_size))
    (work / "2.npz").write_bytes((work / "2.npz").read_bytes()[:99])
    assert update(folder).resumed == 3 and files(folder / "new") == files(folder / "whole")


def test_a_member_that_changes_meanwhile_is_noticed(folder, monkeypatch):
    touch = (folder / "old/mem4.nc").touch
    monkeypatch.setattr(journal.Journal, "save_tile", before_tile(2, touch))
    with pytest.raises(ValueError, match=r"mem4\.nc has changed during the update"):
        update(folder)
    assert not (folder / "new").exists() and not list(folder.glob(".*"))


def test_two_updates_do_not_write_to_one_folder(folder):
    other = Destination(folder / "new", [], [])
    other.claim()
    with pytest.raises(ValueError, match="another update is writing"):
        update(folder)
    assert other.stage.exists()
    other.release()


@pytest.mark.parametrize("job", ["torchrun", "torchrrkf", "bash"])
def test_processes_share_one_update(folder, job):
    """By torchrun, by `srun -n 2`, and by `srun` inside `salloc`."""

    def work():
        save = journal.Journal.save_tile
        journal.Journal.save_tile = lambda s, n, *rest: print("made", n) or save(s, n, *rest)
        main(LINE.split())

    tasks = launches.torchrun(2) if job == "torchrun" else launches.srun(2, job)
    codes, said = launches.launch(tasks, work, folder)
    assert codes == [0, 0], said
    assert said[1] == "made 1\nmade 3\nmade 5\nmade 7\n" and said[0].count("made") == 4
    assert "12 of 12 used" in said[0] and "analysing tiles: 8 of 8" in said[0]
    assert files(folder / "new") == files(folder / "whole")


@pytest.mark.parametrize(
    ("act", "tile", "message", "then"),
    [(die, 5, "another one has died", 3), (die, 4, "has died", 1), (fail, 5, "disk has gone", 1)],
)
def test_when_one_process_ends_the_others_do_and_any_number_resumes(
    folder, act, tile, message, then
):
    def work():
        journal.Journal.save_tile = before_tile(tile, act)
        main(LINE.split())

    codes, said = launches.launch(launches.torchrun(2), work, folder)
    other, done = 1 - tile % 2, len(finished(folder))
    assert codes[other] == 1 and message in said[other] and "Traceback" not in said[other]
    assert codes[1 - other] == (1 if act is fail else -signal.SIGKILL)
    assert 2 <= done < TILES and not (folder / "new").exists()
    codes, said = launches.launch(launches.torchrun(then), LINE, folder)
    assert codes == [0] * then and f"resuming: {done} of 8 tiles" in said[0], said
    assert files(folder / "new") == files(folder / "whole")


def test_processes_that_differ_are_refused_unless_each_works_alone(folder):
    def work():
        rank = int(os.environ["RANK"])
        with pytest.raises(ValueError, match="differ in --inflation"):
            update(folder, inflation=1 + rank)
        if rank:
            update(folder, shared=False)

    assert launches.launch(launches.torchrun(2), work, folder)[0] == [0, 0]
    assert files(folder / "new") == files(folder / "whole")


@pytest.mark.parametrize("chunks", [(4, 3, 9, 10), (1, 1, 1, 10)])
def test_no_chunk_is_read_for_each_tile(tmp_path, monkeypatch, chunks):
    """Or the time would grow with the square of the size. Nor is more than a block read at once."""
    temp, table, sizes = made.ocean()["temp"], made.readings()[::3], []
    layout = {"dims": {"temp": ("ens", *DIMS["temp"])}, "options": {"temp": {"chunksizes": chunks}}}
    path = made.write(tmp_path / "all.nc", {"temp": temp}, made.AXES | {"ens": 6}, **layout)
    store = NetCDFStore

    def counted(self, item, index, read=store.read):
        numbers = read(self, item, index)
        sizes.extend([max(numbers.size, np.prod(chunks))] * (item.name == "temp"))
        return numbers

    monkeypatch.setattr(store, "read", counted)
    monkeypatch.setattr(ensemble, "_BLOCK", 50)
    report = assimilation.update(
        path, table, tmp_path / "new", half_width=150, tile_size=30, plot=False
    )
    assert report.tiles == 9 and max(sizes) <= max(50, np.prod(chunks))
    assert sum(sizes) < 8 * temp.size
    wanted = made.expected({"temp": temp}, table, "temp", 150)
    assert_allclose(read(report.files, "temp")[0], wanted, atol=1e-10)


def test_the_figure_is_joined_from_the_tiles(folder, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "_MOST_CELLS", 4)
    monkeypatch.setattr(plots, "draw", lambda layers, *_: drawn.extend(layers))
    report = update(folder, tile_size=21, only="temp", plot=True)
    old, new = made.ocean()["temp"], read(report.files, "temp")
    change, kept = (new - old).mean(0), new.std(0) / old.std(0)
    row = np.nansum(change**2, axis=(1, 2)).argmax()
    assert_allclose(drawn[0][2:], [change[row, ::3, ::3], kept[row, ::3, ::3]], atol=1e-12)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_suits_a_terminal_and_a_log(monkeypatch, terminal):
    stream, clock = io.StringIO(), iter(range(10**6))
    stream.isatty = lambda: terminal
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: next(clock) / 2)
        with progress.Progress(stream).counting("tiles", 1000, 200) as told:
            for done in range(1, 801):
                told(done)
    text = stream.getvalue()
    assert "tiles: 600 of 1,000 (60%), about 0:03:20 left" in text and "(100%) in 0:06:4" in text
    assert (text.count("\n"), text.count("\r")) == ((1, 801) if terminal else (8, 0))
