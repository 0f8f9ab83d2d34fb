"""The observations as the filter takes them: about the climatology, and in order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchrrkf.assimilation.from_history.climatology import harmonics
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.screening import Screened
from torchrrkf.grids.axes import renormalized


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Arrays with one entry for each observation, sorted by step. A restart file stores them.

    `place` counts the live places. `stamp` and `site` identify an observation in every run.
    `error` is NaN where it has none of its own, and `value` where a restart file lacks it.
    """

    step: np.ndarray
    place: np.ndarray
    stamp: np.ndarray
    site: np.ndarray
    anomaly: np.ndarray
    error: np.ndarray
    value: np.ndarray

    @staticmethod
    def of(screened: Screened, model: Model) -> "Anomalies":
        """Subtract the climatology, interpolated to each site. They are not sorted yet."""
        site, location = screened.site, screened.sites.location
        weights = renormalized(location.weights, location.corners >= 0)
        cycle = (model.cycle[:, location.corners] * weights).sum(-1)
        moment, steps = pd.factorize(screened.step)
        terms = harmonics(steps, model.periods).T
        usual = sum(term[moment] * part[site] for term, part in zip(terms, cycle, strict=True))
        place, anomaly = location.place[site], screened.value - usual
        key = screened.sites.key[site]
        return Anomalies(
            screened.step, place, screened.stamp, key, anomaly, screened.error, screened.value
        )

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: np.ndarray | slice) -> "Anomalies":
        return Anomalies(*(column[rows] for column in vars(self).values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Anomalies) and all(
            np.array_equal(column, vars(other)[name], equal_nan=True)
            for name, column in vars(self).items()
            if name != "value"
        )

    def repeats(self) -> np.ndarray:
        """Whether each has the step and place of the one before it."""
        return np.append(False, (np.diff(self.step) == 0) & (np.diff(self.place) == 0))[: len(self)]

    def in_order(self, earlier: "Anomalies | None") -> tuple["Anomalies", np.ndarray]:
        """With the `earlier` ones from other times or sites; and each one's number among these.

        They are sorted, so that the order of a file's rows changes nothing, not even round-off.
        An earlier one has a negative number.
        """
        joined = self
        if earlier is not None:
            old, new = (
                pd.MultiIndex.from_arrays([a.stamp, a.site, a.place]) for a in (earlier, self)
            )
            pairs = zip(vars(earlier[~old.isin(new)]).values(), vars(self).values(), strict=True)
            joined = Anomalies(*map(np.concatenate, pairs))
        order = np.lexsort(np.array(list(vars(joined).values()), float)[::-1])
        return joined[order], order - (len(joined) - len(self))
