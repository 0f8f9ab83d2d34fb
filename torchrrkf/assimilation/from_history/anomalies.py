"""The observations as the filter takes them: about the climatology, and in order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchrrkf.assimilation.from_history.climatology import harmonics
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.reports import Reports
from torchrrkf.grids.axes import renormalized


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Arrays with one entry for each observation, sorted by step. A restart file stores them.

    `place` counts the live places. `stamp` and `site` identify a reading across files and runs.
    `error` is NaN where the observation has none of its own, and `value`, the reading itself,
    where a restart file lacks it.
    """

    step: np.ndarray
    place: np.ndarray
    stamp: np.ndarray
    site: np.ndarray
    anomaly: np.ndarray
    error: np.ndarray
    value: np.ndarray

    @staticmethod
    def of(reports: Reports, model: Model) -> "Anomalies":
        """Subtract the climatology, interpolated to each site."""
        site, location = reports.site, reports.sites.location
        weights = renormalized(location.weights, location.corners >= 0)
        cycle = (model.cycle[:, location.corners] * weights).sum(-1)
        moment, steps = pd.factorize(reports.step)
        terms = harmonics(steps, model.periods).T
        usual = sum(term[moment] * part[site] for term, part in zip(terms, cycle, strict=True))
        place, anomaly = location.place[site], reports.value - usual
        key = reports.sites.key[site]
        return Anomalies(
            reports.step, place, reports.stamp, key, anomaly, reports.error, reports.value
        )._sorted()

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

    def updated_with(self, later: "Anomalies") -> "Anomalies":
        """All of `later`, and those of these that are from other times or sites."""
        own, new = (pd.MultiIndex.from_arrays([a.stamp, a.site, a.place]) for a in (self, later))
        pairs = zip(vars(self[~own.isin(new)]).values(), vars(later).values(), strict=True)
        return Anomalies(*map(np.concatenate, pairs))._sorted()

    def _sorted(self) -> "Anomalies":
        """So that the order of a file's rows changes nothing, not even round-off."""
        return self[np.lexsort(np.array(list(vars(self).values()), float)[::-1])]
