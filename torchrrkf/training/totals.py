"""Each experiment's mean scores, over the windows and minibatches of all processes."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrrkf.engine.state import FilterState
from torchrrkf.systems.settings import as_tensor
from torchrrkf.training.windows import Window
from torchrrkf.warnings import SetupWarning, warn

Means = dict[str, Tensor]


def observed(window: Window) -> Tensor:
    """Which of the scored cycles (experiments, T) have an observation."""
    scored = as_tensor(window.observations, "observations")[..., window.burn_in :, :]
    return (~scored.isnan()).any(-1).expand(*window.experiment_ids.shape, -1)


def padding(window: Window) -> Tensor:
    """The cycles (experiments, T) after the window's last observation and last true state."""
    known = observed(window)
    if window.states is not None:
        known = known | window.states.isfinite().any(-1).to(known.device)
    return known.flip(-1).cumsum(-1).flip(-1) == 0


@dataclass
class _Minibatch:
    ids: Tensor
    failed: Tensor
    # Sums and counts (2, experiments) by name. What is `pending` is padding, unless data follows.
    counted: Means = field(default_factory=dict)
    pending: Means = field(default_factory=dict)


class Totals:
    """Adds up one process's scores, on the CPU, since not every device has float64."""

    def __init__(self) -> None:
        self._minibatches: list[_Minibatch] = []
        self.state: FilterState | None = None  # after the latest window

    def state_before(self, window: Window) -> FilterState | None:
        """None where `window` begins a minibatch of experiments."""
        ids = window.experiment_ids.cpu()
        if window.start and self.state is not None:
            if self._minibatches[-1].ids.equal(ids):
                return self.state
            warn(
                f"a window that starts at step {window.start} has other experiments than the one "
                "before it, so they start from the prior. Give all windows of a minibatch in a row",
                SetupWarning,
            )
        self._minibatches.append(_Minibatch(ids, torch.zeros(ids.shape, dtype=torch.bool)))
        return None

    def add(self, window: Window, scores: Means, state: FilterState) -> None:
        """Takes in the next window of the minibatch that began last."""
        own, blank = self._minibatches[-1], padding(window).cpu()
        self.state, own.failed, goes_on = state, state.failed.cpu(), ~blank[..., 0]
        table = torch.stack(list(scores.values())).cpu().double()
        for name, score in zip(scores, table, strict=True):
            earlier = own.pending.get(name, score.new_zeros(()))
            counted = own.counted.get(name, 0) + earlier.where(goes_on, 0)
            own.counted[name] = counted + _total(score, ~blank)
            own.pending[name] = earlier.where(~goes_on, 0) + _total(score, blank)

    def means(self) -> list[Means]:
        """For each minibatch: its scores, which experiments `failed`, and their `ids`."""
        return [
            {k: (s / n).masked_fill(own.failed, torch.nan) for k, (s, n) in own.counted.items()}
            | {"failed": own.failed, "ids": own.ids}
            for own in self._minibatches
        ]


def _total(score: Tensor, cycles: Tensor) -> Tensor:
    score = score.where(cycles, torch.nan)
    return torch.stack([score.nansum(-1), (~score.isnan()).sum(-1)])


def joined(processes: list[list[Means]]) -> Means:
    """The scores (experiments,) of all. One that a minibatch lacks, as without a truth, is NaN.

    Lightning's sampler evens out the processes by repeating minibatches, which count once here.
    """
    first_seen: dict[str, int] = {}
    kept = []
    for rank, minibatches in enumerate(processes):
        for means in minibatches:
            content = repr([values.tolist() for values in means.values()])
            if first_seen.setdefault(content, rank) == rank:
                kept.append(means)
    names = dict.fromkeys(name for means in kept for name in means if name != "ids")
    return {
        name: torch.cat([means.get(name, means["loss"] * torch.nan) for means in kept])
        for name in names
    }


def summary_of(means: Means) -> dict[str, float]:
    """The mean of each score over the experiments, their failures, and standard errors."""
    summary = {name: means[name].nanmean().item() for name in means if name != "failed"}
    summary["failures"] = float(means["failed"].sum())
    for name in sorted({"loss", "rmse"} & means.keys()):
        if len(values := means[name][~means[name].isnan()]) > 1:
            summary[f"{name}_standard_error"] = values.std().item() / math.sqrt(len(values))
    return summary
