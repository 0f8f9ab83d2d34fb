"""Analyses of held-out history, from observations like those of the real sensors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from torchrrkf.assimilation.from_history.climatology import folds, harmonics
from torchrrkf.assimilation.from_history.evidence import Merged
from torchrrkf.assimilation.from_history.fields import Residual
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import Model, fit_field, project
from torchrrkf.assimilation.from_history.small_scales.building import (
    HistoryAnomalies,
    Scales,
    located,
)
from torchrrkf.assimilation.from_history.small_scales.network import ObservingNetwork
from torchrrkf.reduction import linear_inverse_model

_MOST_SITES, _MOST_OTHERS = 600, 800
_MOST_TARGETS = 150  # records of each fold
_STEPS = 8  # of each analysis, whose last is scored
_MOST_PRESENT = 0.9  # so that there are gaps to score even if every place is a site


@dataclass(frozen=True)
class Score:
    """The sums of squared `errors` of each record, over `count` values in all.

    `calibration` is the squared error over the variance that was stated, away from observations.
    """

    errors: np.ndarray
    count: int
    calibration: float

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.errors.sum() / self.count))


@dataclass(frozen=True)
class _Fold:
    """The `records` to learn from, and the `truth` (targets, places) where the `observations` end.

    All targets share the sites of each step, and so one covariance.
    """

    records: HistoryAnomalies
    observations: list[Merged]
    truth: np.ndarray

    def analyse(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The errors (targets, places), and their stated variance (places,)."""
        means, covariance = np.zeros((len(self.truth), model.rank)), np.eye(model.rank)
        noise = model.noise_factor.T @ model.noise_factor
        for step, seen in enumerate(self.observations):
            if step:
                means = means @ model.transition.T
                covariance = model.transition @ covariance @ model.transition.T + noise
            if not len(seen.place):
                continue
            std = np.sqrt(seen.variance + model.residual_variance[seen.place])
            basis, values = model.basis[:, seen.place] / std, seen.anomaly / std
            if len(std) > model.rank:
                frame, triangle = np.linalg.qr(basis.T)
                basis, values = triangle.T, values @ frame
            across = basis.T @ covariance
            gain = cho_solve(cho_factor(across @ basis + np.eye(len(across))), across)
            means = means + (values - means @ basis) @ gain
            covariance = covariance - across.T @ gain
            covariance = (covariance + covariance.T) / 2
        variances, vectors = np.linalg.eigh(covariance)
        factor, anomaly = (vectors * np.sqrt(np.maximum(variances, 0))).T, means @ model.basis
        variance = Residual(model).add(anomaly, factor, self.observations[-1])
        return anomaly - self.truth, variance


class CrossValidation:
    """Scores models on a sample of the places, so that its cost does not grow with their number."""

    def __init__(
        self, history: History, model: Model, network: ObservingNetwork, anchors: np.ndarray
    ) -> None:
        self._random = np.random.default_rng(0)
        others = np.setdiff1d(network.sites, anchors)
        some = self._random.permutation(others)[: _MOST_SITES - len(anchors)]
        unseen = np.setdiff1d(np.arange(len(history.live)), network.sites)
        sites = np.append(anchors, some)
        places = np.append(sites, self._random.permutation(unseen)[:_MOST_OTHERS])
        shares = network.shares[np.searchsorted(network.sites, sites)]
        shares[len(anchors) :] *= len(others) / max(len(some), 1)
        self._shares, self._noise = np.minimum(shares, _MOST_PRESENT), network.noise_variance
        self._anchors, self._other_sites = np.arange(len(anchors)), bool(len(others))
        self.folds = list(self._folds(history, model, places))

    def score(self, scales: Scales | None) -> Score:
        """Of the model with these small scales, or with none."""
        errors, count, missed, stated = [], 0, 0.0, 0.0
        for fold in self.folds:
            model = fold.records.model
            if scales:
                model = fold.records.refine(scales, self._anchors, self._other_sites)
            error, variance = fold.analyse(model)
            known, squares = np.isfinite(error), np.square(np.nan_to_num(error))
            errors.append(squares.sum(1))
            count += int(known.sum())
            missed += np.delete(squares.sum(0), fold.observations[-1].place).sum()
            stated += np.delete(known.sum(0) * variance, fold.observations[-1].place).sum()
        return Score(np.concatenate(errors), count, float(missed / stated) if missed else 1.0)

    def _folds(self, history: History, whole: Model, places: np.ndarray) -> Iterator[_Fold]:
        """Those whose other records can bear a model."""
        steps, values = history.steps, history.values[:, places]
        live = history.live[places]
        areas, positions = history.places.areas()[live], history.places.positions()[live]
        if not located(history.places.positions()[history.live]):
            positions[:] = np.nan  # the sample may lack the place without one
        design = harmonics(steps, whole.periods)
        for out in folds(len(steps)):
            given = ~out & np.isfinite(values).any(1)
            if (np.diff(steps[given]) == 1).sum() < 3 or not np.isfinite(values[out]).any():
                continue
            cycle, basis = fit_field(design[given], values[given], areas, whole.rank)
            if not len(basis):
                continue
            anomalies = values - design @ cycle
            states = project(anomalies, basis, areas)
            dynamics = linear_inverse_model(states[given], steps[given])
            model = Model(
                whole.periods,
                cycle,
                basis,
                whole.residual_variance[places],
                dynamics.transition.numpy(),
                dynamics.noise_factor.numpy(),
            )
            targets = np.flatnonzero(out)[:: 1 + (out.sum() - 1) // _MOST_TARGETS]
            filled = np.where(np.isnan(anomalies), states @ basis, anomalies)
            yield _Fold(
                HistoryAnomalies.of(model, steps[given], values[given], areas, positions),
                [self._read(filled, steps, steps[targets] - lag) for lag in range(_STEPS)[::-1]],
                anomalies[targets],
            )

    def _read(self, anomalies: np.ndarray, steps: np.ndarray, wanted: np.ndarray) -> Merged:
        """Noisy observations at the `wanted` steps; the next record stands in for a missing one."""
        present = np.flatnonzero(self._random.random(len(self._shares)) < self._shares)
        values = anomalies[np.ix_(np.searchsorted(steps, wanted), present)]
        values += self._noise**0.5 * self._random.normal(size=values.shape)
        return Merged(present, values, np.full(len(present), self._noise))
