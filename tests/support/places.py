"""Grids of every kind, and distances and transforms on them worked out by hand."""

import numpy as np
import xarray as xr

import torchrrkf as rk


def uneven(start, stop, count, seed=0):
    steps = np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, count))
    return start + (stop - start) * (steps - steps[0]) / (steps[-1] - steps[0])


def sea(*shape):
    mask = np.random.default_rng(1).random(shape) > 0.1
    mask[..., 1:4, 2:5] = False
    return mask


def curvilinear(rows=20, columns=24):
    """A sheared sheet across the date line."""
    j, i = np.meshgrid(np.arange(rows), np.arange(columns), indexing="ij")
    lat, lon = 30 + j + 0.2 * i + 0.004 * i**2, 168 + 1.2 * i - 0.3 * j
    coordinates = {"nav_lat": (("j", "i"), lat), "nav_lon": (("j", "i"), (lon + 180) % 360 - 180)}
    return xr.DataArray(np.where(sea(rows, columns), 1.0, np.nan), coordinates, ("j", "i"), "sst")


def scattered(count=400):
    """Points all over the globe."""
    rng = np.random.default_rng(2)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    return xr.DataArray(np.ones(count), {"lat": ("cell", lat), "lon": ("cell", lon)}, "cell")


GRIDS = {
    "coast": lambda: rk.Grid(
        {"y": uneven(1, 0, 9), "x": np.arange(12) / 12}, ["h", "u"], {"x": 1.0}, sea(9, 12)
    ),
    "date line": lambda: rk.Grid(
        {"lon": [160, 166, 175, 180, -172, -165, -161], "lat": uneven(20, -20, 8)}, mask=sea(7, 8)
    ),
    "pole": lambda: rk.Grid({"lat": [90, 86, 81, 75, 70], "lon": np.arange(-180, 180, 20)}),
    "depth": lambda: rk.Grid(
        {"depth": [0, 10, 30, 70], "lat": uneven(40, 52, 6), "lon": uneven(-8, 8, 7)},
        ["t", "s"],
        mask=sea(4, 6, 7),
    ),
    "box": lambda: rk.Grid({"z": uneven(1, 0, 4), "y": uneven(0, 1, 5), "x": uneven(0, 1, 6)}),
}


def state_places(grid):
    """Each state's coordinates, in the order of the grid's axes."""
    mesh = np.meshgrid(*grid.axes.values(), indexing="ij")
    whole = (len(grid.variables), *grid.shape) if grid.variables else grid.shape
    mask = np.broadcast_to(grid.mask, whole)
    return np.stack([np.broadcast_to(values, whole)[mask] for values in mesh], -1)


def great_circle(lat, lon, other_lat, other_lon):
    a, b, east = np.radians(lat), np.radians(other_lat), np.radians(lon - other_lon)
    haversine = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(east / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(haversine.clip(0, 1)))


def distances(grid, first, second):
    """The horizontal and the vertical distance of each of `first` from each of `second`."""
    one = dict(zip(grid.axes, first.T[:, :, None], strict=True))
    two = dict(zip(grid.axes, second.T[:, None], strict=True))
    offsets = {name: one[name] - two[name] for name in one}
    upward = np.abs(offsets.pop(grid.vertical, 0))
    if "lat" in one:
        return great_circle(one["lat"], one["lon"], two["lat"], two["lon"]), upward
    for name, period in grid.geometry.periods.items():
        offsets[name] = (offsets[name] + period / 2) % period - period / 2
    return np.sqrt(sum(offset**2 for offset in offsets.values())), upward


def tracks_on(grid, count=20, steps=3):
    """Some are outside, on land, or absent."""
    rng, axes = np.random.default_rng(3), [np.unwrap(v, period=360) for v in grid.axes.values()]
    columns = [a[0] + (a[-1] - a[0]) * rng.uniform(-0.05, 1.05, (steps, count)) for a in axes]
    places = np.stack(columns, -1)
    places[1::2, :3] = np.nan
    return places


def gaspari_cohn(r):
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r.clip(1, 2)
    outer = far**5 / 12 - far**4 / 2 + 5 * far**3 / 8 + 5 * far**2 / 3 - 5 * far + 4 - 2 / (3 * far)
    return np.where(r < 1, inner, np.where(r < 2, outer, 0))


def dense_transform(predicted, y, precision):
    """Of one place's anomalies, shift included (Hunt and others 2007)."""
    count, seen, innovation = len(predicted), predicted - predicted.mean(0), y - predicted.mean(0)
    values, vectors = np.linalg.eigh((count - 1) * np.eye(count) + seen * precision @ seen.T)
    shift = vectors / values @ vectors.T @ (seen * precision) @ innovation
    return vectors * np.sqrt((count - 1) / values) @ vectors.T + shift
