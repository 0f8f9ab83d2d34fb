"""The statistical model that stands in for a physical one, fitted to the history."""

from dataclasses import dataclass

import numpy as np

from torchrrkf.assimilation.from_history.climatology import (
    choose_periods,
    fit_cycle,
    folds,
    harmonics,
)
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.regression import regress
from torchrrkf.assimilation.from_history.remainder import Remainder
from torchrrkf.reduction import linear_inverse_model, principal_components

_LARGEST_DEFAULT_RANK = 100
_FILLING_ROUNDS = 2
_SAMPLE_RECORDS = 50
_SMALLEST_RESIDUAL = 1e-8  # of the anomalies' mean variance


@dataclass(frozen=True)
class Model:
    """field = climatology + state @ basis + residual, where the state has unit variance.

    periods: of the climatology's harmonics, in steps.
    cycle: (terms, places), their coefficients.
    basis: (rank, places).
    residual_variance: (places,), what the basis missed of held-out history.
    transition, noise_factor: the state's linear inverse model.
    remainder: the residual's covariance, if places share it.
    calibration: multiplies the variance of an estimate at a place without an observation.
    """

    periods: np.ndarray
    cycle: np.ndarray
    basis: np.ndarray
    residual_variance: np.ndarray
    transition: np.ndarray
    noise_factor: np.ndarray
    remainder: Remainder | None = None
    calibration: float = 1.0

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def variance(self) -> np.ndarray:
        """(places,): of the field about its climatology."""
        return np.square(self.basis).sum(0) + self.residual_variance

    def climatology(self, steps: np.ndarray) -> np.ndarray:
        """(steps, places)."""
        return harmonics(steps, self.periods) @ self.cycle


def fit_model(history: History, rank: int | None) -> Model:
    """Fit climatology, principal components weighted by area, and their dynamics."""
    periods = choose_periods(history)
    design = harmonics(history.steps, periods)
    cycle = fit_cycle(design, history.values)
    anomalies = history.values - design @ cycle
    variance = np.nanmean(np.square(anomalies))
    if not variance > 1e-26 * np.nanmean(np.square(history.values)):
        raise ValueError("the history does not vary about its climatology: nothing can be learned")
    areas = history.places.areas()[history.live]
    most = min(len(anomalies) - len(cycle), len(areas))
    if rank is not None and rank > most:
        raise ValueError(
            f"--rank {rank} is more than a history of {len(anomalies)} records and {len(areas)} "
            f"places can give. Use {max(most, 1)} at most, or leave it out to have it estimated."
        )
    rank = rank or _choose_rank(anomalies, areas)
    cycle, basis = fit_field(design, history.values, areas, rank)
    states = project(history.values - design @ cycle, basis, areas)
    try:
        dynamics = linear_inverse_model(states, history.steps)
    except ValueError as error:
        raise ValueError(f"at a step of {history.clock}, {error}. Try a longer --step.") from None
    residual = _held_out_variance(design, history.values, areas, len(basis))
    return Model(
        periods,
        cycle,
        basis,
        np.maximum(residual, _SMALLEST_RESIDUAL * variance),
        dynamics.transition.numpy(),
        dynamics.noise_factor.numpy(),
    )


def _leading_basis(filled: np.ndarray, areas: np.ndarray, rank: int) -> np.ndarray:
    """Up to `rank` components: a history may span fewer."""
    if (filled == filled[0]).all():
        return np.zeros((0, len(areas)))
    rank = min(rank, len(filled) - 1, len(areas))
    try:
        # A sketch keeps the cost linear in both records and places.
        components = principal_components(filled, rank, weights=areas, randomized=True)
    except ValueError:
        components = principal_components(filled, weights=areas)
    return components.basis[:rank].numpy()


def fit_field(
    design: np.ndarray, values: np.ndarray, areas: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cycle and basis, with gaps filled from both by alternating least squares.

    Fitted alone, each place's cycle would take up the weather of the records that it has.
    """
    gaps = np.isnan(values)
    cycle = fit_cycle(design, values)
    anomalies = values - design @ cycle
    basis = _leading_basis(np.where(gaps, 0, anomalies), areas, rank)
    for _ in range(_FILLING_ROUNDS if gaps.any() and len(basis) else 0):
        states = project(anomalies, basis, areas)
        missed = np.nanmean(np.square(anomalies - states @ basis))
        terms = np.hstack([design, states])
        penalty = np.full(terms.shape[1], 0.1 + missed / np.square(basis).mean())
        filled = np.where(gaps, terms @ regress(terms, anomalies, penalty), anomalies)
        correction = np.linalg.pinv(design, rtol=1e-3) @ filled
        cycle = cycle + correction
        anomalies = values - design @ cycle
        basis = _leading_basis(filled - design @ correction, areas, rank)
    return cycle, basis


def project(anomalies: np.ndarray, basis: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """(records, rank): each record's projection on the basis, from the places that it has."""
    if not len(basis):
        return np.zeros((len(anomalies), 0))
    root = np.sqrt(areas)[:, None]
    design, targets = basis.T * root, anomalies.T * root
    # A record with gaps is drawn towards zero by the variance that the basis misses.
    sample = targets[:, :: 1 + len(anomalies) // _SAMPLE_RECORDS]
    weakest = np.full(len(basis), np.square(design[:, -1]).mean())
    missed = np.nanmean(np.square(sample - design @ regress(design, sample, weakest)))
    missed /= 1 - len(basis) / (len(areas) + 1)
    return regress(design, targets, np.full(len(basis), missed)).T


def _held_out_variance(
    design: np.ndarray, values: np.ndarray, areas: np.ndarray, rank: int
) -> np.ndarray:
    """What climatology and basis miss of records that they were not fitted to.

    On the records that they were fitted to it is too small, and intervals would be too narrow.
    """
    squares, counts = np.zeros(len(areas)), np.zeros(len(areas))
    for out in folds(len(values)):
        cycle, basis = fit_field(design[~out], values[~out], areas, rank)
        held = values[out] - design[out] @ cycle
        squares += np.nansum(np.square(held - project(held, basis, areas) @ basis), axis=0)
        # A record with gaps is fitted more closely where it has values, so it counts for less.
        present = np.isfinite(held)
        freedom = (1 - rank / (present.sum(1) + 1)) / (1 - rank / (len(areas) + 1))
        counts += np.clip(freedom, 0.2, 1) @ present
    return squares / counts


def _choose_rank(anomalies: np.ndarray, areas: np.ndarray) -> int:
    """The rank whose probabilistic PCA (Tipping and Bishop 1999) best fits held-out records."""
    filled, size = np.nan_to_num(anomalies), len(areas)
    most = max(1, min(_LARGEST_DEFAULT_RANK, len(filled) // 3, size // 2))
    misfit = np.zeros(most)
    for out in folds(len(filled)):
        basis = _leading_basis(filled[~out], areas, most)
        variances = np.square(basis) @ areas
        seen = np.square(filled[out] * areas @ basis.T).mean(0) / variances
        total = np.square(filled[out]).mean(0) @ areas
        if total == 0 or not len(basis):
            continue
        others = np.maximum(size - np.arange(1, len(basis) + 1), 1)
        rest = np.maximum(total - seen.cumsum(), _SMALLEST_RESIDUAL * total) / others
        misfit[: len(basis)] += (np.log(variances) + seen / variances).cumsum()
        misfit[: len(basis)] += others * (np.log(rest) + 1)
        misfit[len(basis) :] = np.inf
    return int(misfit.argmin()) + 1
