"""An epidemic's reproduction number, estimated with its state from daily hospital admissions."""

import copy
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchrrkf as rk

days = 100 if os.environ.get("EXAMPLE_SIZE") == "small" else 160
population = 5e6


def epidemic(state, *, reproduction=2.0):
    """A day of the SEIR model. The state is the logarithm of the counts, so they stay positive."""
    susceptible, exposed, infectious = state.exp().split(1, -1)
    infected = reproduction / 5 * infectious * susceptible / population
    change = [-infected, infected - exposed / 3, exposed / 3 - infectious / 5]
    return (state.exp() + torch.cat(change, -1)).log()


def admissions(state):  # 3% of those who stop being infectious, as a logarithm too
    return state[..., 2:3] + np.log(0.03 / 5)


system = rk.System(
    dynamics=epidemic,
    observation=admissions,
    process_noise=rk.Diagonal([0, 0.02**2, 0.02**2]),
    observation_noise=0.15**2,
    prior=rk.Gaussian(np.log([population, 500, 500]), rk.Diagonal([0, 0.5, 0.5])),
)

# The truth has a lockdown and a reopening, of which the filter is told nothing.
true_number = torch.tensor(np.interp(range(days), [35, 42, 90, 120], [2.4, 0.7, 0.7, 1.7]))
world = copy.deepcopy(system)
world.dynamics = lambda state, *, step: epidemic(state, reproduction=true_number[step])
truth = rk.simulate(world, steps=days)
states, observations = truth.states[0], truth.observations[0]

unknown = {"reproduction": rk.Parameter(mean=1.5, std=0.5, drift=0.08, low=0)}
filt = rk.filters.UKF(rk.augment(system, unknown))
estimate, hindsight = (
    filt(observations),
    filt.smooth(observations),
)  # The parameter is the last state.
free = filt(torch.full_like(observations, torch.nan))

error, hindsight_error, free_error = (
    (run.mean[:, -1] - true_number).square().mean().sqrt() for run in (estimate, hindsight, free)
)
print(f"RMSE of the reproduction number: {error:.2f} with the data, {free_error:.2f} without")
print(f"In hindsight, from the smoother: {hindsight_error:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.semilogy(observations.exp(), ".", color="gray", markersize=4, label="reported")
left.semilogy(admissions(states).exp(), "k--", label="truth")
right.plot(true_number, "k--", label="truth")
for label, run in {"day by day": estimate, "in hindsight": hindsight}.items():
    mean, std = run.mean[:, -1], run.variance[:, -1].sqrt()
    right.plot(mean, label=f"{label}, ± 2 std")
    right.fill_between(range(days), mean - 2 * std, mean + 2 * std, alpha=0.2)
left.semilogy(admissions(estimate.mean).exp(), label="estimate")
left.set(title="Hospital admissions", xlabel="day")
right.set(title="Reproduction number", xlabel="day")
left.legend()
right.legend()
figure.savefig("epidemic.png")
