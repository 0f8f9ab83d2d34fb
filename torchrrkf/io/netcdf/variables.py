"""Pick the variable to read, and the levels and flags that `where` asks for."""

import difflib
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from torchrrkf.io.names import find_name, kind_of, listed
from torchrrkf.io.netcdf.axes import has_chosen_role, is_axis
from torchrrkf.io.netcdf.epochs import seconds_in
from torchrrkf.io.netcdf.opening import UnknownVariable
from torchrrkf.io.netcdf.packing import labels
from torchrrkf.io.selection import UnknownColumn, among

_TIME_OFFSET = re.compile(
    r"(^|_)(dtime|delta_?time|time_?(offset|delta|diff\w*)):|(from|to|since) (the )?reference time"
)


def pick(dataset: xr.Dataset, variable: str | None) -> str:
    """The file's own name for `variable`, or that of its only field."""
    numeric = _numeric(dataset)
    if variable in numeric:
        return str(variable)
    fields = fields_of(dataset)
    if variable is None:
        if len(fields) == 1:
            return fields[0]
        if not fields:
            raise ValueError("it holds no variable on a grid or at points")
        raise ValueError(
            f"it holds {', '.join(fields)}. Pick one with --variable or --columns value=NAME."
        )
    for name in numeric:
        if name.casefold() == variable.casefold():
            return name
    close = difflib.get_close_matches(variable, fields, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise UnknownVariable(f"it has no variable {variable!r}; it holds {', '.join(fields)}.{hint}")


def _numeric(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    items = dataset.data_vars.items()
    return {str(name): item for name, item in items if item.ndim and item.dtype.kind in "iuf"}


def fields_of(dataset: xr.Dataset) -> list[str]:
    """The variables that are quantities of their own, and do not describe another."""
    numeric = _numeric(dataset)
    attached = " ".join(
        str(item.attrs.get(key, ""))
        for item in dataset.variables.values()
        for key in ("bounds", "climatology", "ancillary_variables")
    ).split()
    fields = {
        name: item
        for name, item in numeric.items()
        if name not in attached
        and not name.endswith("_bnds")
        and not {"sample_dimension", "instance_dimension", "cf_role"} & item.attrs.keys()
        and not (is_axis(item) or has_chosen_role(item))
    }
    most = max((item.ndim for item in fields.values()), default=0)
    fields = {name: item for name, item in fields.items() if item.ndim >= min(most, 3)}
    if most == 1:  # samples, beside what describes their stations
        stations = {item.dims[0] for item in numeric.values() if "sample_dimension" in item.attrs}
        stations |= {item.attrs.get("instance_dimension") for item in numeric.values()}
        fields = {name: item for name, item in fields.items() if item.dims[0] not in stations}
    described = [name for name, item in fields.items() if is_flag(item) or is_time_offset(item)]
    described += [name for name in fields if name.casefold() == "error"]
    if most == 1 or "featureType" in dataset.attrs:  # on a grid, z is the geopotential
        described += [name for name in fields if kind_of(name) == "depth"]
    return [name for name in fields if name not in described] or list(fields)


def is_flag(variable: xr.DataArray) -> bool:
    """Whether a variable holds quality flags."""
    name = str(variable.name).lower()
    # QCLOUD is cloud water.
    named = variable.dtype.kind != "f" or "flag" in name or name.endswith("_qc")
    return "flag_meanings" in variable.attrs or (named and kind_of(name) == "flag")


def is_time_offset(variable: xr.DataArray) -> bool:
    """Whether it counts from its record's time, as GHRSST's `sst_dtime` does."""
    words = f"{variable.name}: {variable.attrs.get('long_name', '')}".lower()
    if "forecast" in words:  # a lead time
        return False
    return bool(seconds_in(variable.attrs.get("units")) and _TIME_OFFSET.search(words))


def flags_of(dataset: xr.Dataset, name: str) -> list[str]:
    """The variables that flag the values of `name`."""
    own = str(dataset[name].attrs.get("ancillary_variables", "")).split()
    return [
        str(other)
        for other, item in dataset.data_vars.items()
        if other != name
        and is_flag(item)
        and (other in own or str(other).startswith((f"{name}_", "qc", "quality", "flag")))
    ]


def choose(dataset: xr.Dataset, where: Mapping[str, list[str]]) -> dict[str, xr.Variable]:
    """For each variable or axis in `where`, by the file's own name, which entries are kept."""
    names = [str(name) for name in dict.fromkeys([*dataset.variables, *dataset.dims])]
    kept = {}
    for name, wanted in where.items():
        index = find_name(name, names)
        if index is None:
            raise UnknownColumn(f"--where names {name!r}, and it holds {listed(names)}", name)
        item = dataset[names[index]].variable
        try:
            kept[names[index]] = xr.Variable(
                item.dims, np.asarray(among(labels(item), wanted, name))
            )
        except ValueError as error:
            # A single level leaves nothing to choose, so another file of the run may be meant.
            raise (UnknownColumn(str(error), name) if item.size == 1 else error) from None
    return kept
