"""A model of the leading components and, beside them, of a field with a tapered covariance.

That field is carried at the anchors, which are sites, and regressed on them elsewhere. With what
the anchors leave, this is the full-scale approximation of Sang and Huang (2012), in space and time.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from torchrrkf.assimilation.from_history.model import Model, project
from torchrrkf.assimilation.from_history.remainder import Remainder, taper
from torchrrkf.reduction import linear_inverse_model

_MOST_RECORDS, _RUN = 2000, 100
_LOADINGS = 10
_JITTER = 1e-6  # of the mean variance
_OWN = 0.25  # of the held-out residual, for what no covariance of the history foresees


@dataclass(frozen=True)
class Scales:
    """How a field is split.

    width: of the taper, in units of the RMS distance between places.
    weight: the share of the components' covariance that is left untapered.
    memory: for how many steps the state holds the anchors' values.
    rank: how many components it holds.
    """

    width: float
    weight: float
    memory: int
    rank: int


@dataclass(frozen=True)
class HistoryAnomalies:
    """A history about the climatology of `model`, with gaps filled from its components.

    anomalies: (places, records), at `steps`, and `states` (records, rank).
    filled: (places,), the share of each place's records that were gaps.
    points: (places, dimensions), at an RMS distance of 1.
    """

    model: Model
    steps: np.ndarray
    anomalies: np.ndarray
    states: np.ndarray
    filled: np.ndarray
    points: np.ndarray

    @staticmethod
    def of(
        model: Model,
        steps: np.ndarray,
        values: np.ndarray,
        areas: np.ndarray,
        positions: np.ndarray,
    ) -> "HistoryAnomalies":
        """Of a long history, runs of records from all of it."""
        kept = np.arange(len(steps))
        if len(kept) > _MOST_RECORDS:
            # At even distances they might all fall in one season.
            edges = np.linspace(0, len(kept), _MOST_RECORDS // _RUN + 1).astype(int)
            starts = np.random.default_rng(0).integers(edges[:-1], edges[1:] - _RUN, endpoint=True)
            kept = (starts[:, None] + np.arange(_RUN)).ravel()
        anomalies = values[kept] - model.climatology(steps[kept])
        states, gaps = project(anomalies, model.basis, areas), np.isnan(anomalies)
        anomalies = np.ascontiguousarray(np.where(gaps, states @ model.basis, anomalies).T)
        points = points_of(model, positions)
        return HistoryAnomalies(model, steps[kept], anomalies, states, gaps.mean(0), points)

    def refine(self, scales: Scales, anchors: np.ndarray, other_sites: bool) -> Model:
        """The model with small scales. If there are `other_sites`, its residual is correlated."""
        base, rank = self.model, min(scales.rank, self.model.rank)
        basis, states = base.basis[:rank], self.states[:, :rank]
        transition, noise_factor = base.transition, base.noise_factor
        if rank < base.rank:
            dynamics = linear_inverse_model(states, self.steps)
            transition, noise_factor = dynamics.transition.numpy(), dynamics.noise_factor.numpy()
        series = self.anomalies - (1 - (1 - scales.weight) ** 0.5) * basis.T @ states.T
        series /= len(self.steps) ** 0.5
        points = self.points / scales.width
        weights = taper(points, points[anchors])
        jitter = _JITTER * base.variance.mean()
        carried, small_transition = _anchored(
            series, self.steps, weights, anchors, scales.memory, jitter
        )
        # The state has unit variance, so the noise is what a step takes of that.
        values, vectors = np.linalg.eigh(
            np.eye(len(small_transition)) - small_transition @ small_transition.T
        )
        small_noise = (vectors * np.sqrt(np.maximum(values, 0))).T[-len(anchors) :]
        own = base.residual_variance * (_OWN + (1 - _OWN) * self.filled)
        remainder = Remainder(series, points, carried, own)
        return replace(
            base,
            basis=np.vstack([scales.weight**0.5 * basis, carried.T]),
            residual_variance=remainder.variance,
            transition=block_diag(transition, small_transition),
            noise_factor=block_diag(noise_factor, small_noise),
            remainder=remainder if other_sites else None,
        )


def located(positions: np.ndarray) -> bool:
    """Whether every place has a position, and not all the same one."""
    return bool(np.isfinite(positions).all() and np.ptp(positions, axis=0).any())


def mean_distance(points: np.ndarray) -> float:
    """The RMS distance between two of the points."""
    return float(np.sqrt(2 * points.var(0).sum()))


def points_of(model: Model, positions: np.ndarray) -> np.ndarray:
    """The places at an RMS distance of 1. Without positions, those that vary alike are near."""
    if not located(positions):
        positions = (model.basis[:_LOADINGS] / np.sqrt(model.variance)).T
    return positions / (mean_distance(positions) or 1)


def _anchored(
    series: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    anchors: np.ndarray,
    memory: int,
    jitter: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The basis (places, states) and the transition of the anchors' last values, once whitened.

    These are the Yule-Walker equations. A missing record counts as zero, which keeps the lagged
    covariances those of one process, and so the transition stable.
    """

    def earlier(lag: int) -> np.ndarray:
        index = np.searchsorted(steps, steps - lag)
        return (series[anchors][:, index] * (steps[index] == steps - lag)).T

    across = [series @ earlier(lag) * weights for lag in range(memory)]
    among = [each[anchors] for each in across]
    among.append(series[anchors] @ earlier(memory) * weights[anchors])
    lags = range(memory + 1)
    joint = np.block([[among[j - i] if j >= i else among[i - j].T for j in lags] for i in lags])
    joint += jitter * np.eye(len(joint))
    size = memory * len(anchors)
    # Unlike eigenvectors this root is unique, so a restart file's states keep their meaning.
    root = cholesky(joint[:size, :size], lower=True)

    def whiten(columns: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(solve_triangular(root, columns.T, lower=True).T)

    return whiten(np.hstack(across)), whiten(whiten(joint[:size, -size:]).T).T.copy()
