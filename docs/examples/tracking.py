"""A boat tracked online, a step at a time, from its helm and a radar's range and bearing."""

import os

import matplotlib.pyplot as plt
import torch

import torchrrkf as rk

seconds = 170 if os.environ.get("EXAMPLE_SIZE") == "small" else 420


def boat(state, *, inputs):
    """One second. The state is east and north (m), and heading; the inputs are speed and turn."""
    east, north, heading = state.unbind(-1)
    speed, turn = inputs.unbind(-1)
    moved = [east + speed * heading.cos(), north + speed * heading.sin(), heading + turn]
    return torch.stack(moved, -1)


def radar(state):  # at the origin
    east, north = state[..., 0], state[..., 1]
    return torch.stack([torch.hypot(east, north), torch.atan2(north, east)], -1)


system = rk.System(
    dynamics=boat,
    observation=radar,
    process_noise=rk.Diagonal([0.5**2, 0.5**2, 0.015**2]),
    observation_noise=rk.Diagonal([10.0**2, 0.05**2]),
    prior=rk.Gaussian([400.0, -100.0, 1.3], rk.Diagonal([30.0**2, 30.0**2, 0.2**2])),
    angles=rk.Angles(states=[2], observations=[1]),  # Both pass ±π on the way round.
)

time = torch.arange(seconds, dtype=torch.float64)
helm = torch.stack([torch.full_like(time, 6.0), 0.014 + 0.03 * (time / 14).sin()], -1)
truth = rk.simulate(system, steps=seconds, inputs=helm)
path, observations = truth.states[0, :, :2], truth.observations[0]
observations[110:160] = torch.nan  # The radar loses the boat,
observations[290:340, 0] = torch.nan  # and later gives bearings alone.

filt = rk.filters.UKF(system)
track, factors, applied = [], [], None
for observation, command in zip(observations, helm, strict=True):
    now = filt.step(observation, inputs=applied)  # The command that led here, not the next one.
    track.append(now.mean[:2])
    factors.append(filt.factor[:, :2])
    applied = command  # An autopilot would choose it from now.mean.
track = torch.stack(track)

reckoned = rk.filters.FreeRun(system)(observations, inputs=helm).mean[:, :2]
error, free_error = ((run - path).square().sum(-1).mean().sqrt() for run in (track, reckoned))
print(f"RMS error of position: {error:.0f} m with the radar, {free_error:.0f} m by dead reckoning")

figure, (chart, errors) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
echoes = torch.polar(*observations.T)
chart.plot(echoes.real, echoes.imag, ".", color="silver", markersize=4, label="echoes")
chart.plot(*reckoned.T, "C1", label="dead reckoning")
chart.plot(*track.T, "C0", label="estimate")
chart.plot(*path.T, "k--", linewidth=1, label="truth")
chart.plot(0, 0, "k^", label="radar")
chart.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
errors.fill_between(time, [2 * f.norm() for f in factors], alpha=0.2, label="2 std")
errors.plot((track - path).norm(dim=-1), "navy", linewidth=1, label="error")
errors.set(xlabel="time (s)", ylabel="distance from the truth (m)")
errors.text(105, 35, "no echo", ha="center")
errors.text(280, 35, "bearings\nalone", ha="center")
figure.legend(loc="outside lower center", ncols=7, frameon=False)
figure.savefig("tracking.png")
