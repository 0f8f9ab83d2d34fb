"""The choices that an analysis takes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of an analysis. Each is the option of `torchrrkf assimilate` of that name.

    With a model's config, `rank`, `step`, `keep_far` and `drop_far` do not apply, and what is here
    said to be estimated, or taken from the history, comes from the config.

    Args:
        rank: How many principal components carry the state, alone. None estimates it from the
            history, and adds the small scales where they help.
        noise_std: The error of an observation that has none of its own, as a standard deviation
            in the field's units; None estimates it.
        smooth: Condition every step on all the observations.
        forecast: Steps to go on past the last observation.
        reject: Reject an observation further than this many standard deviations from its forecast.
        withhold: The fraction of the sites on which a second analysis, without them, is scored.
        seed: Picks those sites.
        step: The time step, such as "1d", "6h" or "1mo"; None takes the history's.
        start: Use no observation before the step of this date, such as "1995-01-31".
        end: Use no observation after the step of this date.
        bounds: The least and the greatest estimate, such as (0, None); (None, None) or "none"
            lifts them. None takes them from the history's attributes and values.
        keep_far: Use observations that are far from the history too, and do not leave them out.
        drop_far: Leave out a site that is far from the history as a whole, which otherwise stops
            the run.
    """

    rank: int | None = None
    noise_std: float | None = None
    smooth: bool = False
    forecast: int = 0
    reject: float | None = None
    withhold: float | None = None
    seed: int = 0
    step: str | None = None
    start: str | None = None
    end: str | None = None
    bounds: Sequence[Any] | None = None
    keep_far: bool = False
    drop_far: bool = False

    def __post_init__(self) -> None:
        if self.keep_far and self.drop_far:
            raise ValueError("give --keep-far or --drop-far, not both")
        for name, least in (("rank", 1), ("forecast", 0), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise ValueError(f"--{name} must be a whole number from {least} up, not {value!r}")
        for name in ("noise_std", "reject"):
            value = getattr(self, name)
            if value is not None and not 0 < value * abs(value) < math.inf:
                raise ValueError(f"--{name.replace('_', '-')} must be positive, not {value}")
        if self.withhold is not None and not 0 < self.withhold < 1:
            raise ValueError(f"--withhold is a fraction between 0 and 1, not {self.withhold}")
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _low_and_high(self.bounds))


def _low_and_high(bounds: Sequence[Any]) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        sides: Sequence[Any] = [None, None] if list(bounds) in (list("none"), ["none"]) else bounds
        low, high = (
            default if str(side).lower() == "none" else float(side)
            for side, default in zip(sides, (-math.inf, math.inf), strict=True)
        )
        if low < high and not isinstance(sides, str):
            return low, high
    raise ValueError(
        f"--bounds takes LOW and a greater HIGH, as in 0 100 or 0 none, not {bounds!r}"
    )
