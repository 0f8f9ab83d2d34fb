"""Fields as an xarray dataset that follows the CF conventions."""

from typing import Any

import numpy as np

from torchrrkf.grids.axes import Axis
from torchrrkf.grids.labelled import GridDescription
from torchrrkf.grids.meshes import Mesh

_SPHERE = (("latitude", "north", "Y"), ("longitude", "east", "X"))


def as_dataset(
    grid: GridDescription, mean: np.ndarray, std: np.ndarray | None, timed: bool, time: Any
) -> Any:
    """`mean` and `std` are (*batch, T if `timed`, variables, *shape)."""
    import xarray as xr

    geometry = grid.geometry
    inner = len(geometry.dims) + 1
    batch = mean.ndim - inner - timed
    dims = ["experiment", *(f"experiment_{k}" for k in range(2, batch + 1))][:batch]
    dims += ["time"] * timed + list(geometry.dims)
    coordinates = dict(grid.labels)
    for part in geometry.parts:
        for name, values in zip(part.names, part.columns(), strict=True):
            coordinates[name] = (part.dims, values.copy(), _attributes(grid, name, part))
    if time is not None:
        coordinates["time"] = _time(time, mean.shape[batch] if timed else None)
    fields = {}
    for number, name in enumerate(grid.variables or [grid.name]):
        own = {"long_name": name} | grid.attributes.get(name, {})
        linked = {} if std is None else {"ancillary_variables": f"{name}_std"}
        fields[name] = (dims, mean.take(number, -inner), own | linked)
        if std is not None:
            own = own | {"long_name": f"standard deviation of the error in {own['long_name']}"}
            if "standard_name" in own:
                own["standard_name"] += " standard_error"
            fields[f"{name}_std"] = (dims, std.take(number, -inner), own)
    dataset = xr.Dataset(fields, coordinates, {"Conventions": "CF-1.11", "source": "torchrrkf"})
    for dim in set(dataset.coords) & set(dataset.dims):
        dataset[dim].encoding["_FillValue"] = None
    return dataset


def _attributes(grid: GridDescription, name: str, part: Axis | Mesh) -> dict[str, Any]:
    geometry, found = grid.geometry, {"long_name": name}
    letter = "Z" if name == geometry.vertical else {"x": "X", "y": "Y"}.get(name.lower())
    if geometry.sphere and name in geometry.sphere:
        role, way, letter = _SPHERE[geometry.sphere.index(name)]
        return {"long_name": role, "standard_name": role, "units": f"degrees_{way}"} | (
            {"axis": letter} if part.dims == (name,) else {}
        )
    if name == geometry.vertical and name.lower() in ("depth", "height", "altitude"):
        found["positive"] = "down" if name.lower() == "depth" else "up"
    if letter and part.dims == (name,):
        found["axis"] = letter
    return found | grid.attributes.get(name, {})


def _time(time: Any, steps: int | None) -> tuple[Any, ...]:
    import pandas as pd

    values = np.atleast_1d(np.asarray(time))
    if values.shape != (steps or 1,):
        raise ValueError(f"time has shape {np.shape(time)}, but there are {steps or 1} steps")
    if values.dtype.kind in "OUS" and not hasattr(values[0], "calendar"):
        values = pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    dated = values.dtype.kind in "MO"
    attributes = {"standard_name": "time", "axis": "T"} if dated else {"long_name": "time"}
    return ("time", values, attributes) if steps else ((), values.reshape(()), attributes)
