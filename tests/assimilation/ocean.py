"""A small world with a known answer: three waves that persist, an annual cycle, and an island."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

NOISE = 0.3


@dataclass
class Ocean:
    history: xr.DataArray
    truth: xr.DataArray
    observations: pd.DataFrame

    def write(self, folder):
        """Returns the command's arguments, up to the output."""
        self.history.to_netcdf(folder / "history.nc")
        self.observations.to_csv(folder / "observations.csv", index=False)
        return [str(folder / "observations.csv"), "--history", str(folder / "history.nc")]


def make_ocean(past=120, steps=12, sites=10, shape=(5, 8), frequency="MS", seed=0):
    rng = np.random.default_rng(seed)
    lat, lon = np.linspace(-20, 20, shape[0]), np.linspace(150, 220, shape[1])
    time = pd.date_range("1980-01-01", periods=past + steps, freq=frequency)
    north, east = np.meshgrid(lat / 15, lon / 20, indexing="ij")
    waves = np.stack([np.cos(east), np.sin(east) * np.cos(north), np.sin(north)])
    states = rng.normal(size=(len(time), 3))
    for step in range(1, len(time)):
        states[step] = 0.8 * states[step - 1] + 0.6 * states[step]
    season = np.cos(2 * np.pi * time.day_of_year.to_numpy() / 365)[:, None, None]
    values = 20 + east + 2 * season * north + np.tensordot(states, waves, 1)
    values += 0.1 * rng.normal(size=values.shape)
    values[:, 2, 3] = np.nan
    field = xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, name="sst")
    cells = field[past:].to_dataframe("value").dropna().reset_index()
    cells["station"] = "S" + cells.groupby(["lat", "lon"]).ngroup().astype(str)
    chosen = rng.choice(np.array(cells["station"].unique()), sites, replace=False)
    seen = cells[cells["station"].isin(chosen)].reset_index(drop=True)
    seen["value"] += NOISE * rng.normal(size=len(seen))
    return Ocean(field[:past].assign_attrs(units="K"), field[past:], seen)
