"""A format of members is one new file in its folder."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torchrrkf import assimilation
from torchrrkf.io import stores
from torchrrkf.io.stores.opening import format_of

# It goes by the suffix, which the copies that `update` works on do not have.
ARCHIVE = """
from contextlib import contextmanager
import numpy as np
from torchrrkf.io.stores.base import Store, Variable

class Archive(Store):
    name = "archive"
    recognises = staticmethod(lambda path: path.suffix == ".arrays")

    @classmethod
    @contextmanager
    def open(cls, path, writable=False):
        store = cls()
        with np.load(path) as arrays:
            store.path, store.arrays = path, dict(arrays)
        yield store
        if writable:
            with path.open("wb") as file:
                np.savez(file, **store.arrays)

    def contents(self):
        def described(name, array):
            sizes = dict(zip([name] if array.ndim == 1 else ["lat", "lon"], array.shape))
            return Variable(name, sizes, array.dtype, {}, frozenset(), {}, self.path)

        return {name: described(name, array) for name, array in self.arrays.items()}

    def read(self, item, index):
        return self.arrays[item.path][item.selection(index)]

    def write(self, item, index, numbers):
        self.arrays[item.path][item.selection(index)] = numbers

FORMAT = Archive
"""


@pytest.fixture
def new_format(tmp_path, monkeypatch):
    (tmp_path / "formats").mkdir()
    (tmp_path / "formats/plain_arrays.py").write_text(ARCHIVE)
    monkeypatch.setattr(stores, "__path__", [*stores.__path__, str(tmp_path / "formats")])
    yield
    sys.modules.pop(f"{stores.__name__}.plain_arrays", None)


@pytest.mark.usefixtures("new_format")
def test_update_reads_and_writes_a_format_that_no_other_file_names(tmp_path):
    members = np.random.default_rng(0).normal(size=(5, 3, 4))
    paths = [tmp_path / f"mem{k}.arrays" for k in range(5)]
    for path, member in zip(paths, members, strict=True):
        with path.open("wb") as file:
            np.savez(file, lat=np.arange(3.0), lon=np.arange(4.0), ssh=member)
    row = {"lat": 1.0, "lon": 2.0, "variable": "ssh", "value": 0.7, "error": 0.5}
    report = assimilation.update(
        paths, pd.DataFrame([row]), tmp_path / "new", half_width=300, plot=False
    )
    assert report.files == [tmp_path / "new" / path.name for path in paths]
    before, after = members[:, 1, 2], np.array([np.load(f)["ssh"][1, 2] for f in report.files])
    gain = before.var(ddof=1) / (before.var(ddof=1) + 0.5**2)
    assert_allclose(after.mean(), before.mean() + gain * (0.7 - before.mean()))
    assert_allclose(after.var(ddof=1), (1 - gain) * before.var(ddof=1))
    with pytest.raises(ValueError, match="no archive or Zarr store or NetCDF file"):
        format_of(tmp_path)


@pytest.mark.usefixtures("new_format")
def test_finding_the_formats_needs_no_optional_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    monkeypatch.delitem(sys.modules, f"{stores.__name__}.zarrs", raising=False)
    (tmp_path / "zarr.json").touch()
    assert format_of(tmp_path).name == "Zarr store"
    assert format_of(tmp_path / "zarr.json").name == "NetCDF file"
