"""The estimates of a run, kept in a file so that memory does not grow with its length."""

import hashlib
import os
import tempfile
import weakref
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from xarray.core import indexing

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.with_model.space import Space
from torchrrkf.io.atomic import writing

_HEADER = b"torchrrkf-records 1\n"
_BYTES_AT_ONCE = 2**23


class Records:
    """For each step a mean and a variance of `size` states, as float64 after a line of version.

    Without a `path` the file is a temporary one. A file at `path` is left alone until `append`.
    """

    def __init__(self, size: int, path: Path | None = None) -> None:
        self.size, self.path, self.count = size, path, 0
        self.at_once = max(1, _BYTES_AT_ONCE // (16 * size))  # steps
        self._file: BinaryIO | None = None
        self._digest = hashlib.sha256()

    def reopen(self, count: int, checksum: str) -> bool:
        """Go on after the first `count` steps of the file, if they are those of `checksum`."""
        if self.path is None or not self.path.is_file():
            return False
        file, digest = self._kept_open(self.path.open("r+b")), hashlib.sha256()
        header = file.read(len(_HEADER))
        for first in range(0, count, self.at_once):
            digest.update(file.read(16 * self.size * min(self.at_once, count - first)))
        if header != _HEADER or digest.hexdigest() != checksum:
            return False
        self._file, self._digest, self.count = file, digest, count
        return True

    def append(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Add steps: both are (steps, size)."""
        with self._writing():
            if self._file is None:
                if self.path:
                    self.path.unlink(missing_ok=True)  # an earlier result may still be reading it
                self._file = self._kept_open(
                    self.path.open("w+b") if self.path else tempfile.TemporaryFile()  # noqa: SIM115
                )
                self._file.write(_HEADER)
            data = np.stack([mean, variance], 1).astype("<f8").tobytes()
            self._seek(self.count).write(data)
            self._file.truncate()
        self._digest.update(data)
        self.count += len(mean)

    def secure(self) -> str:
        """Put all on the disk, and return its checksum."""
        if self._file is not None:
            with self._writing():
                self._file.flush()
                os.fsync(self._file.fileno())
        return self._digest.hexdigest()

    def read(self, first: int, count: int) -> np.ndarray:
        """(count, 2, size)"""
        data = self._seek(first).read(16 * self.size * count)
        return np.frombuffer(data, "<f8").reshape(count, 2, self.size)

    def _writing(self) -> AbstractContextManager[None]:
        return writing(self.path or f"a temporary file in {tempfile.gettempdir()}")

    def _seek(self, step: int) -> BinaryIO:
        assert self._file is not None
        self._file.seek(len(_HEADER) + 16 * self.size * step)
        return self._file

    def _kept_open(self, file: Any) -> BinaryIO:
        weakref.finalize(self, _close, file)
        return file


def _close(file: BinaryIO) -> None:
    with suppress(OSError):  # What a full disk refused is still in the buffer.
        file.close()


class Unkept(Records):
    """Only counts the steps. What it reads is what another process has put at `path`."""

    def append(self, mean: np.ndarray, variance: np.ndarray) -> None:
        self.count += len(mean)

    def follow(self) -> None:
        """Open the file, once the other process has secured it."""
        assert self.path is not None
        self._file = self._kept_open(self.path.open("rb"))


class _Field(xr.backends.BackendArray):
    def __init__(
        self, records: Records, space: Space, number: int, bounds: ValidRange | None
    ) -> None:
        self.records, self.space, self.number, self.bounds = records, space, number, bounds
        self.shape = (records.count, *(space.grid.shape if space.placed else ()))
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        steps, parts = np.arange(self.shape[0])[key[0]], []
        wanted = np.atleast_1d(steps)
        for block in np.unique(wanted // self.records.at_once):
            own = wanted[wanted // self.records.at_once == block]
            stored = self.records.read(own[0], own[-1] - own[0] + 1)[own - own[0]]
            states = (
                np.sqrt(stored[:, 1]) if self.bounds is None else self.bounds.clip(stored[:, 0])
            )
            fields = self.space.fields(states)[:, self.number].reshape(-1, *self.shape[1:])
            parts.append(fields[:, *key[1:]].copy())
        values = np.concatenate(parts or [np.empty((0, *self.shape[1:]))[:, *key[1:]]])
        return values if steps.ndim else values[0, ...]

    def __deepcopy__(self, memo: Any) -> "_Field":
        return self


def stored_field(records: Records, space: Space, number: int, bounds: ValidRange | None) -> Any:
    """An array (steps, *places) for xarray, read when it is used.

    It is the mean of one field within `bounds`, or for None its standard deviation.
    """
    return indexing.LazilyIndexedArray(_Field(records, space, number, bounds))
