"""What every kind of store offers."""

import hashlib
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from torchrrkf.io.netcdf.packing import unpack

Index = Mapping[str, int | slice]  # An axis that is not named is taken whole.


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of numbers, without them. In a group, its `path` is like "ocean/temp"."""

    path: str
    sizes: dict[str, int]
    dtype: np.dtype  # in this machine's order of bytes
    attrs: dict[str, Any]  # as NetCDF has them
    unlimited: frozenset[str]
    chunks: dict[str, int]  # empty if it is stored in one run
    file: Path

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def units(self) -> str:
        return str(self.attrs.get("units", "")).strip()

    @property
    def is_real(self) -> bool:
        return self.dtype.kind == "f" or bool({"scale_factor", "add_offset"} & self.attrs.keys())

    def selection(self, index: Index) -> Any:
        return tuple(index.get(dim, slice(None)) for dim in self.sizes) or ...

    def decoded(self, numbers: np.ndarray) -> np.ndarray:
        return decoded(numbers, self.attrs)


class Store(ABC):
    """A format of members, each one file or one folder. An instance is an open member.

    Numbers go in and out as they are stored, with nothing decoded.
    """

    name: ClassVar[str]  # for messages, such as "NetCDF file"

    @staticmethod
    @abstractmethod
    def recognises(path: Path) -> bool:
        """It is asked of every member, so it is quick, and imports no optional package."""

    @classmethod
    @abstractmethod
    def open(cls, path: Path, writable: bool = False) -> AbstractContextManager[Self]:
        """An error inside the block may be blamed on the file. Only copies are made writable."""

    @staticmethod
    def stamp(path: Path) -> tuple[int, str]:
        """Its size in bytes, and a text that changes when it does. A journal stores both."""
        files = [(found.st_size, found.st_mtime_ns) for found in map(os.stat, files_of(path))]
        return sum(size for size, _ in files), hashlib.sha256(repr(files).encode()).hexdigest()

    @staticmethod
    def copy(source: Path, target: Path) -> None:
        """The copy can be written to, and holds no link that would lead back to an input."""
        for file in files_of(source):
            own = target / file.relative_to(source)
            own.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, own)

    @abstractmethod
    def contents(self) -> dict[str, Variable]:
        """The variables that hold numbers, with those of the groups."""

    @abstractmethod
    def read(self, item: Variable, index: Index) -> np.ndarray: ...

    @abstractmethod
    def write(self, item: Variable, index: Index, numbers: np.ndarray) -> None: ...

    def lacks(self, item: Variable, index: Mapping[str, int]) -> int:
        """How many of the chunks at `index` are not stored, and yet read as values."""
        return 0

    def rounds(self, item: Variable) -> bool:
        """Whether it may store other numbers than it is given."""
        return False


def files_of(path: Path) -> list[Path]:
    """The file itself, or all in the folder, also behind links."""
    if not path.is_dir():
        return [path]

    def fail(error: OSError) -> None:
        raise error

    tree = os.walk(path, onerror=fail, followlinks=True)
    return sorted(Path(folder, name) for folder, _, names in tree for name in names)


def decoded(numbers: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """In float64, with NaN for what is missing."""
    with np.errstate(all="ignore"):
        return unpack(xr.Variable("cell", numbers.ravel(), attrs)).reshape(numbers.shape)
