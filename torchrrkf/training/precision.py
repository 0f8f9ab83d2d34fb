"""What a trainer's `precision` means for a filter."""

import torch

from torchrrkf.systems.modules import is_network
from torchrrkf.systems.system import System
from torchrrkf.warnings import SetupWarning, warn


def check_precision(precision: str, system: System) -> None:
    """Refuses one that would round the data, and warns of one that has no effect."""
    if precision in ("bf16-true", "16-true"):
        raise ValueError(
            f"precision={precision!r} would round the observations too. Use 'bf16-mixed', or call "
            ".bfloat16() on the network alone"
        )
    models = (system.dynamics, system.observation, system.process_noise)
    lowers = system.prior.mean.dtype == torch.float32 and any(map(is_network, models))
    if precision.endswith("-mixed") and not lowers:
        warn(
            f"precision={precision!r} changes nothing here: it is for a network among the models "
            "of a float32 system. The filter's own algebra keeps full precision",
            SetupWarning,
        )
