"""What every inflation provides, the constant one, and what may stand in for one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.steps.belief import Innovations
from torchrrkf.steps.localization.nearby import Nearby
from torchrrkf.steps.share import Share, variance_of
from torchrrkf.systems.modules import distributable, is_pure, linear_kernel, pure
from torchrrkf.systems.settings import POSITIVE, PerState, StateValues, Value


class Update(NamedTuple):
    """One analysis, as an `Inflation` sees it.

    Attributes:
        forecast_mean: `(*batch, n)`.
        forecast_factor: `(*batch, rows, n)`.
        mean: `(*batch, n)`, after the analysis.
        factor: `(*batch, rows, n)`, after the analysis.
        seen: The `innovation` `(*batch, 1, p)` and the observed factor's `rows` `(*batch, rows,
            p)`, in units of the noise and zero where missing; and the mask `present`, or None.
        memory: `(*batch)`: carried from cycle to cycle, starting at 1.
        retained: `(*batch)`: the share of variance that truncation kept, if the inflation sets
            `needs_retained`.
        dropped: Random rows whose expected covariance is what truncation dropped, if it sets
            `needs_dropped`.
        multipliers: `(*batch, n)`: those of the filter's `AdaptiveStateInflation`, if it has one.
        share: In a distributed filter, says which rows of the factors these are. Otherwise None.
    """

    forecast_mean: Tensor
    forecast_factor: Tensor
    mean: Tensor
    factor: Tensor
    seen: Innovations
    memory: Tensor
    retained: Tensor
    dropped: Tensor | None
    multipliers: Tensor | None = None
    share: Share | None = None

    def variances(self) -> tuple[Tensor, Tensor]:
        """Each state's, `(*batch, n)`, before and after the analysis."""
        return variance_of(self.forecast_factor, self.share), variance_of(self.factor, self.share)


class Inflation(nn.Module):
    """Base of inflations, which widen the spread after each analysis.

    A subclass defines `forward(update)`, which maps an `Update` to multipliers of the spread,
    `(*batch, 1)` or `(*batch, n)`. One that remembers something overrides `inflate` instead. The
    filter applies the result only where data arrived.
    """

    needs_retained = False
    needs_dropped = False
    needs_pairs = False  # Whether it pairs each member with its forecast.
    _is_uniform = False  # Whether it is known to give all states one multiplier.
    _shows_memory = True  # Whether a memory, if it keeps one, is recorded as its multiplier.

    def forward(self, update: Update) -> Tensor:
        raise NotImplementedError

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        """The new factor and memory."""
        return update.factor * self(update).unsqueeze(-2), update.memory


class Multipliers(NamedTuple):
    """What an `InflationField` carries in the filter's state."""

    spread: Tensor  # (*batch, n)


class InflationField(Inflation):
    """An inflation with a multiplier for each state, which it carries from cycle to cycle."""

    def forward(self, update: Update) -> Tensor:
        assert update.multipliers is not None
        return update.multipliers

    def adapt(
        self, update: Update, last: Multipliers | None, nearby: Callable[[int], Iterator[Nearby]]
    ) -> Multipliers:
        """The multipliers after this analysis. `nearby` gives each state's sensors."""
        raise NotImplementedError


@pure
@distributable
@linear_kernel
class Constant(Inflation):
    """A number, or a `PerState` (Anderson and Anderson 1999)."""

    def __init__(self, multiplier: Value | PerState) -> None:
        super().__init__()
        self.multiplier = StateValues(multiplier, "inflation", POSITIVE)

    @property
    def _is_uniform(self) -> bool:  # type: ignore[override]
        return not self.multiplier.per_state

    def forward(self, update: Update) -> Tensor:
        return self.multiplier(update.mean)


class _Multiplier(Inflation):
    """Any module that maps an `Update` to multipliers."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, update: Update) -> Tensor:
        return torch.atleast_1d(self.module(update))


class Inflated(NamedTuple):
    factor: Tensor
    memory: Tensor
    multipliers: Tensor | None  # (..., 1) or (..., n): of the spread
    shows_memory: bool = False


def inflate(
    inflation: Inflation, update: Update, centred: Callable[[Tensor], Tensor], measured: bool
) -> Inflated:
    """`inflation.inflate`, on copies where a user's code could write into its argument.

    The factor that such code returns is `centred`, so that the members keep their mean. The
    multipliers are sure to be there only if they are to be `measured`.
    """
    if isinstance(inflation, _Chain):
        return inflation.in_turn(update, centred, measured)
    lent = update if is_pure(inflation) else Update(*[_copied(part) for part in update])
    if type(inflation).inflate is Inflation.inflate:
        multipliers = inflation(lent)
        return Inflated(update.factor * multipliers.unsqueeze(-2), update.memory, multipliers)
    factor, memory = inflation.inflate(lent)
    shows_memory = inflation._shows_memory and memory is not lent.memory
    if lent is not update:
        factor, memory = centred(factor.clone()), memory.clone()
    if not measured:
        return Inflated(factor, memory, None)
    before, after = (variance_of(rows, update.share) for rows in (update.factor, factor))
    if inflation._is_uniform:
        before, after = before.sum(-1, keepdim=True), after.sum(-1, keepdim=True)
    return Inflated(factor, memory, spread_ratio(after, before), shows_memory)


def spread_ratio(variance: Tensor, before: Tensor) -> Tensor:
    """By how much a spread has grown; 1 where there was none."""
    return linalg.sqrt_or_zero(linalg.divide_or_zero(variance, before)).where(before > 0, 1)


def _copied(part: Any) -> Any:
    if isinstance(part, Innovations):
        return Innovations(*[_copied(each) for each in part])
    return part.clone() if isinstance(part, Tensor) else part


@pure
@distributable
class _Chain(Inflation):
    def __init__(self, parts: list[Inflation]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        self.needs_retained = any(part.needs_retained for part in parts)
        self.needs_dropped = any(part.needs_dropped for part in parts)

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        return self.in_turn(update, lambda factor: factor, False)[:2]

    @property
    def _is_uniform(self) -> bool:  # type: ignore[override]
        return all(part._is_uniform for part in self.parts)

    def in_turn(
        self, update: Update, centred: Callable[[Tensor], Tensor], measured: bool
    ) -> Inflated:
        product = None
        for part in self.parts:
            factor, memory, own, _ = inflate(part, update, centred, measured)  # type: ignore[arg-type]
            update = update._replace(factor=factor, memory=memory)
            if measured and own is not None:
                product = own if product is None else product * own
        return Inflated(update.factor, update.memory, product)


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
