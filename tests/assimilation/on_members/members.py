"""Ensembles on disk, laid out as ocean models write them, and a dense LETKF to check against."""

import netCDF4
import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import sqrtm

COUNT = 6
LAT, LON, DEPTH = np.linspace(48, 40, 9), np.linspace(172, 190, 10), np.array([5.0, 20, 60])
AXES = {"depth": DEPTH, "lat": LAT, "lon": LON, "lon_u": LON[:-1] + 1}
DIMS = {"temp": ("depth", "lat", "lon"), "u": ("depth", "lat", "lon_u"), "ssh": ("lat", "lon")}


def ocean(seed=0):
    """Fields (members, ...) across the date line, with land that widens with depth."""
    random = np.random.default_rng(seed)
    common = random.normal(size=COUNT)
    fields = {}
    for name, dims in DIMS.items():
        noise = random.normal(size=(COUNT, *(len(AXES[dim]) for dim in dims)))
        fields[name] = (noise.T + common).T * 0.5 + 15 * (name == "temp")
        fields[name][..., :2, :2] = np.nan
    fields["temp"][:, 2, :4, :3] = np.nan
    return fields


def write(path, fields, axes=AXES, dims=DIMS, form="NETCDF4", options=None, attributes=None):
    """`options` and `attributes` are by variable. An axis without values has its length."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts({"title": "restart", "cycle": np.int32(7)})
        for name, values in axes.items():
            file.createDimension(name, len(values) if np.ndim(values) else values)
            if np.ndim(values):
                file.createVariable(name, "f8", name)[:] = values
        for name, values in fields.items():
            settings = {"datatype": "f8"} | (options or {}).get(name, {})
            item = file.createVariable(name, dimensions=dims[name], **settings)
            item.setncatts((attributes or {}).get(name, {}))
            masked = "fill_value" in settings
            item[...] = (
                np.ma.array(np.nan_to_num(values), mask=np.isnan(values)) if masked else values
            )
        for name in set(attributes or ()) & set(axes):
            file[name].setncatts(attributes[name])
    return path


def write_each(folder, fields, shared=None, **layout):
    return [
        write(
            folder / f"mem{k}.nc", (shared or {}) | {n: f[k] for n, f in fields.items()}, **layout
        )
        for k in range(COUNT)
    ]


def read(paths, name):
    def one(path):
        with netCDF4.Dataset(path) as file:
            return np.ma.filled(file[name][...].astype(float), np.nan)

    return np.stack([one(path) for path in paths])


def readings(count=12, seed=1):
    """In the west of the region, so that the east is out of reach."""
    random = np.random.default_rng(seed)
    names = np.resize(list(DIMS), count)
    table = {
        "lat": random.uniform(40.2, 46, count),
        "lon": (random.uniform(174.1, 182, count) + 180) % 360 - 180,
        "depth": np.where(names == "ssh", np.nan, random.uniform(5, 60, count)),
        "variable": names,
        "value": random.normal(size=count) + 15 * (names == "temp"),
        "error": random.uniform(0.3, 0.8, count),
    }
    return pd.DataFrame(table)


def interpolated(members, axes, place):
    def at(field):
        return RegularGridInterpolator(axes, field)([place])[0]

    return np.array([at(np.nan_to_num(own)) / at(1.0 * ~np.isnan(own)) for own in members])


def predictions(fields, table):
    columns = []
    for row in table.itertuples():
        dims = DIMS[row.variable]
        place = [row.depth, row.lat, row.lon % 360][-len(dims) :]
        columns.append(interpolated(fields[row.variable], [AXES[dim] for dim in dims], place))
    return np.stack(columns, 1)


def taper(r):
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    s = r.clip(1)
    far = 4 - 5 * s + 5 / 3 * s**2 + 5 / 8 * s**3 - s**4 / 2 + s**5 / 12 - 2 / (3 * s)
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


def haversine(lat, lon, table):
    a, b, turn = map(np.radians, (lat, np.asarray(table["lat"]), np.asarray(table["lon"]) - lon))
    half = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def dense_letkf(members, predicted, table, weights_at, inflation=1.0):
    """Hunt, Kostelich and Szunyogh (2007), cell by cell; `weights_at` takes a cell's index."""
    result, count = members.copy(), len(members)
    anomalies = predicted - predicted.mean(0)
    innovation = table["value"].to_numpy() - predicted.mean(0)
    variances = table["error"].to_numpy() ** 2
    for cell in np.ndindex(members.shape[1:]):
        own, weights = members[:, *cell], weights_at(*cell)
        if weights.any() and not np.isnan(own[0]):
            scaled = anomalies * weights / variances
            covariance = np.linalg.inv((count - 1) * np.eye(count) + scaled @ anomalies.T)
            root, departures = sqrtm((count - 1) * covariance).real, own - own.mean()
            mean = own.mean() + departures @ covariance @ scaled @ innovation
            result[:, *cell] = mean + inflation * departures @ root
    return result


def expected(fields, table, name, width, vertical=None, inflation=1.0):
    """The analysis of one field of `ocean`. Fields without levels lie at the top one."""
    depths = table["depth"].fillna(DEPTH[0]).to_numpy()
    places = {name: table[name].to_numpy() for name in ("lat", "lon")}

    def weights_at(*cell):
        *depth, lat, lon = (AXES[dim][i] for dim, i in zip(DIMS[name], cell, strict=True))
        upright = taper(abs(depths - (depth or DEPTH)[0]) / vertical) if vertical else 1
        return taper(haversine(lat, lon, places) / width) * upright

    return dense_letkf(fields[name], predictions(fields, table), table, weights_at, inflation)
