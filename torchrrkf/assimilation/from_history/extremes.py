"""What a history says of the values that are possible: its bounds, and observations far from it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.screening import Sites
from torchrrkf.assimilation.settings import Settings
from torchrrkf.io.names import listed
from torchrrkf.warnings import QualityControlWarning, warn

_SAMPLE_VALUES = 2**20
_LEAST_EXTREME = 4.0  # standard deviations
_FAR_ONCE, _FAR_FOR_LONG = 2.5, 1.25  # times the history's extreme
_UNUSUAL = 3.0  # standard deviations
_CALM = 0.25  # of the RMS anomaly: the noise allowed for where none is known
_WHOLE = 0.8  # of a site's observations


@dataclass(frozen=True)
class Extremes:
    """`below` and `above`: how far the history strays from its climatology, in standard deviations.

    `certain` bounds hold whatever is observed; `likely` ones until an observation passes them.
    """

    below: float
    above: float
    certain: ValidRange
    likely: ValidRange

    @staticmethod
    def of(history: History, model: Model) -> "Extremes":
        some = slice(None, None, 1 + history.values.size // _SAMPLE_VALUES)
        values, usual = history.values[some], model.climatology(history.steps[some])
        present = np.isfinite(values)
        std = np.broadcast_to(np.sqrt(model.variance), values.shape)[present]
        values, usual = values[present], usual[present]
        below, above = np.quantile((values - usual) / std, [1e-4, 1 - 1e-4])
        span = np.array([np.nanmin(history.values), np.nanmax(history.values)])
        slack = 1e-4 * np.ptp(span)  # packing leaves rain at −1e-9

        attrs = history.places.layout.attrs
        certain = ValidRange.of_name(
            str(attrs.get("standard_name", "")), str(attrs.get("units", ""))
        )
        certain = certain.unless_passed(span, slack)
        # Some files declare the range that they happen to have.
        likely = ValidRange(*history.limits).unless_passed(span, slack)
        certain &= ValidRange(0.0) if likely.low == 0 else ValidRange()
        for edge, side in ((0.0, -1), (1.0, 1), (100.0, 1)):
            bound = (ValidRange(edge) if side < 0 else ValidRange(high=edge)).unless_passed(
                span, slack
            )
            # The history piles up there, or never crosses where a Gaussian often would.
            piled, crossing = abs(values - edge) <= slack, ndtr(side * (usual - edge) / std)
            if span[0] >= -slack and piled.sum() >= max(10, 0.05 * len(values)):
                certain &= bound
            elif span[0] >= -slack and crossing.sum() >= max(10, 0.005 * len(values)):
                likely &= bound
        return Extremes(max(-below, _LEAST_EXTREME), max(above, _LEAST_EXTREME), certain, likely)

    def find_far(
        self, observations: Anomalies, model: Model, noise_std: float | None, growth: float
    ) -> np.ndarray:
        """Mark the observations that are no weather: other units, a sentinel, a broken sensor.

        A short history has seen less than its field can do, by its `error_growth`.
        """
        error = np.where(np.isnan(observations.error), noise_std or 0, observations.error)
        size = observations.anomaly / np.sqrt(
            growth**2 * model.variance[observations.place] + error**2
        )
        site = pd.factorize(observations.site)[0]
        # Noise, or another climate, widens even the calmest sites' anomalies.
        by_site = pd.Series(abs(size)).groupby(site)
        spreads = np.minimum(by_site.median() / 0.674, by_site.quantile(0.25) / 0.319)
        size /= max(1.0, np.quantile(spreads, 0.1, method="lower"))
        if noise_std is None:
            # Where the history hardly varies, as under sea ice, mere noise would be far from it.
            most = abs(observations.anomaly) / (_CALM * np.sqrt(model.variance.mean()))
            size = np.where(np.isnan(observations.error), np.clip(size, -most, most), size)
        reach = size / np.where(size < 0, self.below, self.above)

        by_site, by_step = (pd.Series(reach).groupby(key) for key in (site, observations.step))
        running = _running_median(reach, site)
        throughout = (by_site.transform("median").abs() > 1) & (by_site.transform("size") >= 5)
        lasting = ((abs(running) > _FAR_FOR_LONG) | throughout.to_numpy()) & (abs(reach) > 1)
        out = abs(reach) > _FAR_FOR_LONG
        lasting |= out & (np.bincount(site, out) >= np.maximum(3, 0.03 * np.bincount(site)))[site]
        # What lasts at nearly all sites at once is a heat wave.
        least = np.where(
            reach > 0, by_step.transform("quantile", 0.2), -by_step.transform("quantile", 0.8)
        )
        shared = (least > abs(reach) / 3) & (by_step.transform("size").to_numpy() >= 3)
        far = (abs(reach) > _FAR_ONCE) | (lasting & ~shared)
        # A real extreme has neighbours that come close to it.
        others = pd.Series(np.where(far, 0, abs(reach))).groupby([observations.step, reach > 0])
        far &= abs(reach) > 1.5 * others.transform("max").to_numpy()
        far |= _same_fault(far, size, site, observations.value)
        margin = np.sqrt(model.variance.mean()) + 4 * error
        return far | (abs(observations.value - self.certain.clip(observations.value)) > margin)


def _same_fault(
    far: np.ndarray, size: np.ndarray, site: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """The observations that share the fault of their site's `far` ones, though weather hides it."""
    often = np.bincount(site, far) >= np.maximum(3, 0.1 * np.bincount(site))
    least = pd.Series(np.where(far, abs(size), np.inf)).groupby(site).transform("min").to_numpy()
    side = np.sign(np.bincount(site, far * size))[site]
    nearly = often[site] & (side * size > np.maximum(_UNUSUAL, least / 3))
    amid = _running_median((far | nearly).astype(float), site) == 1
    mark = pd.Series(far).groupby([site, value], dropna=False).transform("sum").to_numpy() >= 3
    return nearly | (amid & (least < _FAR_ONCE * _LEAST_EXTREME)) | (mark & np.isfinite(value))


def _running_median(values: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Over seven successive observations of a site."""
    # One series with gaps between the sites: a sensor that moves makes too many groups.
    order, slot = np.argsort(site, kind="stable"), np.empty(len(site), int)
    slot[order] = np.arange(len(site)) + 3 * site[order]
    series = np.full(slot.max() + 1, np.nan)
    series[slot] = values
    return pd.Series(series).rolling(7, 4, center=True).median().to_numpy()[slot]


def name_far_sites(
    observations: Anomalies, far: np.ndarray, sites: Sites, history: History, settings: Settings
) -> str:
    """Warn of the sites with `far` observations, and list them. Raise if one is far as a whole.

    Leaving out a whole site changes the field around it, so that is for the user to choose.
    """
    by_site = pd.Series(far).groupby(observations.site)
    whole = (by_site.transform("mean") >= _WHOLE) & (by_site.transform("sum") >= 3) & far
    if whole.any() and not (settings.keep_far or settings.drop_far):
        raise ValueError(
            "far from the history's climatology as a whole: "
            f"{_listed_sites(observations, whole.to_numpy(), sites, history)}. Such a site is most "
            "likely in other units than the history, or else broken. Correct its values, or give "
            "--drop-far to leave them out, or --keep-far to use them as they are."
        )
    text, kept = _listed_sites(observations, far, sites, history), settings.keep_far
    outcome = "They are used all the same." if kept else "They are left out; --keep-far uses them."
    warn(
        f"far from the history's climatology: {text}. Are these in other units, or a mark of a "
        f"gap (see --missing)? {outcome}",
        QualityControlWarning,
    )
    return text


def _listed_sites(observations: Anomalies, far: np.ndarray, sites: Sites, history: History) -> str:
    names, parts = dict(zip(sites.key.tolist(), sites.name, strict=True)), []
    keys = pd.Series(observations.site[far]).value_counts().index
    for key in keys[:12]:
        own = observations.site == key
        name = names.get(key) or history.places.describe(history.live[observations.place[own][0]])
        offset = np.median(observations.anomaly[own & far])
        parts.append(
            f"{name[:40]!r} ({(own & far).sum():,} of {own.sum():,} observations, by {offset:+.3g})"
        )
    return ", ".join(parts) + f" and {len(keys) - 12:,} more" * (len(keys) > 12)


def notice_offset(observations: Anomalies, model: Model, sites: Sites) -> None:
    """When all sites are far from the history, none can be singled out."""
    offset = np.median(observations.anomaly)
    if abs(offset) > 5 * np.sqrt(model.variance[observations.place].mean()):
        names = listed([name for name in sites.name[np.isin(sites.key, observations.site)] if name])
        warn(
            f"the observations lie {offset:+.3g} from the history's climatology. Are they the "
            "same quantity, in the same units?" + f" Their sites are {names}." * bool(names),
            QualityControlWarning,
        )
