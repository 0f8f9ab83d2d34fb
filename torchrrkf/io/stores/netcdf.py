"""A NetCDF file as a `Store`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import netCDF4
import numpy as np

from torchrrkf.io.netcdf.opening import opened_file
from torchrrkf.io.stores.base import Index, Store, Variable

_CACHE = 2**20  # bytes. Chunks are read whole, and the usual cache of each variable would add up.


class NetCDFStore(Store):
    name = "NetCDF file"
    generality = 1  # It takes any other file, and opening that says what is wrong with it.

    def __init__(self, file: netCDF4.Dataset, path: Path) -> None:
        self.file, self.path = file, path
        self._prepared: set[str] = set()

    @staticmethod
    def recognises(path: Path) -> bool:
        return not path.is_dir()

    @classmethod
    @contextmanager
    def open(cls, path: Path, writable: bool = False) -> Iterator[Self]:
        with netCDF4.Dataset(path.resolve(), "r+") if writable else opened_file(path) as file:
            yield cls(file, path)

    def contents(self) -> dict[str, Variable]:
        return {variable.path: variable for variable in self._walk(self.file)}

    def _walk(self, group: netCDF4.Dataset) -> Iterator[Variable]:
        for name, item in group.variables.items():
            plain = isinstance(item.datatype, np.dtype) and item.dtype.kind in "iuf"
            if plain and len(set(item.dimensions)) == item.ndim:
                chunks = item.chunking()
                yield Variable(
                    f"{group.path}/{name}".lstrip("/"),
                    dict(zip(item.dimensions, item.shape, strict=True)),
                    item.dtype.newbyteorder("="),
                    {key: item.getncattr(key) for key in item.ncattrs()},
                    frozenset(axis.name for axis in item.get_dims() if axis.isunlimited()),
                    dict(zip(item.dimensions, chunks, strict=True))
                    if isinstance(chunks, list)
                    else {},
                    self.path,
                )
        for inner in group.groups.values():
            yield from self._walk(inner)

    def _raw(self, item: Variable) -> netCDF4.Variable:
        own = self.file[item.path]
        if item.path not in self._prepared:
            self._prepared.add(item.path)
            own.set_auto_maskandscale(False)
            # netCDF4 would round every cell to the attribute least_significant_digit.
            netCDF4.Variable._has_lsd.__set__(own, False)  # type: ignore[attr-defined]
            if item.chunks:
                own.set_var_chunk_cache(_CACHE)
        return own

    def read(self, item: Variable, index: Index) -> np.ndarray:
        return np.asarray(self._raw(item)[item.selection(index)], item.dtype)

    def write(self, item: Variable, index: Index, numbers: np.ndarray) -> None:
        self._raw(item)[item.selection(index)] = numbers

    def rounds(self, item: Variable) -> bool:
        return self._raw(item).quantization() is not None


FORMAT = NetCDFStore
