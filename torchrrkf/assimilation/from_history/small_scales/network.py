"""The sensors, as far as the choice of a model depends on them."""

from dataclasses import dataclass

import numpy as np

from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.evidence import error_variance
from torchrrkf.assimilation.from_history.model import Model

_MOST_SMALL_STATES = 160
_STORED_VALUES = 2.5e7  # steps × states²: 2 GB with the smoother and the restart


@dataclass(frozen=True, eq=False)
class ObservingNetwork:
    """The places that are observed, and how; nothing of what was read there.

    The figures are coarse, so that more observations of the same sensors seldom change the model.

    sites: increasing.
    shares: of the steps at which each observes, to a power of 4.
    noise_variance: that of a typical observation.
    states: the most that the filter may carry, which falls as the steps grow.
    """

    sites: np.ndarray
    shares: np.ndarray
    noise_variance: float
    states: int

    @staticmethod
    def of(observations: Anomalies, model: Model, noise_std: float) -> "ObservingNetwork":
        sites, counts = np.unique(observations.place[~observations.repeats()], return_counts=True)
        steps, unit = int(np.ptp(observations.step)) + 1, model.variance.mean()
        noise = np.median(error_variance(observations.error, noise_std, model))
        return ObservingNetwork(
            sites,
            4.0 ** np.round(np.log2(counts / steps) / 2),
            float(unit * 2 ** np.round(np.log2(noise / unit))),
            min(
                model.rank + _MOST_SMALL_STATES,
                max(model.rank, int((_STORED_VALUES / 2 ** steps.bit_length()) ** 0.5)),
            ),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ObservingNetwork) and all(
            np.array_equal(value, vars(other)[name]) for name, value in vars(self).items()
        )

    def small_states(self, rank: int) -> int:
        """How many states the small scales may have, beside up to `rank` components."""
        return min(_MOST_SMALL_STATES, self.states - min(rank, max(1, self.states // 4)))

    def anchors(self, points: np.ndarray, count: int) -> np.ndarray:
        """All sites, or `count` that lie far apart among `points` and observe often."""
        if len(self.sites) <= count:
            return self.sites
        points, apart = points[self.sites], np.full(len(self.sites), np.inf)
        chosen = [int(self.shares.argmax())]
        while len(chosen) < count:
            apart = np.minimum(apart, np.linalg.norm(points - points[chosen[-1]], axis=1))
            apart[chosen[-1]] = -1
            chosen.append(int((apart * self.shares).argmax()))
        return np.sort(self.sites[chosen])
