"""What a run keeps and returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from torchrrkf.engine.state import FilterState
from torchrrkf.steps.belief import members_of
from torchrrkf.steps.share import Share
from torchrrkf.steps.weights import Weights
from torchrrkf.systems.time_varying import stack_steps


@dataclass(frozen=True)
class Snapshot:
    """The end of one cycle, as a function in `record` gets it. Failed experiments read NaN.

    Attributes:
        index: The step within this call.
        step: The absolute step.
        mean: `(*batch, n)`.
        variance: `(*batch, n)`.
        factor: `(*batch, rows, n)`; the covariance is `factor.mT @ factor`.
        members: `(*batch, N, n)`, of an ensemble filter.
        weights: `(*batch, N)`: theirs, which sum to 1. Only a particle filter's are unequal.
        effective_size: `(*batch)`: one over the sum of the squared weights.
        log_likelihood: `(*batch)`, of this step's data.
        inflation: The multiplier of the spread that was applied: `(*batch)`, or `(*batch, n)` if it
            differs by state. An adaptive inflation alone shows what it remembers, also in a gap.
        failed_at: `(*batch)`: the absolute step of a failure, or −1.
        forecast_mean: `(*batch, n)`, before the analysis.
        innovation: `(*batch, p)`: the data less its forecast; NaN where it is missing.
        innovation_variance: `(*batch, p)`: what the filter expected of that.
        retained_variance: `(*batch)`: the share of variance that truncation kept.
        lost_members: `(*batch)`: how many members `replace_lost` replaced in this step.
        rejected: `(*batch, p)`: true for the observations that the `gate` left out.
    """

    index: int
    step: int
    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    inflation: Tensor
    failed_at: Tensor
    forecast_mean: Tensor | None
    innovation: Tensor | None
    innovation_variance: Tensor | None
    retained_variance: Tensor | None
    _factor: Tensor
    _ensemble: bool
    _lost: Tensor | None = None
    _tidy: Callable[[Tensor], Tensor] | None = None
    _weights: Weights | None = None
    _rejected: Tensor | None = None
    _share: Share | None = None

    def _all_rows(self) -> Tensor:
        return self._share.gathered(self._factor) if self._share else self._factor

    @property
    def factor(self) -> Tensor:
        return self._all_rows().where(self.failed_at[..., None, None] < 0, torch.nan)

    @property
    def members(self) -> Tensor:
        if not self._ensemble:
            raise ValueError("only an ensemble filter has members; record 'factor' instead")
        members = (self._weights.members if self._weights else members_of)(
            self.mean, self._all_rows()
        )
        return members if self._tidy is None else self._tidy(members)

    @property
    def weights(self) -> Tensor:
        if not self._ensemble:
            raise ValueError("only an ensemble filter has weights")
        count = self._share.total if self._share else self._factor.shape[-2]
        shares = self._weights.shares if self._weights else self.mean.new_full((count,), 1 / count)
        return shares.where(self.failed_at.unsqueeze(-1) < 0, torch.nan)

    @property
    def effective_size(self) -> Tensor:
        return 1 / self.weights.square().sum(-1)

    @property
    def lost_members(self) -> Tensor:
        return torch.zeros_like(self.failed_at) if self._lost is None else self._lost

    @property
    def rejected(self) -> Tensor:
        if self._rejected is None:
            raise ValueError("only a filter with a gate rejects observations; give it gate=")
        return self._rejected


Score: TypeAlias = Callable[[Snapshot], Tensor]
Record: TypeAlias = Mapping[str, Score | None] | Iterable[str | Score] | str | None

_OF_MEMBERS = ("members", "weights", "effective_size")
_COUNTED = ("lost_members", "rejected")
_PLAIN = ("mean", "variance", "factor", *_OF_MEMBERS, "log_likelihood", *_COUNTED)
_DETAILED = ("forecast_mean", "innovation", "innovation_variance", "retained_variance", "inflation")


def scores_of(record: Record) -> tuple[dict[str, Score], bool]:
    """What to keep by name, and whether any of it needs the cycle's details."""
    if record is None or isinstance(record, str):
        record = ("mean", "variance") if record is None else (record,)
    wanted: dict[str, Score | None] = {}
    if isinstance(record, Mapping):
        wanted.update(record)
    else:
        for item in record:
            name, score = (item, None) if isinstance(item, str) else (item.__name__, item)
            if wanted.setdefault(name, score) is not score:
                raise ValueError(f"two records are named {name!r}; name them in a dictionary")
    for name, score in wanted.items():
        if score is None and name not in _PLAIN + _DETAILED:
            raise ValueError(f"cannot record {name!r}; there are {', '.join(_PLAIN + _DETAILED)}")
    detailed = any(score is not None or name in _DETAILED for name, score in wanted.items())
    scores = {
        name: _on_copies(score) if score else attrgetter(name) for name, score in wanted.items()
    }
    return scores, detailed


def needs_factor(scores: dict[str, Score], detailed: bool) -> bool:
    """Whether the result of `scores_of` may read more of a factor than its variances."""
    return detailed or not {"mean", "variance", "log_likelihood"} >= set(scores)


def _on_copies(score: Score) -> Score:
    """A user's function may write into its snapshot, or return one work array each time."""

    def guarded(snapshot: Snapshot) -> Tensor:
        fields = vars(snapshot).items()
        copies = {k: v.clone() for k, v in fields if isinstance(v, Tensor) and k != "_factor"}
        value = score(replace(snapshot, **copies))  # type: ignore[arg-type]
        return value.clone() if isinstance(value, Tensor) else value

    return guarded


class Recorder:
    """Collects each score over the steps, with time after the batch axes."""

    def __init__(self, scores: dict[str, Score], batch: tuple[int, ...]) -> None:
        self.scores, self.batch = scores, batch
        self.values: dict[str, list[Tensor]] = {name: [] for name in scores}

    def add(self, snapshot: Snapshot) -> None:
        for name, score in self.scores.items():
            value = score(snapshot)
            if not isinstance(value, Tensor) or value.shape[: len(self.batch)] != self.batch:
                raise ValueError(f"record {name!r} must be a tensor with batch axes {self.batch}")
            self.values[name].append(value)

    def stacked(self) -> dict[str, Tensor]:
        return {
            name: stack_steps(values, values[0].ndim - len(self.batch))
            for name, values in self.values.items()
        }


@dataclass(frozen=True)
class Estimate:
    """What a filter returns.

    Attributes:
        mean: `(*batch, T, n)`, unless `record` left it out.
        variance: Likewise.
        records: All that `record` asked for, by name, each `(*batch, T, ...)`. Each is an attribute
            too.
        log_likelihood: `(*batch)`, of this call's data.
        failed: `(*batch)`: whether each experiment blew up. It reads NaN from `failed_at` on.
        lost_members: `(*batch)`: how many members `replace_lost` replaced in this call.
        rejected_readings: `(*batch)`: how many observations the `gate` left out in this call.
        state: The `FilterState` at the end, with its gradient.
    """

    records: dict[str, Tensor]
    log_likelihood: Tensor
    state: FilterState
    lost_members: Tensor | None = None
    rejected_readings: Tensor | None = None

    @property
    def failed(self) -> Tensor:
        return self.state.failed

    @property
    def failed_at(self) -> Tensor:
        """The absolute step at which each experiment blew up, or -1."""
        return self.state.failed_at

    def __getattr__(self, name: str) -> Tensor:
        records = self.__dict__.get("records", {})
        if name not in records:
            raise AttributeError(f"{name!r} was not recorded; pass record=[{name!r}, ...]")
        return records[name]

    if TYPE_CHECKING:

        @property
        def mean(self) -> Tensor: ...

        @property
        def variance(self) -> Tensor: ...
