"""Score an analysis on sites that it was not given."""

import numpy as np

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.evidence import error_variance
from torchrrkf.assimilation.from_history.fields import anomaly_fields
from torchrrkf.assimilation.from_history.filtering import HistoryPass
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.noise import estimate_noise_std
from torchrrkf.assimilation.innovations import NINETY_PERCENT
from torchrrkf.assimilation.screening import draw_sites
from torchrrkf.assimilation.settings import Settings


def pick_sites(observations: Anomalies, fraction: float, seed: int) -> np.ndarray:
    """The places to withhold: whole places, since two sites in one cell give each other away."""
    return draw_sites(observations.place, fraction, seed)


def score_withheld(
    full: HistoryPass, components: Model, sites: np.ndarray, settings: Settings, bounds: ValidRange
) -> dict[str, float]:
    """Repeat the analysis `full` without `sites`, and compare it with what they observed.

    The noise is estimated under the model of the `components`, as that of `full` was.
    """
    model, withheld = full.model, np.isin(full.observations.place, sites)
    given, scored = full.observations[~withheld], full.observations[withheld & full.accepted]
    noise_std = settings.noise_std or estimate_noise_std(
        full.observations[~withheld & ~full.far], components, quiet=True
    )
    filtering = HistoryPass(
        model, given, noise_std, settings.reject, full.steps, full.far[~withheld]
    )
    anomaly, variance = anomaly_fields(filtering, settings.smooth)
    if bounds:
        usual = model.climatology(full.steps)
        anomaly = bounds.clip(anomaly + usual) - usual
    where = (scored.step - full.steps[0], scored.place)
    error = scored.anomaly - anomaly[where]
    expected = variance[where] + error_variance(scored.error, noise_std, model)
    return {
        "withheld_sites": len(sites),
        "withheld_observations": len(scored),
        "withheld_rmse": _mean(error**2) ** 0.5,
        "withheld_climatology_rmse": _mean(scored.anomaly**2) ** 0.5,
        "withheld_coverage": _mean(abs(error) <= NINETY_PERCENT * np.sqrt(expected)),
    }


def _mean(values: np.ndarray) -> float:
    return values.mean() if values.size else np.nan  # all may have been rejected
