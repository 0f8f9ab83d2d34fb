"""What the loop gathers from the outcomes of its cycles."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.engine.cycle import Carry, Diagnostics, Outcome
from torchrrkf.engine.failures import against
from torchrrkf.engine.precise.exact_sensors import SingularityWatch
from torchrrkf.engine.precise.rounding import RoundingWatch
from torchrrkf.engine.smoothers import Smoother
from torchrrkf.steps.belief import Belief, Exactness


@dataclass
class Tally:
    carry: Carry | None  # None before the prior is taken up
    log_likelihood: Tensor
    lost: Tensor
    rejected: Tensor
    watch: SingularityWatch | None
    smoother: Smoother | None
    rounding: RoundingWatch
    stiff: bool = False  # whether the last cycle needed the careful route

    def add(self, step: Tensor, outcome: Outcome) -> None:
        self.carry = outcome.carry
        self.log_likelihood = self.log_likelihood + outcome.log_likelihood
        if outcome.lost is not None:
            self.lost = self.lost + outcome.lost.where(self.carry.failed_at < 0, 0)
        if outcome.rejected is not None:
            self.rejected = self.rejected + outcome.rejected.sum(-1)
        if outcome.exactness is not None and self.watch is not None:
            self.watch.add(step, outcome.exactness)

    def copy(self) -> Tally:
        """One to go on with, while this one stays as it is."""
        watch, rounding = copy(self.watch), copy(self.rounding)
        return replace(self, watch=watch, smoother=copy(self.smoother), rounding=rounding)


def choose(mask: Tensor, chosen: Outcome, other: Outcome) -> Outcome:
    """`chosen` for the experiments in `mask`, `other` for the rest."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return first.where(against(mask, first), second)

    one, two = chosen.carry, other.carry
    rows = max(one.belief.rows, two.belief.rows)
    factor = pick(
        linalg.pad_rows(one.belief.factor, rows), linalg.pad_rows(two.belief.factor, rows)
    )
    belief = Belief(pick(one.belief.mean, two.belief.mean), factor)
    extras = two.extras | {k: pick(v, two.extras.get(k, v)) for k, v in one.extras.items()}
    diagnostics = exactness = None
    if chosen.diagnostics and other.diagnostics:
        diagnostics = Diagnostics(*map(pick, chosen.diagnostics, other.diagnostics))
    if chosen.exactness and other.exactness:
        exactness = Exactness(*map(pick, chosen.exactness, other.exactness))
    return Outcome(
        Carry(belief, pick(one.memory, two.memory), pick(one.failed_at, two.failed_at), extras),
        pick(chosen.variance, other.variance),
        pick(chosen.log_likelihood, other.log_likelihood),
        torch.maximum(chosen.stiffness, other.stiffness),
        diagnostics,
        lost=None if other.lost is None else other.lost.masked_fill(mask, 0),
        exactness=exactness,
        rejected=None if other.rejected is None else pick(chosen.rejected, other.rejected),  # type: ignore[arg-type]
    )
