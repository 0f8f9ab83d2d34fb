"""From real observations to a NetCDF analysis: the Pacific's surface temperature, seen from ships.

The temperatures are real: the Met Office's monthly OSTIA, from `pip install iris-sample-data`.
The ships are simulated: they read that field at random places and days, with 0.2 K of noise.
"""

import os
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from torchrrkf.assimilation import assimilate_model
from torchrrkf.io import read_grid

small = os.environ.get("EXAMPLE_SIZE") == "small"
sst = read_grid(f"{iris_sample_data.path}/ostia_monthly.nc").rename("sst")
sst = sst.sel(longitude=slice(140, 280, 6 if small else 1)).reset_coords(drop=True)
past, truth = sst[:36], sst[36 : 40 if small else 48]  # from April 2009: an El Niño grows
usual = past.groupby("time.month").mean()

# What you would bring: a first guess, a table of observations, a model, and its config.
usual.sel(month=4, drop=True).to_netcdf("start.nc")
np.save("usual.npy", usual.fillna(0))

random, count = np.random.default_rng(0), 40 * len(truth)
month = xr.DataArray(random.integers(len(truth), size=count))
lat, lon = (xr.DataArray(random.uniform(*span, count)) for span in ((-5, 4.4), (140, 280)))
ships = truth.isel(time=month).interp(latitude=lat, longitude=lon).to_dataframe().dropna()
ships["time"] += random.integers(-13, 13, len(ships)).astype("timedelta64[D]")
ships["sst"] += random.normal(0, 0.2, len(ships))
ships.to_csv("ships.csv", index=False)

Path("pacific.py").write_text('''
import torch

def advance(sst, usual, *, step):
    """One month: the departure from the usual season fades. Step 0 is April."""
    usual = torch.as_tensor(usual)
    return usual[(step + 4) % 12] + 0.9 * (sst - usual[(step + 3) % 12])
''')
Path("pacific.yaml").write_text("""
version: 1
clock: {start: 2009-04-16, step: 1mo}
system:
  dynamics:
    function: pacific.advance
    init_args: {usual: {class_path: numpy.load, args: [usual.npy]}}
  process_noise: {std: 0.5, length: 700}
  observation_noise: {std: 0.3}  # the ships' noise, and eddies that the model lacks
  prior: {file: start.nc, std: 0.8, length: 700}
filter:
  class_path: LETKF
  init_args: {members: 40, localization: {class_path: GaspariCohn, args: [1200]}}
""")

# The same as: torchrrkf assimilate ships.csv --config pacific.yaml --out analysis.nc
analysis = assimilate_model("ships.csv", "pacific.yaml")
analysis.save("analysis.nc")
print(analysis.summary["innovations"])

found = xr.load_dataset("analysis.nc").assign_coords(time=truth["time"])
season = usual.sel(month=truth["time.month"])
for name, guess in (("analysis", found["sst"]), ("usual season", season)):
    print(f"RMSE of the {name}: {float(((guess - truth) ** 2).mean()) ** 0.5:.2f} K")

figure, panels = plt.subplots(3, figsize=(9, 5.5), sharex=True, layout="constrained")
last = str(truth["time"].to_numpy()[-1])[:7]
for axes, title, field, style in (
    (panels[0], f"OSTIA minus the usual season, {last}", truth - season, {"vmax": 3}),
    (panels[1], "The analysis minus the usual season", found["sst"] - season, {"vmax": 3}),
    (panels[2], "Its standard deviation, and that month's ships", found["sst_std"], {}),
):
    field[-1].plot(ax=axes, cbar_kwargs={"label": "K"}, **style, center=0 if style else None)
    axes.set(title=title, xlabel="", ylabel="latitude", facecolor="0.8")
ships[ships["time"] >= last].plot.scatter("longitude", "latitude", c="white", ax=panels[2])
figure.savefig("readings_to_netcdf.png", dpi=90)
