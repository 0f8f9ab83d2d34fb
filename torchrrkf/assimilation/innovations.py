"""How the observations differed from their forecasts."""

from dataclasses import dataclass

import numpy as np

NINETY_PERCENT = 1.6448536269514722  # standard deviations


@dataclass(frozen=True)
class InnovationStatistics:
    """Arrays with one entry for each observation.

    index: its step, counted from the analysis' first.
    value: observation minus forecast.
    expected_std: the standard deviation that the filter expected of that.
    used: whether it was assimilated.
    """

    index: np.ndarray
    value: np.ndarray
    expected_std: np.ndarray
    used: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: np.ndarray) -> "InnovationStatistics":
        return InnovationStatistics(*(column[rows] for column in vars(self).values()))

    @property
    def normalized(self) -> np.ndarray:
        """Those that were used, over their expected standard deviation."""
        return self.value[self.used] / self.expected_std[self.used]

    def by_step(self, steps: int) -> dict[str, tuple[np.ndarray, str]]:
        """Statistics of shape (steps,), each with its description."""
        index, used = self.index, self.used
        count = np.bincount(index[used], minlength=steps)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(index[used], values[used], steps) / np.where(count, count, np.nan)

        return {
            "observation_count": (count, "observations used"),
            "rejected_count": (np.bincount(index[~used], minlength=steps), "outliers rejected"),
            "is_forecast": (
                np.arange(steps) > index.max(initial=-1),
                "1 after the last observation",
            ),
            "innovation_mean": (mean(self.value), "mean of observation minus forecast"),
            "innovation_rms": (mean(self.value**2) ** 0.5, "RMS of the innovations"),
            "innovation_spread": (mean(self.expected_std**2) ** 0.5, "their expected RMS"),
        }
