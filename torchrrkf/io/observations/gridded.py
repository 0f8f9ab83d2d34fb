"""Observations that come as an array: on a grid, or at fixed stations."""

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.grids.cf import mapping_names
from torchrrkf.io.netcdf.axes import find_axis, find_names
from torchrrkf.observations.table import with_others
from torchrrkf.runtime.memory import require_memory

_MEMORY_PER_OBSERVATION = 500


def grid_table(grid: xr.DataArray) -> pd.DataFrame:
    """A row for each value that is present. `site` tells the cells or stations apart."""
    values, layout = np.asarray(grid, float).reshape(len(grid), -1), grid[0]
    count = int(np.isfinite(values).sum())
    require_memory(_MEMORY_PER_OBSERVATION * count, f"{count:,} observations", "thin or split them")
    record, cell = np.nonzero(np.isfinite(values))

    def by_cell(name: str) -> pd.Categorical:
        return pd.Categorical(flattened(layout, name))[cell]

    axes, names = position_names(layout), station_labels(layout)[:1]
    # Restart files know the sites of any other axis by their numbers.
    sites = grid["station"].to_numpy() if layout.dims == ("station",) else np.arange(layout.size)
    columns = {
        "time": grid[grid.dims[0]].to_numpy()[record],
        "site": pd.Categorical(sites)[cell],
        **({"station": by_cell(names[0])} if names else {}),
        **{
            role: flattened(layout, name).astype(float)[cell]
            for role, name in zip(("lat", "lon"), axes, strict=False)
        },
        "value": values[record, cell],
    }
    shaped = {
        name: item.transpose(*grid.dims).to_numpy().reshape(values.shape)[record, cell]
        for name, item in grid.coords.items()
        if item.ndim == grid.ndim > 1
    }
    columns |= {"error": shaped.pop("error")} if "error" in shaped else {}
    table = pd.DataFrame(columns, copy=False)
    table.attrs = {
        key: grid.encoding[key] for key in ("source", "sentinels") if key in grid.encoding
    }
    table.attrs |= {"units": grid.attrs.get("units"), "headings": {"site": "site"}}
    mappings = mapping_names(grid.attrs.get("grid_mapping", ""))
    others = {
        name: by_cell(str(name))
        for name, item in grid.coords.items()
        if name not in (*axes, *names, *mappings, *grid.dims) and grid.dims[0] not in item.dims
    }
    return with_others(
        table, pd.DataFrame(others | shaped), ["station", "lat", "lon", "error", "variable"]
    )


def station_labels(layout: xr.DataArray) -> list[str]:
    """The coordinates that name the places of one record, the likeliest first."""
    labels = [name for name in find_names(layout) if layout[name].dims == layout.dims]
    labels += ["station"] if layout.dims == ("station",) else []
    return labels if layout.ndim == 1 else []


def position_names(layout: xr.DataArray) -> list[str]:
    """Those of the latitude and the longitude, or none."""
    names = [name for role in ("lat", "lon") if (name := find_axis(layout, role))]
    return names if len(names) == 2 else []


def flattened(layout: xr.DataArray, name: str) -> np.ndarray:
    """A coordinate's value at each place."""
    return layout[name].broadcast_like(layout).transpose(*layout.dims).to_numpy().ravel()
