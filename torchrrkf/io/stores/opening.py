"""Open, measure and copy a member, which is a NetCDF file or a Zarr folder."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import netCDF4
import numpy as np

from torchrrkf.io.netcdf.opening import opened_file
from torchrrkf.io.stores.base import Index, Store, Variable
from torchrrkf.io.stores.netcdf import NetCDFStore
from torchrrkf.io.stores.zarrs import ZarrStore


@contextmanager
def reading(path: Path) -> Iterator[Store]:
    """An error inside the block may be blamed on the file."""
    if path.is_dir():
        yield ZarrStore(path)
    else:
        with opened_file(path) as file:
            yield NetCDFStore(file, path)


@contextmanager
def changing(path: Path) -> Iterator[Store]:
    if path.is_dir():
        yield ZarrStore(path, writable=True)
    else:
        with netCDF4.Dataset(path.resolve(), "r+") as file:
            yield NetCDFStore(file, path)


def contents(path: Path) -> dict[str, Variable]:
    with reading(path) as store:
        return store.contents()


def read_values(item: Variable, index: Index) -> np.ndarray:
    with reading(item.file) as store:
        return item.decoded(store.read(item, index))


def files_of(path: Path) -> list[Path]:
    """The file itself, or all in the folder, also behind links."""
    if not path.is_dir():
        return [path]

    def fail(error: OSError) -> None:
        raise error

    tree = os.walk(path, onerror=fail, followlinks=True)
    return sorted(Path(folder, name) for folder, _, names in tree for name in names)


def stamp(path: Path) -> tuple[int, str]:
    """Its size, and a digest of the size and the time of change of each of its files."""
    files = [(found.st_size, found.st_mtime_ns) for found in map(os.stat, files_of(path))]
    return sum(size for size, _ in files), hashlib.sha256(repr(files).encode()).hexdigest()


def copy(source: Path, target: Path) -> None:
    """The copy can be written to, and holds no link that would lead back to an input."""
    for file in files_of(source):
        own = target / file.relative_to(source)
        own.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, own)


def flush(path: Path) -> None:
    """To the disk: a file, or the list of a folder's names."""
    with suppress(*[OSError] * path.is_dir()):  # not every system can flush a folder
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
