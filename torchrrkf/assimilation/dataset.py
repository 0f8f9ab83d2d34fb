"""An analysis as a CF dataset, and as a table."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.assimilation.clock import Clock
from torchrrkf.assimilation.domain import Domain
from torchrrkf.assimilation.innovations import InnovationStatistics
from torchrrkf.grids.cf import mapping_names
from torchrrkf.grids.labelled import grid_mapping
from torchrrkf.io.calendars import REAL_CALENDAR, format_dates
from torchrrkf.runtime.memory import require_memory


class AnalysedField(NamedTuple):
    """A quantity: one record's `layout`, `mean` and `std` (steps, *places), and `innovations`."""

    layout: xr.DataArray
    mean: Any
    std: Any
    innovations: InnovationStatistics


def to_dataset(
    domain: Domain,
    steps: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    innovations: InnovationStatistics,
) -> xr.Dataset:
    """NAME and NAME_std from arrays (steps, live places), and the innovations of each step."""
    layout = domain.places.layout

    def on_places(values: np.ndarray) -> np.ndarray:
        field = np.full((len(steps), layout.size), np.nan)
        field[:, domain.live] = values
        return field.reshape(-1, *layout.shape)

    field = AnalysedField(layout, on_places(mean), on_places(std), innovations)
    return fields_dataset([field], domain.clock, domain.time_name, steps, innovations)


def fields_dataset(
    fields: list[AnalysedField],
    clock: Clock,
    time: str,
    steps: np.ndarray,
    innovations: InnovationStatistics,
) -> xr.Dataset:
    """NAME and NAME_std of each field on the axis `time`, and the innovations of each step."""
    variables: dict[str, Any] = {}
    for field in fields:
        variables |= _described(field, time)
    titles = ", ".join(str(each.attrs["long_name"]) for each in list(variables.values())[::2])
    for key, (values, text) in innovations.by_step(len(steps)).items():
        if values.dtype.kind != "f":
            variables[key + "_" * (key in variables)] = time, np.int32(values), {"long_name": text}
    for layout, *_, own in (field for field in fields if field.innovations):
        prefix = f"{layout.name}_" * (len(fields) > 1)
        for key, (values, text) in own.by_step(len(steps)).items():
            if values.dtype.kind == "f":
                name = prefix + key + "_" * (prefix + key in variables)
                variables[name] = time, values, {"long_name": text, **_kept(layout, "units")}
    dataset = xr.Dataset(
        variables,
        {**fields[0].layout.coords, time: _time_axis(clock, time, steps)},
        {"Conventions": "CF-1.11", "title": f"Analysis of {titles}", "source": "torchrrkf"},
    )
    dates = format_dates(dataset[time].to_numpy())
    return dataset.assign_attrs(time_coverage_start=dates[0], time_coverage_end=dates[-1])


def _described(field: AnalysedField, time: str) -> dict[str, xr.Variable]:
    layout = field.layout
    name, dims, units = str(layout.name or "value"), (time, *layout.dims), _kept(layout, "units")
    title, shared = (
        layout.attrs.get("long_name", name),
        units | grid_mapping(layout, layout.coords)[0],
    )
    mean_attrs = {**shared, "long_name": title, "ancillary_variables": f"{name}_std"}
    std_attrs = {**shared, "long_name": f"standard deviation of the error in {title}"}
    if standard_name := layout.attrs.get("standard_name"):
        mean_attrs["standard_name"] = standard_name
        std_attrs["standard_name"] = f"{standard_name} standard_error"
    mean_attrs |= _kept(layout, "lower_bound", "upper_bound")
    return {
        name: xr.Variable(dims, field.mean, mean_attrs),
        f"{name}_std": xr.Variable(dims, field.std, std_attrs),
    }


def _kept(layout: xr.DataArray, *keys: str) -> dict[str, Any]:
    return {key: layout.attrs[key] for key in keys if key in layout.attrs}


def _time_axis(clock: Clock, name: str, steps: np.ndarray) -> xr.Variable:
    stamps, calendar = clock.stamps(steps), clock.calendar
    first = format_dates(stamps[:1])[0]
    if calendar == REAL_CALENDAR and int(first.partition("-")[0]) > 1582:
        calendar = "standard"
    unit = "days" if clock.months or clock.steps_per_day <= 1 else "seconds"
    origin = re.sub("T.*", "", first)
    encoding = {"units": f"{unit} since {origin}", "calendar": calendar, "dtype": "float64"}
    return xr.Variable(name, stamps, {"standard_name": "time", "axis": "T"}, encoding)


def estimates_in(dataset: xr.Dataset) -> list[tuple[xr.DataArray, xr.DataArray]]:
    """NAME and NAME_std of each field."""
    names = [name for name in dataset.data_vars if f"{name}_std" in dataset.data_vars]
    return [(dataset[name], dataset[f"{name}_std"]) for name in names]


def to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """One row for each step and place that is estimated: time, the place, NAME and NAME_std."""
    fields = [field for pair in estimates_in(dataset) for field in pair]
    require_memory(12 * dataset.nbytes, "this analysis as a table", "write NetCDF")
    time = fields[0].dims[0]
    mappings = [n for field in fields for n in mapping_names(field.attrs.get("grid_mapping", ""))]
    layout = fields[0][0].drop_vars([time, *mappings], errors="ignore")
    live = np.flatnonzero(np.any([field[0].notnull() for field in fields], axis=0))
    dates = pd.Categorical(format_dates(dataset[time].to_numpy()))
    table = pd.DataFrame({"time": dates.repeat(len(live))})
    for name, coordinate in layout.coords.items():
        values = coordinate.broadcast_like(layout).transpose(*layout.dims).to_numpy().ravel()
        table[name] = np.tile(values[live], len(dates))
    for field in fields:
        table[field.name] = field.to_numpy().reshape(len(dates), -1)[:, live].ravel()
    return table
