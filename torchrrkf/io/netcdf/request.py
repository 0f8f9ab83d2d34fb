"""What is asked of a NetCDF file, and the roles that the user gives its variables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from torchrrkf.io.names import find_name
from torchrrkf.io.netcdf.axes import CHOICES, STANDARD_NAMES, is_axis
from torchrrkf.io.netcdf.packing import as_text
from torchrrkf.io.netcdf.times import DATE_ORDER


@dataclass(frozen=True, kw_only=True)
class VariableRequest:
    """One variable of some files.

    Attributes:
        variable: Its name, or None for the only one.
        missing: As in `TableFormat`, and so are `where`, `columns`, `date_order` and `encoding`.
        places: The axes of a model, beside latitude and longitude, along which samples may lie;
            each with further names that a file may have for it.
        whole: Whether the errors, and all else that describes the values, are wanted too.
        timed: Whether the samples must have times.
    """

    variable: str | None = None
    missing: Sequence[str | float] | None = None
    where: Mapping[str, list[str]] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    encoding: str | None = None
    places: Mapping[str, Collection[str]] = field(default_factory=dict)
    whole: bool = False
    timed: bool = True

    def prepared(self, dataset: xr.Dataset) -> xr.Dataset:
        """With the user's choices in the attributes of its variables, for all the finders."""
        dataset, names = _along_track(dataset), list(map(str, dataset.variables))
        if not (self.columns or self.date_order or self.encoding):
            return dataset
        dataset = _decoded(dataset, self.encoding) if self.encoding else dataset.copy()
        chosen: dict[str, str | None] = {}
        for role, name in self.columns.items():
            if not self.whole and not _lacks_axis(dataset, role):
                continue  # The option is meant for the observations.
            if (found := find_name(name, names)) is not None or name.casefold() == "none":
                chosen[role] = None if found is None else names[found]
        chosen.pop("value", None)
        for key, item in dataset.variables.items():
            marks: dict[str, Any] = {DATE_ORDER: self.date_order} if self.date_order else {}
            if chosen:
                marks[CHOICES] = {role: own == key for role, own in chosen.items()}
            item.attrs = item.attrs | marks
        return dataset


def _decoded(dataset: xr.Dataset, encoding: str) -> xr.Dataset:
    """NetCDF's characters are bytes, which are otherwise taken for UTF-8."""
    texts = {
        name: xr.Variable(item.dims, as_text(item.to_numpy(), encoding), item.attrs)
        for name, item in dataset.variables.items()
        if item.dtype.kind == "S"
    }
    return dataset.assign(texts)


def _lacks_axis(dataset: xr.Dataset, role: str) -> bool:
    return role in STANDARD_NAMES and not any(
        is_axis(dataset[n], [role]) for n in dataset.variables
    )


def _along_track(dataset: xr.Dataset) -> xr.Dataset:
    """OceanSITES gives a track's latitude and longitude axes of their own, as long as time's."""
    shared = {dim for item in dataset.variables.values() if item.ndim > 1 for dim in item.dims}
    lone = [dim for dim in dataset.dims if dim not in shared and dataset.sizes[dim] > 1]
    places = [dim for dim in lone if is_axis(dataset[dim], ["lat", "lon"])]
    times = [dim for dim in dataset.dims if len(places) == 2 and is_axis(dataset[dim], ["time"])]
    if len(times) != 1 or {dataset.sizes[dim] for dim in places} != {dataset.sizes[times[0]]}:
        return dataset
    places += [dim for dim in lone if str(dim).upper() == "POSITION"]  # that of their flags
    moved = {
        name: xr.Variable(times[0], item.to_numpy(), item.attrs)
        for name, item in dataset.variables.items()
        if item.ndim == 1 and item.dims[0] in places and item.size == dataset.sizes[times[0]]
    }
    return dataset.drop_vars(moved).assign(moved)
