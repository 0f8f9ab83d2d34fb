"""Giving back what a truncation or an analysis took."""

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.inflation.base import Inflation, Update
from torchrrkf.systems.modules import distributable, pure
from torchrrkf.systems.settings import FRACTION, Setting, Value


@pure
@distributable
class TraceRestoring(Inflation):
    """An inflation that gives back the total variance that truncation took.

    It multiplies the spread by 1 / √(the share of variance kept), so it has nothing to tune, and
    does nothing at full rank. After Gillijns, Bernstein and De Moor (2006), who follow Anderson and
    Anderson (1999).
    """

    needs_retained = _is_uniform = True

    def forward(self, update: Update) -> Tensor:
        return update.retained.where(update.retained > 0, 1).rsqrt().unsqueeze(-1)


@pure
class RandomPerturbation(Inflation):
    """An inflation that adds random rows, drawn from what truncation dropped.

    Their expected covariance is the dropped one, so directions that were lost can come back. It
    needs a filter that truncates, and a Q of rank up to 2,048. After Gillijns, Bernstein and De
    Moor (2006), who follow Corazza and others (2002).
    """

    needs_dropped = True

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        assert update.dropped is not None
        rows = update.factor.shape[-2]
        return update.factor + linalg.pad_rows(update.dropped, rows), update.memory


@pure
@distributable
class RelaxToPriorSpread(Inflation):
    """RTPS: an inflation that restores part of the spread that each state lost in the analysis.

    The spread becomes (1 − weight) times the analysis's plus weight times the forecast's, so it
    acts most where data is densest. After Whitaker and Hamill (2012).

    Args:
        weight: From 0 to 1: a number, `(*batch)` or `Learned`.
    """

    def __init__(self, weight: Value) -> None:
        super().__init__()
        self.weight = Setting(weight, "weight", domain=FRACTION)

    def forward(self, update: Update) -> Tensor:
        before, after = update.variances()
        ratio = linalg.sqrt_or_zero(linalg.divide_or_zero(before, after))
        return 1 + self.weight(ratio).unsqueeze(-1) * (ratio - 1)


@pure
@distributable
class RelaxToPriorPerturbations(Inflation):
    """RTPP: an inflation that moves each member's anomaly part of the way back to its forecast's.

    It becomes (1 − weight) times the analysis's plus weight times the forecast's, and the mean
    stays. For ensemble filters without `rotate`. After Zhang, Snyder and Sun (2004).

    Args:
        weight: From 0 to 1: a number, `(*batch)` or `Learned`.
    """

    needs_pairs = True

    def __init__(self, weight: Value) -> None:
        super().__init__()
        self.weight = Setting(weight, "weight", domain=FRACTION)

    def inflate(self, update: Update) -> tuple[Tensor, Tensor]:
        weight = self.weight(update.factor)[..., None, None]
        return update.factor + weight * (update.forecast_factor - update.factor), update.memory
