"""How much more a short history errs in the time after it than on its own held-out records.

Those lie beside the records that were fitted, and resemble them if the field changes slowly.
"""

import numpy as np

from torchrrkf.assimilation.from_history.climatology import fit_cycle, folds, harmonics
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.warnings import NumericalWarning, warn

_MEMORIES = 2.0 ** np.arange(-8, 1.5, 0.5)  # in spans of the history
_SAMPLE_RECORDS, _SAMPLE_PLACES = 200, 500
_LARGE_GROWTH = 1.15
_FEW_RECORDS = 20


def error_growth(history: History, periods: np.ndarray) -> float:
    """The climatology's squared error over as long again after the history, to that held out.

    The anomalies are taken for red noise. Its memory is the one that would leave as much of the
    held-out error in the folds' means as is found there.
    """
    expected, growth = _red_noise(history.steps, periods)
    share = _lasting_share(history, periods)
    return max(1.0, float(np.interp(share, np.maximum.accumulate(expected), growth)))


def notice_short(history: History, growth: float, widened: bool) -> None:
    """Warn if the history is too short to measure errors on."""
    cause, effect = "is very short", "are probably too small"
    if growth > _LARGE_GROWTH:
        cause = "is short beside the time that the field takes to change"
        if widened:
            effect = f"were widened {growth:.1f} times for that, and may still be too small"
    elif len(history.steps) >= _FEW_RECORDS:
        return
    warn(
        f"the history, of {len(history.steps):,} steps of {history.clock}, {cause}. The standard "
        f"deviations {effect}. Give a longer history, or check them with --withhold.",
        NumericalWarning,
    )


def _lasting_share(history: History, periods: np.ndarray) -> float:
    """The part of the climatology's squared held-out error that lies in each fold's mean."""
    values = history.values[:, :: 1 + len(history.live) // _SAMPLE_PLACES]
    design, lasting, total = harmonics(history.steps, periods), 0.0, 0.0
    for out in folds(len(values)):
        if np.isfinite(values[~out]).any():
            error = values[out] - design[out] @ fit_cycle(design[~out], values[~out])
            lasting += (np.nansum(error, 0) ** 2 / np.maximum(np.isfinite(error).sum(0), 1)).sum()
            total += np.nansum(error**2)
    return lasting / total if total else 0.0


def _red_noise(steps: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected `_lasting_share` and `error_growth` at each of the memories."""
    span, kept = np.ptp(steps) + 1, np.random.default_rng(0).permutation(len(steps))
    past = steps[np.sort(kept[:_SAMPLE_RECORDS])]
    times = np.append(past, past + span)
    design, rows = harmonics(times, periods), np.arange(len(past))

    def errors(at: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """As weights on the values at `times`."""
        weights = np.eye(len(times))[at]
        weights[:, fitted] -= design[at] @ np.linalg.pinv(design[fitted], rtol=1e-6)
        return weights

    blocks = [errors(rows[out], rows[~out]) for out in folds(len(past))]
    means = [block.mean(0) * len(block) ** 0.5 for block in blocks]
    parts = (np.vstack(blocks), np.vstack(means), errors(rows + len(past), rows))
    squares = np.array([part.T @ part for part in parts])
    apart = abs(times[:, None] - times) / span
    held, lasting, later = np.transpose(
        [np.tensordot(squares, np.exp(-apart / memory)) for memory in _MEMORIES]
    )
    return lasting / held, later / held
