"""An inflation that follows the innovations."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.inflation.base import Inflation, Update
from torchrrkf.systems.modules import distributable, pure
from torchrrkf.systems.settings import POSITIVE, Setting, Value


@pure
@distributable
class AdaptiveInflation(Inflation):
    """Adapts one multiplier until the innovations have their expected size.

    Each cycle its logarithm moves in proportion to the relative excess of the squared innovation
    over its expectation, the statistic of Wang and Bishop (2003). `record=["inflation"]` shows it.

    Args:
        rate: That proportion. About 1 / rate cycles are remembered.
        limit: The largest multiplier. The smallest is 1.
    """

    _is_uniform = True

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
