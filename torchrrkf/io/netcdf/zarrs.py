"""A Zarr group, as if it were a NetCDF file."""

import base64
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchrrkf.io.formats import damage_reported, optional_module


def open_group(path: Path, writable: bool = False) -> Any:
    needed = ("zarr>=3.1", f"{path} is a Zarr store")
    zarr = optional_module("zarr", *needed)
    optional_module("zarr.api", *needed)  # Version 2 lacks it.
    with damage_reported(path, "a Zarr group"):
        store = zarr.storage.LocalStore(path, read_only=not writable)
        # Consolidated metadata may be out of date. Nothing that they hold is changed here.
        return zarr.open_group(store, mode="r+" if writable else "r", use_consolidated=False)


def zarr_dataset(path: Path) -> xr.Dataset:
    """With nothing decoded. Numbers are read when they are used."""
    group = open_group(path)
    with damage_reported(path, "a Zarr group with named axes"):
        dataset = xr.open_zarr(
            group.store, chunks=None, consolidated=False, decode_times=False, mask_and_scale=False
        )
        for name, item in list(dataset.variables.items()):
            stated = netcdf_attributes(group[name])
            item.attrs = {k: v for k, v in stated.items() if k in item.attrs or k == "_FillValue"}
            if item.dtype.kind in "MT":  # dates and strings of kinds that NetCDF lacks
                texts = np.array([str(own) for own in item.to_numpy().ravel()], object)
                dataset[name] = xr.Variable(item.dims, texts.reshape(item.shape), item.attrs)
    return dataset


def netcdf_attributes(array: Any) -> dict[str, Any]:
    """JSON has lost the types of numbers, and format 2 keeps the fill value apart."""
    attrs = {key: own for key, own in array.attrs.items() if own is not None}
    if array.dtype.kind not in "iuf":
        return attrs
    kind = array.dtype.newbyteorder("=")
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
