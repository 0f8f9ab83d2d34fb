"""A network learns chaotic dynamics from noisy observations of two thirds of the state."""

import copy
import os

import lightning
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchrrkf as rk
from torchrrkf.training import FilterLearner, RecordedData

series, steps, epochs = (2, 100, 3) if os.environ.get("EXAMPLE_SIZE") == "small" else (6, 400, 8)
size, leads = 24, 20
sensors = rk.Select([k for k in range(size) if k % 3])
prior = rk.Gaussian(torch.zeros(size), 25.0)
world = rk.System(rk.models.Lorenz96(size), sensors, 0.01, 1.0, prior)
observations = rk.simulate(
    world, steps, experiments=series, spin_up=100
).observations  # and no states


class Dynamics(nn.Module):
    """The same small network at every point gives the rate of change from five neighbours."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(5, 16), nn.Linear(8, 1, bias=False)
        nn.init.zeros_(self.last.weight)  # It starts by forecasting no change.

    def change(self, state):
        around = torch.stack([state.roll(shift, -1) for shift in range(-2, 3)], -1)
        one, other = self.first(around / 5).chunk(2, -1)
        return self.last(one * other).squeeze(-1)

    def forward(self, state):  # by the midpoint rule
        return state + self.change(state + self.change(state) / 2)


torch.manual_seed(0)
network = Dynamics()
filt = rk.filters.EnKF(rk.System(network, sensors, rk.Learned(2.0), 1.0, prior), members=60)
untrained = copy.deepcopy(filt)
learner = FilterLearner(filt, loss="likelihood", learning_rate=0.04)
quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
trainer = lightning.Trainer(max_epochs=epochs, gradient_clip_val=1.0, limit_val_batches=0, **quiet)
trainer.fit(learner, RecordedData(observations, window=4, burn_in=8))

# New truths. Each model filters their observations, and forecasts from its own analyses.
test = rk.simulate(world, steps, experiments=series, spin_up=100, seed=1)
filters = {"untrained": untrained, "learned": filt, "true": rk.filters.EnKF(world, members=60)}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
truth, errors = test.states[:, 20:], {}
for name, each in filters.items():
    with torch.no_grad():
        runs = [each(test.observations).mean[:, 20:]]
        for _ in range(leads):
            runs.append(each.system.dynamics(runs[-1][:, :-1]))
    errors[name] = [(run - truth[:, k:]).square().mean().sqrt() for k, run in enumerate(runs)]
    print(f"RMSE, {name} model: {errors[name][0]:.2f}; 10 steps ahead: {errors[name][10]:.2f}")
    left.plot(runs[0][0, :80, 0])
    right.plot(errors[name], label=f"{name} model")
error, free_error = errors["learned"][0], truth.std()
print(f"RMSE of the long-term mean: {free_error:.2f}")

left.plot(truth[0, :80, 0], "k--", label="truth")
right.axhline(free_error, color="gray", linestyle=":", label="long-term mean")
left.set(title="The analysis at a point without a sensor", xlabel="step")
right.set(title="RMSE of forecasts", xlabel="steps ahead", xticks=range(0, 21, 5), ylim=(0, None))
figure.legend(loc="outside lower center", ncols=5, frameon=False)
figure.savefig("neural_dynamics.png")
