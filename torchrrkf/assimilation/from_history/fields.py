"""From the filter's states to the field at the history's places."""

import numpy as np

from torchrrkf.assimilation.from_history.evidence import Merged
from torchrrkf.assimilation.from_history.filtering import HistoryPass
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.remainder import LocalRegression


def anomaly_fields(filtering: HistoryPass, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance, (steps, live places), of the field about its climatology."""
    means, factors = filtering.states(smooth)
    anomaly = means @ filtering.model.basis
    variance, residual = np.empty_like(anomaly), Residual(filtering.model)
    for index, factor in enumerate(factors):
        variance[index] = residual.add(anomaly[index], factor, filtering.merged(index))
    return anomaly, variance


class Residual:
    """What one step's observations show of the part of the field that the state does not carry."""

    def __init__(self, model: Model) -> None:
        self.model, self._climatological = model, model.variance
        self._network, self._tiles = b"", list[LocalRegression]()

    def add(self, anomaly: np.ndarray, factor: np.ndarray, seen: Merged) -> np.ndarray:
        """Add it to the state's `anomaly` (..., places), and return the sum's variance (places,).

        `factor` is that of the state's covariance.
        """
        model, misfit = self.model, seen.anomaly - anomaly[..., seen.place]
        spread, left = model.basis.T @ factor.T, model.residual_variance.copy()
        if tiles := self._around(seen):
            at_sites = spread[seen.place]
            for tile in tiles:
                anomaly[..., tile.places] += misfit[..., tile.near] @ tile.weights.T
                spread[tile.places] -= tile.weights @ at_sites[tile.near]
                left[tile.places] = tile.left
        else:
            gain = left[seen.place] / (left[seen.place] + seen.variance)
            anomaly[..., seen.place] += gain * misfit
            spread[seen.place] *= 1 - gain[:, None]
            left[seen.place] *= 1 - gain
        variance = np.einsum("ij,ij->i", spread, spread) + left
        # What is narrowed returns to the climatology's spread far from any site, as in a forecast.
        unknown = np.minimum(variance / self._climatological, 1)
        calibration = model.calibration + max(1 - model.calibration, 0) * unknown
        # At a site, that part of the error which is the observation's own needs no correction.
        read = np.minimum(variance[seen.place] / seen.variance, 1)
        calibration[seen.place] += (1 - calibration[seen.place]) * read
        return calibration * variance

    def _around(self, seen: Merged) -> list[LocalRegression]:
        """The tiles of these sites, which are often those of the step before."""
        if self.model.remainder is None or not len(seen.place):
            return []
        network = seen.place.tobytes() + seen.variance.tobytes()
        if network != self._network:
            self._tiles = self.model.remainder.tiles(seen.place, seen.variance)
            self._network = network
        return self._tiles
