"""An analysis from a history, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrrkf.assimilation.from_history.filtering import HistoryPass
from torchrrkf.assimilation.from_history.history import FEWEST_RECORDS, History
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.small_scales.building import located, mean_distance
from torchrrkf.assimilation.from_history.small_scales.choice import Choice
from torchrrkf.assimilation.settings import Settings
from torchrrkf.assimilation.summary import describe_innovations, describe_period
from torchrrkf.io.calendars import format_dates
from torchrrkf.observations.quality import describe_counts


def model_attributes(history: History, model: Model, choice: Choice | None) -> dict[str, float]:
    """What was chosen, for the result's file."""
    attrs: dict[str, float] = {"rank": model.rank}
    if choice:
        attrs["std_factor"] = choice.calibration**0.5
    if choice and (scales := choice.scales):
        attrs |= {"rank": scales.rank, "untapered_share": scales.weight}
        if located(positions := history.places.positions()[history.live]):
            attrs["taper_km"] = scales.width * mean_distance(positions)
    return attrs


def summarize(
    history: History,
    model: Model,
    choice: Choice | None,
    filtering: HistoryPass,
    settings: Settings,
    counts: Mapping[str, int],
    attrs: Mapping[str, Any],
) -> dict[str, str]:
    """One line for each topic."""
    lines = {
        "history": _history(history),
        "observations": describe_counts(counts),
        "model": _model(history, model, settings),
        **({} if settings.rank else {"small scales": _small_scales(model, choice, attrs)}),
        "noise": f"standard deviation {filtering.noise_std:g}"
        + " (estimated)" * (settings.noise_std is None),
        "innovations": describe_innovations(filtering.innovations, not settings.reject),
        "analysis": describe_period(attrs, len(filtering.steps), settings.forecast),
    }
    if own := int(np.isfinite(filtering.observations.error).sum()):
        others = f"; the others have {lines['noise']}" * (own < len(filtering.observations))
        lines["noise"] = f"{own:,} observations have an error of their own{others}"
    if settings.withhold:
        lines["withheld"] = (
            f"{attrs['withheld_sites']} sites: RMSE {attrs['withheld_rmse']:.3g} (climatology "
            f"{attrs['withheld_climatology_rmse']:.3g}), the 90% interval covers "
            f"{attrs['withheld_coverage']:.0%}"
        )
    return lines


def _history(history: History) -> str:
    first, last = format_dates(history.clock.stamps(history.steps[[0, -1]]))
    size, kind = history.places.layout.size, "cells" if history.places.names is None else "stations"
    text = f"{len(history.steps):,} steps of {history.clock}, {first} to {last}; "
    text += f"{len(history.live):,} of {size:,} {kind} used"
    if empty := size - len(history.live) - history.sparse:
        text += f", {empty:,} empty"
    if history.sparse:
        text += f", {history.sparse:,} with fewer than {FEWEST_RECORDS} records"
    return text


def _model(history: History, model: Model, settings: Settings) -> str:
    areas = history.places.areas()[history.live]
    origin = ""
    if model.rank != settings.rank:
        origin = " (all that the history spans)" if settings.rank else " (estimated)"
    held = 1 - (model.residual_variance @ areas) / (model.variance @ areas)
    return (
        f"rank {model.rank}{origin}, holding {held:.0%} of the variance; "
        f"{len(model.periods)} harmonics in the climatology"
    )


def _small_scales(model: Model, choice: Choice | None, attrs: Mapping[str, Any]) -> str:
    if choice is None:
        return "none, as in the run that is resumed; run without --resume to try them"
    if np.isnan(choice.rmse):
        return "none: the history is too short to try them"
    factor = f"standard deviations × {attrs['std_factor']:.2f}"
    if (scales := choice.scales) is None:
        return f"none: they did not lower the held-out RMSE of {choice.plain_rmse:.3g}; {factor}"
    width = f"{scales.width:.2g} times the mean distance in likeness (positions are lacking)"
    if km := attrs.get("taper_km"):
        width = f"{float(f'{km:.2g}'):,g} km"
    anchors, sites = len(choice.anchors), len(choice.network.sites)
    kept = f"the first {scales.rank}" if scales.rank < model.rank else "the"
    return (
        f"tapered over {width}, beside {scales.weight:.0%} of {kept} components; carried at "
        f"{f'{anchors} of ' * (anchors < sites)}{sites:,} site{'s' * (sites > 1)} for "
        f"{scales.memory} step{'s' * (scales.memory > 1)}\n"
        f"held-out RMSE {choice.rmse:.3g} ({choice.plain_rmse:.3g} without); {factor}"
    )
