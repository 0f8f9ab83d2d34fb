"""What every kind of store offers."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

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


class Store(Protocol):
    """An open file or folder. Numbers go in and out as they are stored, with nothing decoded."""

    def contents(self) -> dict[str, Variable]:
        """The variables that hold numbers, with those of the groups."""

    def read(self, item: Variable, index: Index) -> np.ndarray: ...

    def write(self, item: Variable, index: Index, numbers: np.ndarray) -> None: ...

    def lacks(self, item: Variable, index: Mapping[str, int]) -> int:
        """How many of the chunks at `index` are not stored, and yet read as values."""

    def rounds(self, item: Variable) -> bool:
        """Whether it may store other numbers than it is given."""


def decoded(numbers: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """In float64, with NaN for what is missing."""
    with np.errstate(all="ignore"):
        return unpack(xr.Variable("cell", numbers.ravel(), attrs)).reshape(numbers.shape)
