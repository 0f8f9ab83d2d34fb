"""Chemical turbulence, mapped from probes by a filter whose model is a convolutional network."""

import os

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchrrkf as rk

small = os.environ.get("EXAMPLE_SIZE") == "small"
cells, updates, cycles = (12, 120, 10) if small else (48, 2000, 60)
torch.manual_seed(0)


def reaction(fields):
    """Half a time unit of the complex Ginzburg-Landau equation for u + iv, in 20 steps."""
    a = torch.complex(*fields.unbind(-3))
    for _ in range(20):
        laplacian = a.roll(1, -1) + a.roll(-1, -1) + a.roll(1, -2) + a.roll(-1, -2) - 4 * a
        a = a + 0.025 * (a + (1 + 1j) * laplacian - (1 - 1.2j) * a * a * a.conj())
    return torch.stack([a.real, a.imag], -3)


def developed(count, width):
    fields = torch.randn(count, 2, width, width)
    for _ in range(10 if small else 30):
        fields = reaction(fields)
    return fields


def convolution(inputs, outputs):
    return nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="circular")


# A plain float32 network, trained on small patches: a convolution fits a grid of any size.
layers = [convolution(2, 32), nn.SiLU(), convolution(32, 32), nn.SiLU()]
emulator = nn.Sequential(*layers, convolution(32, 2))
patches = developed(updates // 10, 16)
optimizer = torch.optim.Adam(emulator.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, updates)
for chosen in torch.randint(len(patches), (updates, 2, 4)):
    # An analysis mixes members, so it is unlike any free run. The training must show such states.
    one, other = patches[chosen]
    share, noise = torch.rand(2, 4, 1, 1, 1)
    before = one + share * (other - one / 2) + 0.2 * noise * torch.randn_like(one)
    optimizer.zero_grad()
    nn.functional.mse_loss(emulator(before), reaction(before)).backward()
    optimizer.step()
    schedule.step()
emulator.eval().requires_grad_(False)  # or the filter would keep every step for a gradient

axes = {"y": range(cells), "x": range(cells)}
grid = rk.Grid(axes, variables=["u", "v"], period={"y": cells, "x": cells})
places = cells * torch.rand(cells**2 // 12, 2)
probes = grid.sensors(places, "u")
fields = grid.flatten(developed(32, cells))  # in float32, which the filter then computes in too
starts, prior = fields[:2], rk.Ensemble(fields[2:])
world = rk.System(grid.model(reaction), probes, None, 0.1**2, prior)
own_error = grid.covariance(std=0.02, length=1.5)  # about what the emulator misses in a cycle
emulated = rk.System(grid.model(emulator), probes, own_error, 0.1**2, prior)
truth = rk.simulate(world, cycles, experiments=2, initial=starts)

settings = {"localization": rk.GaspariCohn(4), "inflation": 1.03}
filters = {
    "emulator": rk.filters.LETKF(emulated, **settings),
    "equations": rk.filters.LETKF(world, **settings),
    "no data": rk.filters.FreeRun(emulated),
}
means = {name: filt(truth.observations).mean for name, filt in filters.items()}
errors = {name: (mean - truth.states).square().mean((0, 2)).sqrt() for name, mean in means.items()}
error, exact_error, free_error = (curve[cycles // 2 :].mean() for curve in errors.values())
print(f"RMSE: {error:.3f} with the emulator, {exact_error:.3f} with the equations,", end=" ")
print(f"{free_error:.2f} without data")

figure, (*maps, curves) = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
shown = {"True v, and the probes of u": truth.states, "Estimate of v": means["emulator"]}
for axis, (title, states) in zip(maps, shown.items(), strict=True):
    axis.imshow(grid.unflatten(states[0, -1])[1], cmap="RdBu_r", vmin=-1, vmax=1, origin="lower")
    axis.set(title=title, xticks=[], yticks=[])
maps[0].plot(places[:, 1], places[:, 0], "k.", markersize=2, scalex=False, scaley=False)
for name, curve in errors.items():
    curves.semilogy(curve, label=name)
curves.set(title="RMSE", xlabel="cycle")
curves.legend()
figure.savefig("emulator.png")
