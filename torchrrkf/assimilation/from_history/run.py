"""From observations and a history to an analysis."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.assimilation.analysis import Analysis
from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.clock import MOST_STEPS
from torchrrkf.assimilation.dataset import to_dataset
from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.checkpoint import Earlier, HistoryRestart
from torchrrkf.assimilation.from_history.drift import error_growth, notice_short
from torchrrkf.assimilation.from_history.evidence import error_variance
from torchrrkf.assimilation.from_history.extremes import Extremes, name_far_sites, notice_offset
from torchrrkf.assimilation.from_history.fields import anomaly_fields
from torchrrkf.assimilation.from_history.filtering import HistoryPass
from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import Model, fit_model
from torchrrkf.assimilation.from_history.noise import estimate_noise_std
from torchrrkf.assimilation.from_history.screening import screen
from torchrrkf.assimilation.from_history.small_scales.choice import Choice, choose
from torchrrkf.assimilation.from_history.small_scales.network import ObservingNetwork
from torchrrkf.assimilation.from_history.summary import model_attributes, summarize
from torchrrkf.assimilation.from_history.withholding import pick_sites, score_withheld
from torchrrkf.assimilation.saving import locking_restart
from torchrrkf.assimilation.screening import Period, count_observations
from torchrrkf.assimilation.settings import Settings
from torchrrkf.io.observations.format import ObservationQuery
from torchrrkf.io.observations.reading import Source, observation_table
from torchrrkf.io.sources import query_beside
from torchrrkf.io.tables import TableFormat
from torchrrkf.observations.quality import QualityControl, Status, describe_counts
from torchrrkf.observations.released import as_released
from torchrrkf.runtime.memory import require_memory
from torchrrkf.warnings import QualityControlWarning, warn

_AVERAGED = "duplicates averaged with another of the same place and step"


@locking_restart
def assimilate(
    observations: Source,
    history: pd.DataFrame | xr.DataArray,
    settings: Settings | None = None,
    *,
    stations: pd.DataFrame | None = None,
    restart: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Callable[[int, int], None] | None = None,
    table_format: TableFormat | None = None,
) -> Analysis:
    """Estimate a field from its observations, with a model learned from its history.

    A Kalman filter runs on the history's principal components, whose dynamics are a linear
    inverse model (Penland and Sardeshmukh 1995). Unless a rank is given, it also carries the small
    scales, by a tapered covariance, if they improve analyses of held-out history.

    Args:
        observations: One file or several, or what `read_table` or `read_grid` returns, in the
            history's units.
        history: Past fields on a grid, or past values at stations, as those two return them.
        settings: The rank, the noise, smoothing and the like; by default they are estimated.
        stations: Positions of named stations, as `read_stations` returns them.
        restart: A file to which the work is saved as it goes. It is refused while another run
            uses it.
        resume: Go on from `restart`; `observations` add to the earlier ones.
        progress: Called after each step with the steps done and their total.
        table_format: Settles what a file of observations leaves open, and chooses its rows.

    Returns:
        The estimate and its standard deviation at each step, on the history's coordinates.
    """
    settings = settings or Settings()
    if resume and restart is None:
        raise ValueError("resume needs the restart file to go on from")
    past = History.of(history, stations, settings.step)
    form = table_format or TableFormat()
    period = Period(settings.start, settings.end, int(np.ptp(past.steps)), form.date_order)
    listed = () if stations is None else stations.index
    query = ObservationQuery(form=form)
    query = query_beside(history, past.clock.dating, query, listed)
    screened, quality = screen(observation_table(observations, query), stations, past, period)
    _steps(screened.step, past, settings, settings.rank or 1)  # refuse before the work of a fit
    checkpoint = None if restart is None else HistoryRestart(Path(restart), past, settings)
    earlier = checkpoint.load() if checkpoint and resume else None

    model = earlier.model if earlier else fit_model(past, settings.rank)
    anomalies, numbers = Anomalies.of(screened, model).in_order(
        earlier.observations if earlier else None
    )
    sites = screened.sites
    del screened  # It is as large as the anomalies.
    if earlier:
        period.refuse_stray_date(anomalies.step, past.clock, f"extending {restart}")
    steps = _steps(anomalies.step, past, settings, model.rank)
    if overlap := int(np.isin(anomalies.step, past.steps).sum()):
        warn(
            f"{overlap:,} observations fall within the history; at their dates the analysis and "
            "its scores are better than they would be on new ones",
            QualityControlWarning,
        )
    extremes = Extremes.of(past, model)
    if settings.bounds is not None:
        extremes = replace(extremes, certain=ValidRange(), likely=ValidRange())
    growth = error_growth(past, model.periods)
    far, notes = extremes.find_far(anomalies, model, settings.noise_std, growth), {}
    if far.any():
        notes["far sites"] = name_far_sites(anomalies, far, sites, past, settings)
    far &= not settings.keep_far
    if far.all():
        raise ValueError("no observation can be used: all are far from the history")
    near = anomalies[~far]
    notice_offset(near, model, sites)
    withheld = pick_sites(near, settings.withhold, settings.seed) if settings.withhold else None
    noise_std = earlier.noise_std if earlier else settings.noise_std
    noise_std = noise_std or estimate_noise_std(near, model)
    margin = 4 * np.sqrt(error_variance(near.error, noise_std, model))
    bounds = (
        ValidRange(*settings.bounds or ())
        & extremes.certain
        & extremes.likely.unless_passed(near.value, margin)
    )

    network = ObservingNetwork.of(near, model, noise_std)
    choice = None if settings.rank else _choice(past, model, network, growth, earlier)
    notice_short(past, growth, widened=choice is not None)
    chosen = choice.applied(model, past) if choice else model
    _steps(anomalies.step, past, settings, chosen.rank)
    if checkpoint:
        checkpoint.keep(model, choice)

    filtering = HistoryPass(chosen, anomalies, noise_std, settings.reject, steps, far)
    if earlier and earlier.choice is choice:
        filtering.restore(earlier.progress, earlier.observations)
    resumed_at = filtering.done
    _filter_observed(filtering, len(steps) - settings.forecast, checkpoint, progress)

    counts = _conclude(quality, filtering, numbers)
    analysis = _analysis(past, model, choice, filtering, settings, bounds, withheld, counts)
    analysis = replace(analysis, observations=quality.outcome())
    if resumed_at:
        analysis.summary["analysis"] += f"; resumed after step {resumed_at:,}"
    elif earlier and earlier.choice is not choice:
        analysis.summary["analysis"] += "; from the start, with small scales chosen anew"
    analysis.summary.update(notes)
    return analysis


def _choice(
    past: History, model: Model, network: ObservingNetwork, growth: float, earlier: Earlier | None
) -> Choice | None:
    """The small scales for these sensors. An analysis that began without a choice stays so."""
    if earlier and (earlier.choice is None or earlier.choice.network == network):
        return earlier.choice
    return choose(past, model, network, growth)


def _conclude(
    quality: QualityControl, filtering: HistoryPass, numbers: np.ndarray
) -> dict[str, int]:
    """Adds the filter's verdicts, and gives the counts, which include those of an earlier run.

    `numbers` are those of the filter's observations among the rows that were used, or negative.
    """
    used, outliers, rows = filtering.accepted, filtering.outliers(), np.flatnonzero(quality.used)
    rejected = {Status.FAR_FROM_HISTORY: ~used & ~outliers, Status.OUTLIER: outliers}
    analysed: dict[str, int] = {
        **{str(reason): own.sum() for reason, own in rejected.items()},
        _AVERAGED: filtering.observations[used].repeats().sum(),
        Status.USED: used.sum(),
    }
    counts = count_observations(quality.counts, len(numbers) - len(rows), analysed)
    for reason, own in rejected.items():
        quality.leave_out(reason, rows[numbers[own & (numbers >= 0)]])
    quality.fill_errors(filtering.noise_std)
    return counts


def _analysis(
    past: History,
    model: Model,
    choice: Choice | None,
    filtering: HistoryPass,
    settings: Settings,
    bounds: ValidRange,
    withheld: np.ndarray | None,
    counts: dict[str, int],
) -> Analysis:
    steps = filtering.steps
    anomaly, variance = anomaly_fields(filtering, settings.smooth)
    mean, innovations = anomaly + model.climatology(steps), filtering.innovations
    dataset = to_dataset(past, steps, bounds.clip(mean), np.sqrt(variance), innovations)
    method = "Kalman smoother" if settings.smooth else "Kalman filter"
    dataset.attrs |= {"method": method, "noise_std": filtering.noise_std}
    dataset.attrs |= model_attributes(past, model, choice) | bounds.attributes()
    if withheld is not None:
        dataset.attrs |= score_withheld(filtering, model, withheld, settings, bounds)
    summary = summarize(past, model, choice, filtering, settings, counts, dataset.attrs)
    if bounds:
        moved = np.mean((mean < bounds.low) | (mean > bounds.high))
        summary["bounds"] = f"{bounds}; {moved:.1%} of the estimates were beyond (see --bounds)"
    counts = as_released(counts, "history")
    dataset.attrs["observations"] = describe_counts(counts)
    places = past.live[filtering.place[innovations.used]]
    observed = np.isin(np.arange(past.places.layout.size), places)
    return Analysis(dataset, counts, innovations.normalized, observed, summary)


def _filter_observed(
    filtering: HistoryPass,
    observed_steps: int,
    checkpoint: HistoryRestart | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    """Stop short of the forecasts, so that the restart file is ready for new observations."""
    while filtering.done < observed_steps:
        filtering.advance()
        if checkpoint:
            checkpoint.save_if_due(filtering)
        if progress:
            progress(filtering.done, observed_steps)
    if checkpoint:
        checkpoint.save(filtering)


def _steps(observed: np.ndarray, history: History, settings: Settings, rank: int) -> np.ndarray:
    """The steps of the analysis, if they fit."""
    first = int(observed.min())
    count = int(observed.max()) - first + 1 + settings.forecast
    what = f"an analysis of {count:,} steps of {history.clock}"
    way_out = "check the years, shorten it with --start, --end or --forecast, or lower --rank"
    # Six fields of the whole grid, and ten covariance factors with the smoother and the restart.
    require_memory(8 * count * (6 * history.places.layout.size + 10 * rank**2), what, way_out)
    if count > MOST_STEPS:
        raise ValueError(f"{what} is over the limit of {MOST_STEPS:,}: {way_out}")
    return first + np.arange(count)
