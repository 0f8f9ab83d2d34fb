"""The residual as a field that is correlated in space, and what nearby observations show of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_SITES_PER_TILE = 12
_NEIGHBOURS = 64
_POWER = 1.25


def taper(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Weights between two sets of points, which are in units of the width.

    A powered exponential is a covariance in any number of dimensions. Being rough at zero, it adds
    the fine structure that a short history lacks, which Gaussian tapers do not.
    """
    return np.exp(-(cdist(points, others) ** _POWER))


class LocalRegression(NamedTuple):
    """The residual at `places` is `weights` times that of the sites `near`, but for `left`."""

    places: np.ndarray
    near: np.ndarray
    weights: np.ndarray
    left: np.ndarray


@dataclass(frozen=True)
class Remainder:
    """The tapered covariance of `series` at `points`, less that of the factor `carried`.

    Each array has a row for each place. `own` is the variance that a place shares with no other.
    """

    series: np.ndarray
    points: np.ndarray
    carried: np.ndarray
    own: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self._variance(slice(None))

    def tiles(self, observed: np.ndarray, noise: np.ndarray) -> list[LocalRegression]:
        """Krige every place from the `observed` ones around it, with error variances `noise`."""
        if len(observed) <= 2 * _NEIGHBOURS:
            return [self._tile(np.arange(len(self.own)), np.arange(len(observed)), observed, noise)]
        tree = KDTree(self.points[observed], leafsize=_SITES_PER_TILE)
        # In the tree's order neighbours stand together, so tiles are small where sites are dense.
        centres = tree.data[tree.indices[_SITES_PER_TILE // 2 :: _SITES_PER_TILE]]
        owner = KDTree(centres).query(self.points)[1]
        nearest = tree.query(centres, _NEIGHBOURS)[1]
        members, inside = (_groups(each, len(centres)) for each in (owner, owner[observed]))
        return [
            self._tile(places, np.union1d(around, within), observed, noise)
            for places, around, within in zip(members, nearest, inside, strict=True)
            if len(places)
        ]

    def _tile(
        self, places: np.ndarray, near: np.ndarray, observed: np.ndarray, noise: np.ndarray
    ) -> LocalRegression:
        sites = observed[near]
        both = self._covariance(np.append(sites, places), sites)
        among, across = both[: len(sites)], both[len(sites) :]
        weights = np.linalg.solve(among + np.diag(noise[near]), across.T).T
        left = self._variance(places) - (weights * across).sum(1)
        return LocalRegression(places, near, weights, np.maximum(left, 0))

    def _covariance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        covariance = self.series[rows] @ self.series[columns].T
        covariance *= taper(self.points[rows], self.points[columns])
        covariance -= self.carried[rows] @ self.carried[columns].T
        return covariance + (rows[:, None] == columns) * self.own[columns]

    def _variance(self, rows: np.ndarray | slice) -> np.ndarray:
        whole, carried = (np.square(part[rows]).sum(1) for part in (self.series, self.carried))
        return np.maximum(whole - carried, 0) + self.own[rows]


def _groups(labels: np.ndarray, count: int) -> list[np.ndarray]:
    ends = np.bincount(labels, minlength=count).cumsum()
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
