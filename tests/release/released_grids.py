"""A user's program with fields on a grid. Each of `USES` returns its numbers."""

import numpy as np
import pandas as pd
import torch
import xarray as xr
from released_files import projected
from released_program import waves

import torchrrkf as rk

LAT, LON = np.linspace(30, 38, 5), np.linspace(174, 186, 7)
DATES = pd.date_range("2024-01-01", periods=3)


def _island():
    sea = np.hypot(LAT[:, None] - 34, LON - 180) > 1
    return rk.Grid({"lat": LAT, "lon": LON}, variables=["warmth", "salt"], mask=sea)


def _system(grid, sensors, noise):
    def current(fields):
        return 0.6 * fields + 0.38 * fields.roll(1, -1)

    prior = rk.Gaussian(0.2 * waves(grid.size), grid.covariance([1, 0.1], 400))
    return rk.System(grid.model(current), sensors, grid.covariance([0.2, 0], 300), noise, prior)


def _labelled(dataset):
    return {
        name: projected(values) | {"axes": values.dims, "units": values.attrs.get("units")}
        for name, values in dataset.items()
    }


def grid_parts():
    rows, columns = np.meshgrid(np.arange(4.0), np.arange(5.0), indexing="ij")
    bent = {"lat": (("j", "i"), 50 + rows + 0.2 * columns), "lon": (("j", "i"), columns - rows / 3)}
    points = {"lat": ("cell", 51 + 2 * waves(12)), "lon": ("cell", 1 + 2 * waves(24)[12:])}
    levels = {"depth": [0.0, 10.0, 50.0], "y": [4.0, 2.0, 0.0], "x": np.arange(6.0)}
    curvilinear = xr.DataArray(np.where(rows + columns == 0, np.nan, 1), bent, ("j", "i"), "h")
    cases = {  # a grid, its sensors, and the arguments of a covariance
        "sphere": (
            _island(),
            ([[31, -175.5], [34.5, 179]], ["salt", "warmth"]),
            ([1, 2], 300, None),
        ),
        "levels": (rk.Grid(levels, period={"x": 6}), ([[20, 1, 5.5], [0, 4, 0]],), (2, 0.7, 15)),
        "curvilinear": (rk.Grid.from_xarray(curvilinear), ([[51.7, 1.2]],), (1, 100, None)),
        "points": (
            rk.Grid.from_xarray(xr.DataArray(np.ones(12), points, "cell", "h")),
            ([[51.0, 1.0]],),
            (1, 100, None),
        ),
    }
    found = {}
    for name, (grid, places, (std, length, vertical)) in cases.items():
        state, sensors = waves(grid.size), grid.sensors(*places)
        fields = grid.unflatten(state)
        assert grid.flatten(fields).equal(state)
        found[name] = {
            "axes": list(grid.axes),
            "fields": projected(fields),
            "places": len(grid.coordinates.with_placeless(2)),
            "sensors": [sensors(state), sensors.exists],
            "covariance": projected(grid.covariance(std, length, vertical=vertical)(state)),
        }
    return found


def grid_filters():
    grid = _island()
    tracks = np.array([34, 180]) + np.array([3.9, 5.9]) * waves(3, 6, 2).numpy()
    tracks[1, 2] = np.nan
    system = _system(grid, grid.sensors(tracks, "warmth"), 0.01)
    y = rk.simulate(system, steps=3, experiments=2).observations
    local = {"members": 6, "localization": rk.GaspariCohn(400)}
    filters = {
        "LETKF": rk.filters.LETKF(system, **local),
        "LETKF with a stride": rk.filters.LETKF(system, **local, stride=2),
        "EAKF": rk.filters.EAKF(system, **local),
        "Var3D": rk.filters.Var3D(system, background=grid.covariance([0.5, 0.1], 300)),
    }
    found = {name: _labelled(grid.to_xarray(filt(y), time=DATES)) for name, filt in filters.items()}

    axes = {"depth": [5.0, 20.0, 60.0], "lat": LAT[:3], "lon": LON[:4]}
    data = xr.DataArray(waves(3, 3, 4).numpy(), axes, name="temp", attrs={"units": "K"})
    deep = rk.Grid.from_xarray(data)
    prior = rk.Gaussian(deep.flatten(data.transpose()), deep.covariance(1, 300, vertical=20))
    sensors = deep.sensors([[10, 31, 175], [50, 33, 179]])
    system = rk.System(deep.model(torch.sin), sensors, None, 0.1, prior)
    filt = rk.filters.LETKF(system, members=5, localization=rk.GaspariCohn(200, vertical=15))
    return found | {"levels": _labelled(deep.to_xarray(filt(waves(2, 2))))}


def observations_from_table():
    rows = [
        ("2024-01-01 03:00", 33.2, -175.5, "warmth", 0.4, 0.2),
        ("2024-01-02 22:00", 37.0, 176.3, None, -0.2, np.nan),
        ("2024-01-03 05:00", 31.0, 183.0, "salt", 0.1, 0.05),
        (None, 33.0, 176.0, "warmth", 0.1, 0.2),
        ("2024-01-02 00:00", 33.0, 176.0, "warmth", np.nan, 0.2),
        ("2024-01-02 00:00", np.nan, 176.0, "warmth", 0.1, 0.2),
        ("2024-01-02 00:00", 33.0, 176.0, "oxygen", 0.1, 0.2),
        ("2024-01-02 11:00", 33.0, 176.0, "warmth", 0.1, 0.2),
        ("2024-01-02 00:00", 50.0, 176.0, "warmth", 0.1, 0.2),
        ("2024-01-02 00:00", 34.0, 180.0, "warmth", 0.1, 0.2),
        ("2024-01-02 00:00", 33.0, 176.0, "warmth", 0.1, -1.0),
    ]
    table = pd.DataFrame(rows, columns=["time", "lat", "lon", "variable", "value", "error"])
    table["time"], grid = pd.to_datetime(table["time"]), _island()
    options = {"variable": "warmth", "noise_std": 0.1, "warn": False}
    ways = {
        "dates": rk.Observations.from_table(table, grid, DATES, tolerance="6h", **options),
        "one step": rk.Observations.from_table(table, grid, None, **options),
        "numbers": rk.Observations.from_table(table.assign(time=1.2), grid, [0, 1], **options),
    }
    found = {}
    for way, seen in ways.items():
        estimate = rk.filters.EKF(_system(grid, seen.operator, seen.noise))(seen.values)
        found[way] = {
            name: getattr(seen, name) for name in ("values", "errors", "rows", "left_out")
        }
        found[way]["mean"] = projected(estimate.mean)
    return found


USES = [grid_parts, grid_filters, observations_from_table]
