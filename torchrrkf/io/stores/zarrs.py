"""A Zarr group of format 2 or 3 as a `Store`, by the conventions of xarray."""

import base64
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchrrkf.io.stores.base import Index, Store, Variable


class ZarrStore(Store):
    name = "Zarr store"

    @staticmethod
    def recognises(path: Path) -> bool:
        return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))

    @classmethod
    @contextmanager
    def open(cls, path: Path, writable: bool = False) -> Iterator[Self]:
        yield cls(path, writable)

    def __init__(self, path: Path, writable: bool) -> None:
        try:
            import zarr
            from zarr.storage import LocalStore
        except ImportError:
            raise ValueError(
                f"{path} is a Zarr store, which needs version 3 of the package zarr: "
                "pip install 'zarr>=3.1'"
            ) from None
        self.path, self._writable = path, writable
        self._arrays: dict[str, Any] = {}
        with self._reading():
            # Consolidated metadata may be out of date. Nothing that they hold is changed here.
            self.group = zarr.open_group(
                LocalStore(path, read_only=not writable),
                mode="r+" if writable else "r",
                use_consolidated=False,
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (PermissionError, MemoryError):
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise ValueError(f"{self.path} is damaged or is not a Zarr group ({error})") from None

    def contents(self) -> dict[str, Variable]:
        with self._reading():
            nodes = sorted(self.group.members(max_depth=None), key=lambda node: node[0])
            arrays: dict[str, Any] = {path: node for path, node in nodes if hasattr(node, "dtype")}
            attributes = {path: _attributes(array) for path, array in arrays.items()}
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


def _attributes(array: Any) -> dict[str, Any]:
    """JSON has lost the types of numbers, and format 2 keeps the fill value apart."""
    attrs = {key: own for key, own in array.attrs.items() if own is not None}
    kind = array.dtype.newbyteorder("=")
    if kind.kind not in "iuf":
        return attrs
    packed = bool({"scale_factor", "add_offset"} & attrs.keys())
    fill, second = array.fill_value, array.metadata.zarr_format == 2
    # Zero is what zarr takes when it is given no fill value.
    if "_FillValue" not in attrs and fill is not None and (fill != 0 or (packed and second)):
        attrs["_FillValue"] = fill
    if kind == np.float16:  # NetCDF has no default for it.
        attrs.setdefault("_FillValue", np.nan)
    for key in attrs.keys() & {"_FillValue", "missing_value"}:
        attrs[key] = np.array([_number(mark) for mark in np.ravel(attrs[key]).tolist()])
    for key in attrs.keys() & {"valid_min", "valid_max", "valid_range"}:
        attrs[key] = np.array(attrs[key], kind if kind.kind == "f" and not packed else None)[()]
    return attrs


def _number(mark: Any) -> float:
    try:
        return float(mark)
    except ValueError:  # xarray writes a float's eight bytes in base 64.
        return float(np.frombuffer(base64.b64decode(mark), "<f8")[0])
