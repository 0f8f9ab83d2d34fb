"""The physical bounds of a quantity, and what its attributes say of them."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchrrkf.io.netcdf.packing import valid_range

_NEVER_NEGATIVE = re.compile(
    r"precipitation|rainfall|snowfall|runoff|thickness|amount|content|concentration|fraction"
    r"|mixing_ratio|humidity|speed|salinity|significant_height|optical_depth|albedo|visibility"
    r"|duration|downwelling_shortwave|river_channel"
)
_SIGNED = re.compile(r"anomaly|tendency|change|difference|derivative|log10|shear|upward|net_")
_SHARE = re.compile(r"area_fraction|relative_humidity|albedo")


@dataclass(frozen=True)
class ValidRange:
    """The least and the greatest value; infinite for none."""

    low: float = -np.inf
    high: float = np.inf

    def __bool__(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def __and__(self, other: "ValidRange") -> "ValidRange":
        return ValidRange(max(self.low, other.low), min(self.high, other.high))

    def __str__(self) -> str:
        sides = (f"at least {self.low:g}", f"at most {self.high:g}")
        return " and ".join(np.array(sides)[np.isfinite([self.low, self.high])]) or "none"

    @staticmethod
    def of_name(standard_name: str, units: str) -> "ValidRange":
        """What a CF standard name implies."""
        if _SIGNED.search(standard_name) or not _NEVER_NEGATIVE.search(standard_name):
            return ValidRange()
        whole = 100.0 if units.strip().lower() in ("%", "percent") else 1.0
        return ValidRange(0.0, whole if _SHARE.search(standard_name) else np.inf)

    def unless_passed(self, values: np.ndarray, margin: float | np.ndarray) -> "ValidRange":
        """Without a side that some of `values` pass by more than `margin`."""
        return ValidRange(
            -np.inf if (values < self.low - margin).any() else self.low,
            np.inf if (values > self.high + margin).any() else self.high,
        )

    def clip(self, values: np.ndarray) -> np.ndarray:
        """A Gaussian's mean, clipped, is the median of the clipped Gaussian."""
        return values.clip(self.low, self.high) if self else values

    def attributes(self) -> dict[str, float]:
        """For a result. Not `valid_min`, which would blank the anomalies that a user saves."""
        sides = {"lower_bound": self.low, "upper_bound": self.high}
        return {name: side for name, side in sides.items() if np.isfinite(side)}


def declared_limits(field: xr.DataArray) -> tuple[float, float]:
    """The valid range that `read_grid` found, or that the attributes of an unpacked field give."""
    if {"scale_factor", "add_offset"} & field.encoding.keys():
        return -np.inf, np.inf
    return field.encoding.get("limits") or valid_range(field.variable)
