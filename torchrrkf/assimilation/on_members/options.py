"""The choices that an update takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.systems.settings import as_count


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `update`, which describes them."""

    half_width: float
    vertical_half_width: float | None = None
    noise_std: float | None = None
    inflation: float = 1.0
    reject: float | None = None
    bounds: Mapping[str, Any] = field(default_factory=dict)
    variable: str | None = None
    only: Sequence[str] = ()
    skip: Sequence[str] = ()
    land: float | None = None
    period: Mapping[str, float] = field(default_factory=dict)
    record: int | None = None
    member_axis: str | None = None
    tile_size: int | None = None

    def __post_init__(self) -> None:
        names = ("half_width", "vertical_half_width", "noise_std", "inflation", "reject")
        positive = {name.replace("_", "-"): getattr(self, name) for name in names}
        positive |= {f"period {axis}": length for axis, length in self.period.items()}
        for name, value in positive.items():
            if value is not None and not 0 < value * abs(value) < math.inf:
                raise ValueError(f"--{name} must be positive, not {value}")
        if self.tile_size is not None:
            object.__setattr__(self, "tile_size", as_count(self.tile_size, "--tile-size", 1))
        for name in ("only", "skip"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, [getattr(self, name)])
        object.__setattr__(self, "bounds", {n: _bounds(n, b) for n, b in self.bounds.items()})


def _bounds(name: str, sides: Any) -> ValidRange:
    try:
        low, high = (
            default if str(side).strip().lower() in ("none", "") else float(side)
            for side, default in zip(sides, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(
            f"the bounds of {name!r} must be LOW and a greater HIGH, as in {name}=0,1 or "
            f"{name}=0,none, not {sides!r}"
        )
    return ValidRange(low, high)
