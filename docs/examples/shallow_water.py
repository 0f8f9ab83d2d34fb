"""Eddies off a coast, mapped from the buoys that drift in them."""

import os

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchrrkf as rk

cell, cycles = (20, 12) if os.environ.get("EXAMPLE_SIZE") == "small" else (10, 80)  # km; 6 h each
y, x = np.arange(0, 340, cell), np.arange(0, 600, cell)
coast = 310 - 110 * np.exp(-(((x - 220) / 60) ** 2))
sea = (y[:, None] > 0) & (y[:, None] < coast) & (np.hypot(y[:, None] - 130, x - 430) > 35)
grid = rk.Grid({"y": y, "x": x}, variables=["h", "u", "v"], period={"x": 600}, mask=sea)
east, north = (torch.tensor(sea & np.roll(sea, -1, axis)) for axis in (1, 0))  # faces that are open


def shallow_water(fields):
    """Six hours of a rotating layer, 500 + h metres thick, with u and v on the cells' faces."""
    h, u, v = fields.unbind(-3)
    g, coriolis, drag, dt, dx = 0.02, 1e-4, 1e-6, 1200, 1000 * cell  # g is the reduced gravity.
    for _ in range(18):
        v_at_u, slope = (v + v.roll(-1, -1)) / 4, (h.roll(-1, -1) - h) / dx
        u = east * (u + dt * (coriolis * (v_at_u + v_at_u.roll(1, -2)) - g * slope - drag * u))
        u_at_v, slope = (u + u.roll(-1, -2)) / 4, (h.roll(-1, -2) - h) / dx
        v = north * (v - dt * (coriolis * (u_at_v + u_at_v.roll(1, -1)) + g * slope + drag * v))
        h = h - dt * 500 * (u - u.roll(1, -1) + v - v.roll(1, -2)) / dx
    return torch.stack([h, u, v], -3)


system = rk.System(
    dynamics=grid.model(shallow_water),
    observation=rk.Select([0]),  # A stand-in, until it is known where the buoys go.
    process_noise=grid.covariance(std=[3, 0, 0], length=50),
    observation_noise=2.0**2,
    prior=rk.Gaussian(grid.flatten(np.zeros((3, *grid.shape))), grid.covariance([60, 0, 0], 50)),
)
truth = rk.simulate(system, steps=cycles).states[0]

tracks = [torch.cartesian_prod(torch.linspace(50, 185, 4), torch.linspace(20, 560, 7)).double()]
whole = rk.Grid(grid.axes, period={"x": 600})  # With its land, where the current is zero.
for _, u, v in grid.unflatten(truth[:-1], fill=0):
    velocity = whole.sensors(tracks[-1])(whole.flatten(torch.stack([v, u]))).T
    tracks.append(tracks[-1] + 21.6 * velocity)  # 1 m/s is 21.6 km in a cycle.
tracks = torch.stack(tracks)  # (cycles, buoys, 2)
system.observation = grid.sensors(tracks, "h")
observations = rk.simulate(system, steps=cycles).observations[
    0
]  # The same seed, so the same truth.

filt = rk.filters.LETKF(system, members=40, localization=rk.GaspariCohn(120), inflation=1.06)
analysis = grid.to_xarray(filt(observations), time=np.arange(cycles) / 4)
analysis.to_netcdf("shallow_water.nc")

true_h = grid.to_xarray(truth).h[-1]
free_h = grid.to_xarray(rk.filters.FreeRun(system)(observations)).h[-1]
error, free_error = (float(((h - true_h) ** 2).mean()) ** 0.5 for h in (analysis.h[-1], free_h))
print(f"RMSE of h at the end: {error:.1f} m with the buoys, {free_error:.1f} m without")

figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
maps = {"True h": true_h, "Estimate": analysis.h[-1], "Error": analysis.h[-1] - true_h}
for axis, (title, h) in zip(axes.flat, maps.items(), strict=False):
    h.plot(ax=axis, vmax=80, center=0, add_labels=False)
    axis.set(title=f"{title} (m)", facecolor="tan")
analysis.h_std[-1].plot(ax=axes[1, 1], vmin=0, cmap="Purples", add_labels=False)
axes[1, 1].set(title="Standard deviation (m)", facecolor="tan")
for shift in (-600, 0, 600):  # The channel wraps around.
    axes[0, 0].plot(tracks[..., 1] + shift, tracks[..., 0], "k", linewidth=0.5)
axes[1, 1].plot(tracks[-1, :, 1] % 600, tracks[-1, :, 0], "k.")
figure.suptitle(f"Day {cycles // 4}, with the buoys' tracks and last places (km)")
figure.savefig("shallow_water.png")
