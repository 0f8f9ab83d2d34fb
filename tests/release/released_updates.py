"""`update` on members that a user's model wrote, and the journal of one that was stopped."""

import contextlib
import json
import os
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from released_files import command, projected
from released_program import waves

from torchrrkf.assimilation import update
from torchrrkf.io import TableFormat

MEMBERS = [f"forecast/mem{number}.nc" for number in range(4)]
TILED = {"half_width": 150, "vertical_half_width": 30, "noise_std": 0.2, "tile_size": 40}
# The last five are outside the grid, on land, without a value, of no field, and an outlier.
OCEAN_TABLE = """\
lat,lon,depth,variable,value,error
41.2,-33.5,20,temp,15.4,0.3
43.6,329.3,55,temp,14.1,
40.4,-31.1,2,temp,15.9,0.4
42.5,-34.6,,ssh,0.12,0.05
43.1,-32.4,,ssh,-0.08,0.05
41.7,-31.8,30,salt,35.3,0.1
60.0,-30.0,10,temp,9.0,0.3
44.0,-35.0,10,temp,15.0,0.3
42.0,-32.0,10,temp,,0.3
42.0,-32.0,10,oxygen,6.0,0.3
42.2,-33.1,10,temp,25.0,0.3
"""


def _ocean():
    axes = {"depth": [5.0, 25.0, 70.0], "lat": np.arange(40.0, 45), "lon": np.arange(-35.0, -29)}
    values = waves(3, 4, 1, 1, 1).numpy() + 0.5 * waves(3, 4, 3, 5, 6).numpy()
    values[..., 4, 0], values[:, :, 2, 0, :2] = np.nan, np.nan
    fields = {
        "temp": (["member", *axes], 15 + values[0], {"units": "degC"}),
        "salt": (["member", *axes], 35 + 0.3 * values[1]),
        "ssh": (["member", "lat", "lon"], 0.1 * values[2, :, 0].astype("float32")),
    }
    ocean = xr.Dataset(fields, axes, {"title": "made up"})
    ocean["depth"].attrs = {"units": "m", "positive": "down"}
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 35.0, "_FillValue": -32768}
    ocean["salt"].encoding = packing
    return ocean


def _date_the_members():
    """A journal records their times of change, which git does not keep."""
    for path in MEMBERS:
        os.utime(path, (1.7e9, 1.7e9))


def write_members():
    ocean = _ocean()
    Path("forecast").mkdir()
    for number, path in enumerate(MEMBERS):
        ocean.isel(member=number).to_netcdf(path, format="NETCDF3_64BIT", engine="netcdf4")
    for number in (2, 3):
        ocean[["temp"]].to_zarr(f"forecast{number}.zarr", zarr_format=number, consolidated=False)
    Path("ocean.csv").write_text(OCEAN_TABLE)

    # A channel that wraps around, with two records, 0 for land, and its coordinates apart.
    values = 1 + 0.4 * waves(3, 2, 5, 3, 8).numpy()
    values[..., 0, 3] = 0
    fields = zip(("dye", "u", "v"), values, strict=True)
    channel = xr.Dataset({name: (["time", "run", "y", "x"], field) for name, field in fields})
    channel.to_netcdf("channel.nc")
    xr.Dataset(coords={"y": [0.0, 1.0, 2.0], "x": np.arange(8.0)}).to_netcdf("channel_grid.nc")
    rows = ["x;y;Färbung;kind", "7,6;1,2;0,3;a", "3,4;0,5;1,4;a", "1,0;1,0;77;a", "5,0;1,0;9,0;b"]
    Path("channel.csv").write_text("\n".join(rows), encoding="cp1252")


def write_journal():
    save = np.savez

    def stop_at_the_fourth_tile(*arguments, **keywords):
        if saving.call_count > 3:
            raise KeyboardInterrupt
        save(*arguments, **keywords)

    _date_the_members()
    stopping = mock.patch("numpy.savez", side_effect=stop_at_the_fourth_tile)
    with stopping as saving, contextlib.suppress(KeyboardInterrupt):
        update(MEMBERS, "ocean.csv", "stopped_update", plot=False, **TILED)


def _fields_in(paths):
    members = [xr.load_dataset(path) for path in paths]
    return {
        name: projected([member[name] for member in members])
        | {"type": field.encoding["dtype"].str}
        for name, field in members[0].items()
    }


def _numbers_of(report):
    return {
        "members": _fields_in(report.files),
        "files": [path.as_posix() for path in report.files],
        "observations": report.observations.to_dict("list"),
        "fields": report.fields.to_dict("index"),
        "innovations": report.innovations.to_dict("index"),
        "left_out": report.left_out,
        "tiles": report.tiles,
        "described": bool(report.method and str(report)),
    }


def update_in_python():
    keywords = {"half_width": 150, "noise_std": 0.2, "plot": False}
    options = {"reject": 4, "inflation": 1.1, "bounds": {"temp": (None, 15.5)}, "skip": ["salt"]}
    table = pd.read_csv("ocean.csv")
    form = TableFormat(where={"variable": ["temp"]})
    reports = {
        "columns": update(MEMBERS, table, "columns", **keywords, **options, shared=False),
        "levels": update(MEMBERS, "ocean.csv", "levels", vertical_half_width=20, **keywords),
        "zarr 2": update("forecast2.zarr", table, "zarr2", **keywords),
        "zarr 3": update("forecast3.zarr", "ocean.csv", "zarr3", table_format=form, **keywords),
    }
    assert reports["columns"].figure is None
    return {name: _numbers_of(report) for name, report in reports.items()}


def update_flags():
    ocean = "forecast/mem*.nc --observations ocean.csv --half-width 200 --vertical-half-width 40"
    ocean += " --noise-std 0.25 --inflation 1.05 --reject 4 --bounds salt=34.9,none"
    command(f"update {ocean} --only temp salt --tile-size 50 --out ocean --quiet")
    channel = "channel.nc --observations channel.csv --half-width 1.5 --noise-std 0.1 --skip v"
    channel += " --variable dye --record -1 --member-axis run --grid channel_grid.nc --land 0"
    channel += " --period x=8 --decimal , --encoding cp1252 --missing 77 --columns value=Färbung"
    command(f"update {channel} --where kind=a --date-order dmy --no-plot --out channel")
    return {
        "ocean": _fields_in(sorted(Path("ocean").glob("*.nc"))),
        "figures": [Path(folder, "update.png").exists() for folder in ("ocean", "channel")],
        "channel": _fields_in(["channel/channel.nc"]),
    }


def update_resumed():
    (record,) = Path(".stopped_update.update-partial").glob("*/progress.json")
    # The manual says that a program with another version number starts from the first tile.
    finished = 3 * (json.loads(record.read_text())["the program"] == version("torchrrkf"))
    _date_the_members()
    report = update(MEMBERS, "ocean.csv", "stopped_update", plot=False, **TILED)
    assert report.resumed == finished, "the finished tiles are taken from the journal"
    assert not record.exists()
    return _numbers_of(report)


WRITERS = [write_members, write_journal]
USES = [update_in_python, update_flags, update_resumed]
