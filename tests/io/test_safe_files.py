import hashlib
import random

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from disks import room_for

from torchrrkf.io.atomic import atomic_write
from torchrrkf.io.output import write_csv, write_netcdf
from torchrrkf.io.restart import changed_inputs, digest, load_restart, save_restart
from torchrrkf.runtime.memory import require_memory

WRITERS = {
    "netcdf": lambda path, values: write_netcdf(xr.Dataset({"x": ("n", values)}), path),
    "csv": lambda path, values: write_csv(pd.DataFrame({"x": values}), path),
    "restart": lambda path, values: save_restart(path, "test", {"x": torch.tensor(values)}),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, write):
    path = tmp_path / "result"
    write(path, np.zeros(3))
    before = path.read_bytes()
    with pytest.raises(OSError, match="disk is full"), room_for(200_000):
        write(path, np.linspace(0, 1, 100_000))
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_changes_nothing_and_a_killed_one_is_cleaned_up(tmp_path):
    path = tmp_path / "a[1].txt"
    path.write_text("old")
    (tmp_path / ".a[1].partial-99999999.txt").write_text("left by a killed process")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_any_damage_to_a_restart_file_is_noticed(tmp_path):
    path = tmp_path / "restart"
    save_restart(path, "test", {"x": torch.arange(50.0), "step": 3})
    assert load_restart(path, "test")["x"].equal(torch.arange(50.0))
    whole, rng = path.read_bytes(), random.Random(0)
    for at in [*range(100), *rng.sample(range(len(whole)), 100)]:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="the restart file"):
                load_restart(path, "test")


def test_a_restart_file_of_another_kind_or_a_later_version_is_refused(tmp_path):
    path = tmp_path / "restart"
    save_restart(path, "twin", {})
    with pytest.raises(ValueError, match="belongs to 'twin'"):
        load_restart(path, "assimilate")
    path.write_bytes(path.read_bytes().replace(b"restart 1", b"restart 2"))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        load_restart(path, "twin")


def test_the_memory_guard_gives_the_figure_and_a_way_out():
    require_memory(1e6, "a small run", "unused")
    with pytest.raises(ValueError, match=r"a full UKF needs about 8 PB.*\. Lower the rank\.$"):
        require_memory(8e15, "a full UKF", "lower the rank")


def test_a_digest_is_the_sha256_of_its_parts_bytes(tmp_path):
    """Restart files of the releases store such digests."""
    (file := tmp_path / "model.py").write_bytes(b"x = 1")
    columns = torch.arange(6.0).reshape(2, 3).mT
    whole = b"text" + b"[1, 'a']" + b"x = 1" + 2 * columns.numpy().tobytes()
    found = digest(b"text", [1, "a"], file, columns, columns.numpy(), torch.zeros(0, 2))
    assert found == hashlib.sha256(whole).hexdigest()


def test_changed_inputs_are_named_also_where_one_side_lacks_them():
    stored, current = {"old": "1", "a": "2", "b": "3"}, {"a": "2", "b": "4", "new": "5"}
    assert changed_inputs(stored, current) == ["b", "new", "old"]
