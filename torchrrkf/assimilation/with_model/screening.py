"""Quality control beside a model: each observation gets its step and its place, or is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd
from torch import nn

from torchrrkf.assimilation.clock import Clock
from torchrrkf.assimilation.places import match_names
from torchrrkf.assimilation.screening import Period, Timing
from torchrrkf.assimilation.with_model.description import ModelConfig
from torchrrkf.assimilation.with_model.space import Space
from torchrrkf.io.names import find_name, is_usual_name, listed
from torchrrkf.io.observations.format import ObservationQuery
from torchrrkf.io.tables import TableFormat
from torchrrkf.observations.gridded import Observations
from torchrrkf.observations.quality import QualityChecks, QualityControl, Status
from torchrrkf.observations.table import ObservationTable
from torchrrkf.runtime.memory import require_memory
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.warnings import QualityControlWarning, warn

_MEMORY_PER_SLOT = 300


def query_for(space: Space, clock: Clock, form: TableFormat) -> ObservationQuery:
    """What a reader may need to know of the model."""
    axes = [name for name in space.axes.values() if space.placed]
    axes = [name for name in axes if not space.grid.geometry.sphere or name not in ("lat", "lon")]
    return ObservationQuery(form=form, variables=space.names, axes=axes, dating=clock.dating)


def screen(
    table: ObservationTable,
    description: ModelConfig,
    space: Space,
    period: Period,
    *,
    variable: str | None,
    stations: pd.DataFrame | None,
    noise_stds: np.ndarray,
) -> tuple[pd.DataFrame, QualityControl]:
    """The rows that pass, sorted, under their numbers in the table; and the status of all.

    The columns are `step`, `stamp` (the observation's own time as a number), `variable`, `station`,
    the grid's axes, `value` and `error`.
    """
    clock, values = description.clock, table.numbers("value")
    timing, given = Timing.of(table, clock), table.rows.reindex(columns=["station", "variable"])
    names = given["station"].astype(object).fillna("").astype(str)
    kinds = _variables(given["variable"], names, space, variable, table.source)
    rows = {
        "step": timing.step,
        "stamp": timing.stamp,
        "variable": pd.Series(np.array([*space.names, ""], object)[kinds]),
        "station": names,
        **_places(table, names, stations, space),
        "value": values,
        "error": table.numbers("error", optional=True),
    }
    checks = QualityChecks(
        axes=list(space.axes),
        sphere=space.grid.geometry.sphere,
        variables=space.names,
        period=period.steps(clock),
        default_error=np.append(noise_stds, np.nan)[kinds],
    )
    quality = QualityControl(table, rows, checks)
    quality.leave_out(Status.BEFORE_CLOCK, timing.step < 0)
    if description.end is not None:
        quality.leave_out(Status.AFTER_CLOCK, timing.step > description.end)
    quality.leave_out(Status.NO_SUCH_DATE, timing.lacked)
    places = np.stack([rows[axis] for axis in space.axes], -1)
    places[~quality.reaching(Status.NO_ERROR)] = np.nan
    found = space.grid.footprints(places, rows["variable"] if space.grid.variables else None)
    _require_errors(quality, kinds, found.usable, space)
    quality.leave_out(Status.OUTSIDE_GRID, found.outside)
    quality.leave_out(Status.ON_LAND, found.on_land)
    quality.require_some()

    used = pd.DataFrame(rows | {"error": quality.error})[quality.used].astype({"step": int})
    if description.end is None:
        period.refuse_stray_date(used["step"].to_numpy(), clock, quality)
    return used.sort_values(list(used)), quality


def _require_errors(
    quality: QualityControl, kinds: np.ndarray, placed: np.ndarray, space: Space
) -> None:
    """A variable none of whose observations has an error has probably been forgotten."""
    unknown = np.isnan(quality.error)
    if lacking := np.setdiff1d(kinds[unknown & placed], kinds[~unknown]).tolist():
        raise ValueError(
            f"{quality.table.source}: the observations of "
            f"{listed([space.names[kind] for kind in lacking])} have no error. Add a column "
            "`error`, or give --noise-std X, or in the config `observation_noise: {std: X}` under "
            "system."
        )


def in_order(observations: pd.DataFrame) -> pd.DataFrame:
    """By step first; and so that the order of a file's rows changes nothing, not even round-off."""
    return observations.sort_values(list(observations), ignore_index=True)


def observations_of(observations: pd.DataFrame, space: Space, steps: int) -> Observations:
    """The values, the operator and the noise of `steps` steps."""
    width = int(observations["step"].value_counts().max())
    require_memory(
        _MEMORY_PER_SLOT * steps * width,
        f"a run of {steps:,} steps with up to {width:,} observations in one",
        "check the dates, or shorten it",
    )
    table = observations.rename(columns={"step": "time"})
    table = table if space.grid.variables else table.drop(columns="variable")
    return replace(Observations.from_table(table, space.grid, np.arange(steps)), table=None)


def notice_reach(observed: Observations, chosen: nn.Module) -> None:
    """Warns of observations whose taper ends before the nearest of the cells that they read."""
    taper = next((part for part in chosen.modules() if isinstance(part, Taper)), None)
    if taper is None:
        return
    sensors, vertical = observed.operator, taper.vertical_taper
    coordinates, sites = sensors.placement
    nearest = sensors.corners.gather(-2, sensors.weights.argmax(-2, keepdim=True)).squeeze(-2)
    cells, places = map(coordinates.embedded, (coordinates.points[nearest.cpu()], sites))
    apart, heights = coordinates.separation(cells, places, vertical is not None)
    lost = apart >= taper.reach
    if vertical is not None and heights is not None:
        lost |= heights >= vertical.reach
    if count := int((lost & (observed.rows >= 0)).sum()):
        warn(
            f"{count:,} of the observations reach no cell: the localization ends before the cells "
            "around them. Is its half-width right?",
            QualityControlWarning,
        )


def _variables(
    stated: pd.Series, stations: pd.Series, space: Space, default: str | None, source: str
) -> np.ndarray:
    """The number of each row's variable, or -1."""
    stated, only = stated.astype(object), space.names[0] if len(space.names) == 1 else None
    if default is not None and find_name(default, space.names) is None:
        raise ValueError(f"--variable is {default!r}, but the model has {listed(space.names)}")
    if only and stated.nunique() == 1 and space.names == ["state"]:
        return np.zeros(len(stated), int)
    if default or only:
        stated = stated.fillna(default or only)
    elif not space.placed:
        stated = stated.fillna(stations[match_names(stations.to_numpy(), space.names) >= 0])
    if stated.isna().all():
        raise ValueError(
            f"{source}: nothing says which of {listed(space.names)} the observations measure. "
            "Name it in a column `variable`, or as the values' column, or with --variable."
        )
    codes, distinct = pd.factorize(stated)
    numbers = [find_name(str(name), space.names) for name in distinct]
    if others := [name for name, n in zip(distinct, numbers, strict=True) if n is None]:
        warn(
            f"{source}: {listed(others)} left out, as the model has only {listed(space.names)}",
            QualityControlWarning,
        )
    return np.array([-1 if number is None else number for number in (*numbers, None)])[codes]


def _places(
    table: ObservationTable, names: pd.Series, stations: pd.DataFrame | None, space: Space
) -> dict[str, np.ndarray]:
    if not space.placed:
        return dict.fromkeys(space.axes, np.zeros(len(names)))
    places, columns = {}, [str(name) for name in table.rows.columns]
    for axis, usual in space.axes.items():
        own = [c for c in columns if usual in ("lat", "lon") and is_usual_name(c, usual)]
        own = [c for c in columns if c.lower() == axis.lower()] + own
        own = [usual] if table.heading(usual) else own
        values = table.numbers(own[0]) if own else np.full(len(names), np.nan)
        if stations is not None and usual in stations:
            codes, distinct = pd.factorize(names)
            rows = match_names(np.asarray(distinct), [str(name) for name in stations.index])[codes]
            values = np.where(
                np.isnan(values) & (rows >= 0), stations[usual].to_numpy()[rows], values
            )
        if np.isnan(values).all():
            listing = ", or list the stations with --stations" * (usual in ("lat", "lon"))
            raise ValueError(
                f"{table.source}: the observations need a column {usual!r} to be placed{listing}"
            )
        places[axis] = values
    return places
