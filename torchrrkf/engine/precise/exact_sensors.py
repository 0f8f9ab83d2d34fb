"""Sensors without noise.

Each gets a noise that is round-off beside the forecast's spread, so that every analysis takes it
as it takes the others. The data then fixes the state, unless the forecast has fixed it already.
"""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.belief import Exactness
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot, Root

_ROUND_OFF = 16  # An exact sensor's noise, in roundings of the forecast's spread.
_MARGIN = 8  # A spread within so many times its floor is none.


def with_floor(
    noise: Root, rows: Tensor, predicted: Tensor, present: Tensor | None, jointly: bool
) -> tuple[Root, Exactness]:
    """A regular noise. `jointly` says that the analysis takes all sensors at once."""
    rows, epsilon, count = rows.detach(), torch.finfo(rows.dtype).eps, rows.shape[-1]
    share, variance = epsilon ** (2 / 3), noise.variance(count).detach()
    if not isinstance(noise, DiagonalRoot):
        rows = linalg.stack_rows(rows, noise.rows(count).detach())
    spread = torch.linalg.vector_norm(rows, dim=-2)
    floor = epsilon * (_ROUND_OFF * spread + predicted.detach().abs())
    floor = floor + share * variance.sqrt()  # Less would be lost in factoring a dense noise.
    usable = floor.where(floor > 0, 1)
    if isinstance(noise, DiagonalRoot):
        exact = variance == 0
        noise = DiagonalRoot(noise.std.where(~exact, usable))
    else:
        exact = torch.ones_like(variance, dtype=torch.bool)
        noise = DenseRoot(linalg.stack_rows(noise.rows(count), torch.diag_embed(usable)))
    exact = (exact if present is None else exact & present) & floor.isfinite()
    dependent = torch.zeros_like(exact[..., 0])
    if jointly:
        directions = (rows / spread.unsqueeze(-2)).where(exact.unsqueeze(-2), 0).nan_to_num(0)
        dependent = linalg.lacks_rank(directions, exact.sum(-1), _MARGIN * share)
    return noise, Exactness(spread.where(exact, torch.inf), floor.where(exact, 0), dependent)


class SingularityWatch:
    """Finds the first step with a singular innovation, and waits for the device only to report."""

    def __init__(self, same_sensors: bool) -> None:
        self.same_sensors = same_sensors
        self.left: Tensor | float = 0.0  # the spread that each sensor's last observation left
        self.first: Tensor | None = None

    def add(self, step: Tensor, exactness: Exactness) -> None:
        spread, floor, dependent = exactness
        singular = (dependent | (spread <= _MARGIN * (floor + self.left)).any(-1)).any()
        first = torch.full_like(step, -1) if self.first is None else self.first
        self.first = step.where(singular & (first < 0), first)
        if self.same_sensors:
            self.left = floor.where(spread.isfinite(), self.left)

    def report(self) -> None:
        if self.first is not None and not self.first.is_meta and (step := int(self.first)) >= 0:
            raise ValueError(
                f"the innovation's covariance is singular at step {step}: observation_noise is "
                "zero for a value that the forecast, or the other exact sensors, already fix. "
                "Give it some noise, add process noise, or raise the rank or the members"
            )
