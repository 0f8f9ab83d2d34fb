"""Widening the factor after an analysis."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.steps.belief import Observed
from torchrrkf.systems.settings import FRACTION, POSITIVE, PerState, Setting, StateValues, Value


class Update(NamedTuple):
    """What an inflation may look at. Factors are (*batch, rows, n)."""

    forecast_mean: Tensor
    forecast_factor: Tensor
    mean: Tensor
    factor: Tensor
    seen: Observed
    memory: Tensor  # (*batch): carried from cycle to cycle, starting at 1
    retained: Tensor  # (*batch): the share of variance that truncation kept, if `needs_retained`
    dropped: Tensor | None  # random rows whose expected covariance is what truncation dropped


class Inflation(nn.Module):
    """Base of inflations. `forward(update)` gives multipliers (*batch, 1) or (*batch, n)."""

    needs_retained = False
    needs_dropped = False

    def forward(self, update: Update) -> Tensor:
        raise NotImplementedError

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        """The new factor and memory."""
        return update.factor * self(update).unsqueeze(-2), update.memory


class Constant(Inflation):
    """A number, or a `PerState`."""

    def __init__(self, multiplier: Value | PerState) -> None:
        super().__init__()
        self.multiplier = StateValues(multiplier, "inflation", POSITIVE)

    def forward(self, update: Update) -> Tensor:
        return self.multiplier(update.mean)


class TraceRestoring(Inflation):
    """Gives back the total variance that truncation took (Gillijns and others 2006)."""

    needs_retained = True

    def forward(self, update: Update) -> Tensor:
        return update.retained.where(update.retained > 0, 1).rsqrt().unsqueeze(-1)


class RandomPerturbation(Inflation):
    """Adds random rows drawn from what truncation dropped (Gillijns and others 2006)."""

    needs_dropped = True

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        assert update.dropped is not None
        rows = update.factor.shape[-2]
        return update.factor + linalg.pad_rows(update.dropped, rows), update.memory


class RelaxToPriorSpread(Inflation):
    """Restores the fraction `weight` of the spread that each state lost in the analysis.

    After Whitaker and Hamill (2012).
    """

    def __init__(self, weight: Value) -> None:
        super().__init__()
        self.weight = Setting(weight, "weight", domain=FRACTION)

    def forward(self, update: Update) -> Tensor:
        before, after = (f.square().sum(-2) for f in (update.forecast_factor, update.factor))
        ratio = linalg.sqrt_or_zero(linalg.divide_or_zero(before, after))
        return 1 + self.weight(ratio).unsqueeze(-1) * (ratio - 1)


class AdaptiveInflation(Inflation):
    """Steers a multiplier, from 1 up to `limit`, until the innovations have their expected size.

    Each cycle its logarithm moves by `rate` times the relative excess of the squared innovation
    over its expectation, the statistic of Wang and Bishop (2003).
    """

    def __init__(self, rate: Value = 0.02, limit: Value = 1.5) -> None:
        super().__init__()
        self.rate = Setting(rate, "rate", domain=POSITIVE)
        self.limit = Setting(limit, "limit", domain=POSITIVE)

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        seen = update.seen
        count = seen.rows.shape[-1] if seen.present is None else seen.present.sum(-1)
        expected = count + seen.rows.square().sum((-2, -1))
        excess = linalg.divide_or_zero(seen.innovation.square().sum((-2, -1)), expected) - 1
        memory = update.memory * (self.rate(excess) * excess).clamp(max=1).exp()
        memory = torch.minimum(memory.clamp(min=1), self.limit(excess))
        return update.factor * memory[..., None, None], memory


class _Multiplier(Inflation):
    """Any module that maps an `Update` to multipliers."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, update: Update) -> Tensor:
        return torch.atleast_1d(self.module(update))


class _Chain(Inflation):
    def __init__(self, parts: list[Inflation]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        self.needs_retained = any(part.needs_retained for part in parts)
        self.needs_dropped = any(part.needs_dropped for part in parts)

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        for part in self.parts:
            factor, memory = part.inflate(update)  # type: ignore[operator]
            update = update._replace(factor=factor, memory=memory)
        return update.factor, update.memory


InflationLike: TypeAlias = Value | nn.Module | Sequence[Value | nn.Module] | None


def as_inflation(value: InflationLike) -> Inflation | None:
    """A list that holds a module applies each entry in turn; a list of numbers is a sweep."""
    if value is None or isinstance(value, Inflation):
        return value
    if isinstance(value, list | tuple) and any(isinstance(part, nn.Module) for part in value):
        return _Chain([part for part in map(as_inflation, value) if part is not None])
    if isinstance(value, nn.Module) and not isinstance(value, PerState):
        return _Multiplier(value)
    return Constant(value)
