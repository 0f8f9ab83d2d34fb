"""A Zarr group of format 2 or 3 as a `Store`, by the conventions of xarray."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchrrkf.io.formats import damage_reported, is_zarr
from torchrrkf.io.netcdf.zarrs import netcdf_attributes, open_group
from torchrrkf.io.stores.base import Index, Store, Variable


class ZarrStore(Store):
    name = "Zarr store"

    @staticmethod
    def recognises(path: Path) -> bool:
        return is_zarr(path)

    @classmethod
    @contextmanager
    def open(cls, path: Path, writable: bool = False) -> Iterator[Self]:
        yield cls(path, writable)

    def __init__(self, path: Path, writable: bool) -> None:
        self.path, self._writable = path, writable
        self._arrays: dict[str, Any] = {}
        self.group = open_group(path, writable)

    def _reading(self) -> AbstractContextManager[None]:
        return damage_reported(self.path, "a Zarr group")

    def contents(self) -> dict[str, Variable]:
        with self._reading():
            nodes = sorted(self.group.members(max_depth=None), key=lambda node: node[0])
            arrays: dict[str, Any] = {path: node for path, node in nodes if hasattr(node, "dtype")}
            attributes = {path: netcdf_attributes(array) for path, array in arrays.items()}
        found = {}
        for path, array in arrays.items():
            dims = getattr(array.metadata, "dimension_names", None)
            dims = dims or attributes[path].get("_ARRAY_DIMENSIONS") or ()
            named = isinstance(dims, list | tuple) and len(dims) == array.ndim
            if not (named and all(isinstance(dim, str) for dim in dims)):
                packed = {"scale_factor", "add_offset"} & attributes[path].keys()
                if (array.dtype.kind == "f" or packed) and array.ndim > 1:
                    raise ValueError(
                        f"{self.path}: the axes of {path!r} have no names. Give it "
                        "dimension_names, or in format 2 the attribute _ARRAY_DIMENSIONS"
                    )
            elif array.dtype.kind in "iuf" and len(set(dims)) == array.ndim:
                found[path] = Variable(
                    path,
                    dict(zip(dims, array.shape, strict=True)),
                    array.dtype.newbyteorder("="),
                    attributes[path],
                    frozenset(),
                    dict(zip(dims, array.shards or array.chunks, strict=True)),
                    self.path,
                )
        return found

    def _array(self, item: Variable) -> Any:
        if item.path not in self._arrays:
            import zarr

            array: Any = self.group[item.path]
            if self._writable and array.fill_value is None:
                # Without a fill value, a chunk that is left out is undefined. `Array.with_config`
                # would need zarr 3.1.6.
                with zarr.config.set({"array.write_empty_chunks": True}):
                    array = self.group[item.path]
            self._arrays[item.path] = array
        return self._arrays[item.path]

    def read(self, item: Variable, index: Index) -> np.ndarray:
        with self._reading():
            return np.asarray(self._array(item)[item.selection(index)], item.dtype)

    def write(self, item: Variable, index: Index, numbers: np.ndarray) -> None:
        self._array(item)[item.selection(index)] = numbers

    def lacks(self, item: Variable, index: Mapping[str, int]) -> int:
        array = self._array(item)
        if np.isnan(item.decoded(np.array([array.fill_value or 0], item.dtype))).all():
            return 0
        places = (
            [index[dim] // step] if dim in index else range(-(-item.sizes[dim] // step))
            for dim, step in item.chunks.items()
        )
        keys = map(array.metadata.encode_chunk_key, product(*places))
        return sum(not (self.path / item.path / key).exists() for key in keys)

    def rounds(self, item: Variable) -> bool:
        return bool(self._array(item).filters)


FORMAT = ZarrStore
