"""The lines of a summary that every analysis has."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrrkf.assimilation.innovations import NINETY_PERCENT, InnovationStatistics
from torchrrkf.observations.quality import SUSPECT


def describe_period(attrs: Mapping[str, Any], steps: int, forecast: int) -> str:
    """The method and the dates in a result's attributes."""
    text = f"{attrs['method']}, {steps:,} steps, "
    text += f"{attrs['time_coverage_start']} to {attrs['time_coverage_end']}"
    return text + f", the last {forecast} forecast" * bool(forecast)


def describe_innovations(innovations: InnovationStatistics, all_gross: bool = False) -> str:
    """Their size, beside the size that the filter expected.

    With `all_gross`, the count of gross ones takes in those that were not used.
    """
    if not innovations.used.any():
        return "none"
    innovation = innovations.value[innovations.used]
    expected = innovations.expected_std[innovations.used]
    size = np.abs(innovation) / expected
    text = (
        f"mean {innovation.mean():.2g}, RMS {np.mean(innovation**2) ** 0.5:.3g} (expected "
        f"{np.mean(expected**2) ** 0.5:.3g}), {np.mean(size <= NINETY_PERCENT):.0%} in the 90% "
        "interval"
    )
    sizes = np.abs(innovations.value) / innovations.expected_std if all_gross else size
    if gross := int((sizes > SUSPECT).sum()):
        text += f"; {gross:,} beyond {SUSPECT:g} standard deviations (see --reject)"
    return text
