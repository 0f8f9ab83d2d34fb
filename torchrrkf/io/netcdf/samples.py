"""CF's discrete sampling geometries: stations, tracks and points, in arrays or ragged.

Whatever the layout, every variable is spread along the samples, which makes a long table.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.grids.cf import in_degrees
from torchrrkf.grids.geometry import FURTHEST_LONGITUDE
from torchrrkf.io.names import kind_of, role_of_axis
from torchrrkf.io.netcdf.axes import STANDARD_NAMES, find_axis, find_names, is_vertical
from torchrrkf.io.netcdf.companions import (
    chosen_among,
    error_variable,
    own_time_variable,
    place_variable,
    read_errors,
    with_own_times,
)
from torchrrkf.io.netcdf.packing import as_text, labels, unpack, unpack_observed
from torchrrkf.io.netcdf.request import VariableRequest
from torchrrkf.io.netcdf.times import decode_time
from torchrrkf.io.netcdf.variables import flags_of
from torchrrkf.io.selection import check_mixture, offer
from torchrrkf.io.units import with_unit
from torchrrkf.observations.table import with_others
from torchrrkf.runtime.memory import require_memory

_MEMORY_PER_SAMPLE = 200
_LINKS = {"sample_dimension", "instance_dimension"}


def is_ragged(dataset: xr.Dataset) -> bool:
    """Whether counts or indices tie the samples to their stations."""
    return any(_LINKS & item.attrs.keys() for item in dataset.variables.values())


class _Samples:
    """The values of one variable that are present, and each one's `index` on every axis."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        raw = dataset[name].variable
        require_memory(
            _MEMORY_PER_SAMPLE * float(raw.size), f"reading {name!r} as points", "cut the file down"
        )
        self.dataset, values = dataset, unpack_observed(raw, name)
        self.values = values[~np.isnan(values)]
        self.index: dict[Hashable, np.ndarray] = dict(
            zip(raw.dims, np.nonzero(~np.isnan(values)), strict=True)
        )
        for _ in range(2):  # a sample belongs to a profile, and that to a station
            for link, item in dataset.variables.items():
                self._follow(str(link), item)

    def _follow(self, name: str, link: xr.Variable) -> None:
        counted, indexed = (link.attrs.get(f"{kind}_dimension") for kind in ("sample", "instance"))
        if counted in self.index and link.dims[0] not in self.index:
            counts = np.nan_to_num(unpack(link))
            if (
                (counts < 0).any()
                or counts.sum() > self.dataset.sizes[counted]
                or counts.sum() <= self.index[counted].max(initial=-1)
            ):
                raise ValueError(
                    f"the counts in {name!r} add up to {counts.sum():.0f}, and the axis "
                    f"{counted!r} has {self.dataset.sizes[counted]} samples"
                )
            self.index[link.dims[0]] = np.searchsorted(
                counts.cumsum(), self.index[counted], "right"
            )
        elif indexed is not None and indexed not in self.index and link.dims[0] in self.index:
            owner = unpack(link)[self.index[link.dims[0]]]
            known = ~np.isnan(owner)  # CF leaves unused samples without a station
            if ((owner < 0) | (owner >= self.dataset.sizes[indexed])).any():
                raise ValueError(
                    f"{name!r} must count the axis {indexed!r} from 0 to "
                    f"{self.dataset.sizes[indexed] - 1}, and runs from {np.nanmin(owner):.0f} to "
                    f"{np.nanmax(owner):.0f}"
                )
            self.index[indexed] = np.nan_to_num(owner).astype(int)
            self.keep(known)

    def keep(self, rows: np.ndarray) -> None:
        self.values = self.values[rows]
        self.index = {axis: index[rows] for axis, index in self.index.items()}

    def reaches(self, variable: xr.Variable) -> bool:
        return all(axis in self.index or size == 1 for axis, size in variable.sizes.items())

    def spread(self, variable: xr.Variable, values: np.ndarray | None = None) -> np.ndarray:
        """The variable's value, or the entry of `values` in its place, for each sample."""
        values = labels(variable) if values is None else values
        picked = values[tuple(self.index.get(axis, 0) for axis in variable.dims)]
        return np.broadcast_to(picked, self.values.shape)

    def columns(self, names: list[str]) -> pd.DataFrame:
        """Those of these variables that can be read, with text as categories."""
        found: dict[str, np.ndarray | pd.Categorical] = {}
        for name in names:
            with suppress(ValueError, TypeError):
                variable = self.dataset[name].variable
                values = labels(variable)
                if values.dtype.kind != "O":
                    found[name] = self.spread(variable, values)
                    continue
                codes, texts = pd.factorize(values.ravel())
                codes = self.spread(variable, codes.reshape(values.shape))
                found[name] = pd.Categorical.from_codes(codes, pd.Index(texts, object))
        return pd.DataFrame(found)

    def outline(self, name: str) -> xr.DataArray:
        """Stands in for the samples, with every variable that reaches them as a coordinate."""
        coords = {
            other: xr.Variable("sample", np.zeros(2, item.dtype), item.attrs)
            if item.size > 1
            else xr.Variable((), np.zeros((), item.dtype), item.attrs)
            for other, item in self.dataset.variables.items()
            if other not in (name, "sample") and self.reaches(item)
        }
        outline = xr.DataArray(np.zeros(2), coords, "sample")
        outline.encoding = self.dataset[name].encoding
        return outline


def read_samples(
    dataset: xr.Dataset, name: str, kept: Mapping[str, xr.Variable], request: VariableRequest
) -> pd.DataFrame:
    """A table of `time`, `station` ("" for none), `lat`, `lon` and `value`, without the gaps.

    If the request is for the `whole`, its `places` and the `error` follow, with their `headings` in
    `attrs`, and all else that describes the samples. A few places that are not in degrees are then
    left to quality control.
    """
    samples = _Samples(dataset, name)
    for other, rows in kept.items():
        if not samples.reaches(rows):
            raise ValueError(f"--where names {other!r}, which does not describe {name!r}")
        samples.keep(samples.spread(rows, rows.to_numpy()))
    outline = samples.outline(name)
    for role in (*STANDARD_NAMES, "station"):
        chosen_among(dataset, name, list(map(str, outline.coords)), role)
    axes = {role: find_axis(outline, role) for role in STANDARD_NAMES}
    names = find_names(outline) or [
        str(axis)
        for axis in samples.index
        if dataset[axis].dtype.kind in "OSU" and axis != axes["time"]
    ]
    free = [str(c) for c in outline.coords if c not in (*axes.values(), *names[:1])]
    places = {
        axis: own
        for axis, aliases in request.places.items()
        if request.timed or axis not in ("x", "y") or not axes["lat"]
        if (own := place_variable(dataset, name, free, axis, aliases))
    }
    on_a_plane = places.keys() - {"variable"} if request.timed else places.keys() & {"x"}
    for role, axis in axes.items():
        if axis is None and (request.timed if role == "time" else not (names or on_a_plane)):
            raise no_axis(dataset[name], role)
    table = pd.DataFrame({"time": _times(samples, name, axes["time"]), "station": ""})
    if names:
        station = dataset[names[0]].variable
        table["station"] = samples.spread(station, as_text(labels(station)))
    for role in ("lat", "lon"):
        table[role] = np.nan
        if axes["lat"] and axes["lon"]:
            angle = dataset[axes[role]]
            table[role] = in_degrees(angle, samples.spread(angle.variable).astype(float))
            check_degrees(table[role].to_numpy(), role, str(axes[role]), 0.5 * request.whole)
    table["value"] = samples.values

    vertical = [c for c in free if is_vertical(dataset[c]) and dataset[c].size > 1]
    others = [c for c in vertical + flags_of(dataset, name) if c not in kept and c in free]
    has_depth = "depth" in map(role_of_axis, places)
    unsettled = [c for c in others if not (has_depth and c in vertical)]
    kinds = {c: "flag" if c not in vertical else kind_of(c) or "depth" for c in unsettled}
    spread = {c: samples.spread(dataset[c].variable) for c in unsettled}
    check_mixture(table, spread, repr(name), kinds=kinds)
    placing = {
        axis
        for item in [*axes.values(), *names[:1], *vertical, *places.values()]
        if item
        for axis in dataset[item].dims
    }
    placing |= {item.attrs.get("sample_dimension") for item in dataset.variables.values()}
    for extra in set(dataset[name].dims) - placing - set(kept):
        if len(np.unique(samples.index[extra])) > 1:
            raise extra_axis(dataset, name, str(extra))
    if not request.whole:
        return table
    if (stating := error_variable(dataset, name, free)) is not None:
        numbers = samples.spread(dataset[stating].variable)
        table["error"] = read_errors(numbers, dataset[stating], dataset[name], request.missing)
    table = table.assign(**{a: samples.spread(dataset[own].variable) for a, own in places.items()})
    units = {axis: dataset[own].attrs.get("units") for axis, own in places.items()}
    table.attrs["headings"] = {axis: with_unit(own, units[axis]) for axis, own in places.items()}
    rest = describing(dataset, name, [c for c in free if c not in (stating, *places.values())])
    return with_others(table, samples.columns(rest), ["error", "line"])


def _times(samples: _Samples, name: str, axis: str | None) -> np.ndarray:
    """The date of each sample. Those without one only pad the file, and are dropped."""
    dataset = samples.dataset
    if axis is not None:
        stamps = samples.spread(dataset[axis].variable)
        samples.keep(pd.notna(stamps) & (stamps != ""))
    if not samples.values.size:
        raise ValueError(f"{name!r} has no values")
    if axis is None:
        return np.full(samples.values.size, np.datetime64("NaT", "s"))
    time = dataset[axis]
    codes, stamps = pd.factorize(samples.spread(time.variable))
    times = decode_time(xr.DataArray(stamps, name=axis, attrs=time.attrs), None)[codes]
    if (own := own_time_variable(dataset, name, axis)) is None:
        return times
    return with_own_times(times, samples.spread(dataset[own].variable), dataset[own], time)


def describing(dataset: xr.Dataset, name: str, others: list[str]) -> list[str]:
    """Further fields of a grid are quantities of their own, and would multiply its size."""
    flags = flags_of(dataset, name)
    return [
        other
        for other in others
        if not _LINKS & dataset[other].attrs.keys()
        and (dataset[other].ndim == 1 or other in flags or is_vertical(dataset[other]))
    ]


def no_axis(variable: xr.DataArray, role: str) -> ValueError:
    """The error for a variable that lacks its "time", "lat" or "lon"."""
    return ValueError(
        f"{variable.name!r}, on axes {variable.dims}, has no {STANDARD_NAMES[role]} coordinate. "
        f"Give the one that is the attribute standard_name = {STANDARD_NAMES[role]!r}."
    )


def extra_axis(dataset: xr.Dataset, name: str, axis: str) -> ValueError:
    """The error for a variable that has several values at one time and place."""
    return ValueError(
        f"{name!r} has an axis {axis!r} of length {dataset.sizes[axis]} beside time, latitude and "
        f"longitude: {offer(axis, labels(dataset[axis].variable))}"
    )


def check_degrees(degrees: np.ndarray, role: str, name: str, share: float = 0) -> None:
    """Refuse metres, say, as a latitude or longitude, if over this `share` of them are none."""
    if (
        np.abs(degrees) > (90.001 if role == "lat" else FURTHEST_LONGITUDE)
    ).sum() > share * degrees.size:
        raise ValueError(f"the coordinate {name!r} is not in degrees")
