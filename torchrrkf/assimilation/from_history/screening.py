"""Quality control beside a history: each observation gets its step and its site, or is left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchrrkf.assimilation.domain import Domain
from torchrrkf.assimilation.places import Location, Places, match_names
from torchrrkf.assimilation.screening import Period, Timing
from torchrrkf.io.names import listed
from torchrrkf.observations.quality import QualityChecks, QualityControl, Status
from torchrrkf.observations.table import ObservationTable
from torchrrkf.warnings import QualityControlWarning, warn


@dataclass(frozen=True)
class Sites:
    """Each distinct name and position: its `name`, and its `location` among the live places.

    `key` is a hash of the name, the same in every run.
    """

    name: np.ndarray
    key: np.ndarray
    location: Location


@dataclass(frozen=True)
class Screened:
    """The rows that quality control has passed, in their order. Each array has an entry for each.

    step: of the domain's clock.
    stamp: the observation's own time as a whole number, the same in every run.
    site: indexes `sites`.
    value: finite.
    error: a standard deviation, or NaN where the observation has none of its own.
    """

    step: np.ndarray
    stamp: np.ndarray
    site: np.ndarray
    value: np.ndarray
    error: np.ndarray
    sites: Sites


def screen(
    table: ObservationTable, stations: pd.DataFrame | None, domain: Domain, period: Period
) -> tuple[Screened, QualityControl]:
    """`stations` gives positions."""
    _notice_units(table, domain.places)
    timing, gridded = Timing.of(table, domain.clock), domain.places.names is None
    site, points = _distinct_sites(table)
    names = np.array(["" if pd.isna(name) else str(name) for name in points["name"]], object)
    position = _positions(points, names, stations)
    if gridded and np.isnan(position).any(1).all():
        raise ValueError(
            f"{table.source}: the history is a grid, so observations need positions. Add columns "
            "lat and lon, name them with --columns lat=NAME lon=NAME, or list the stations "
            f"({listed(names.tolist())}) in a file given with --stations."
        )
    location = domain.places.locate(names, *position.T)
    sites = _sites(names, points["key"], location, domain)

    axes = ("lat", "lon") if gridded else ()  # A station is found by its name too.
    rows: dict[str, Any] = {
        "step": timing.step,
        "stamp": timing.stamp,
        "site": site,
        **{axis: position[site, number] for number, axis in enumerate(axes)},
        "value": table.numbers("value"),
        "error": table.numbers("error", optional=True),
    }
    variable = str(domain.places.layout.name).casefold()
    if (named := _variables(table, site, variable)) is not None:
        rows["variable"] = named
    checks = QualityChecks(
        axes=axes,
        sphere=axes,
        variables=None if named is None else [variable],
        period=period.steps(domain.clock),
        keep_zero_error=True,
        keep_unknown_error=True,
    )
    quality, unplaced = QualityControl(table, rows, checks), location.place[site] < 0
    quality.leave_out(Status.NO_SUCH_DATE, timing.lacked)
    quality.leave_out(Status.OUTSIDE_GRID if gridded else Status.UNKNOWN_STATION, unplaced)
    empty = sites.location.place[site] < 0
    quality.leave_out(Status.ON_LAND if gridded else Status.SHORT_RECORD, empty)
    strangers = not gridded and unplaced.any()
    quality.require_some(f". Its sites are {listed(sites.name.tolist())}" * bool(strangers))

    used = quality.used
    steps = timing.step[used].astype(int)
    period.refuse_stray_date(steps, domain.clock, quality)
    columns = {name: rows[name][used] for name in ("stamp", "site", "value", "error")}
    return Screened(steps, **columns, sites=sites), quality


def _notice_units(table: ObservationTable, places: Places) -> None:
    own = places.layout.attrs.get("units")
    for units in dict.fromkeys(str(origin.notes.get("units")) for origin in table.origins):
        if own is not None and units not in ("None", str(own)):
            warn(
                f"the observations are in {units!r} and the history in {own!r}; nothing is "
                "converted",
                QualityControlWarning,
            )


def _variables(table: ObservationTable, site: np.ndarray, own: str) -> pd.Categorical | None:
    """Each row's variable in lower case, if some rows name the history's `own`."""
    if "variable" not in table.rows:
        return None
    codes, names = pd.factorize(table.rows["variable"])
    texts = [str(name).casefold() for name in names]
    if own in texts:
        return pd.Categorical([text or own for text in [*texts, ""]])[codes]
    # pandas calls the stations of a melted table "variable".
    if len(np.unique((site * len(names) + codes)[codes >= 0])) > site.max() + 1:
        warn(
            f"{table.source}: {listed(list(names))} are all taken for the history's quantity. To "
            "choose, give --where variable=NAME",
            QualityControlWarning,
        )
    return None


def _distinct_sites(table: ObservationTable) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's site; and each site's `key`, `name`, `lat` and `lon`."""
    given = table.rows.reindex(columns=["station", "lat", "lon"]).rename(
        columns={"station": "name"}
    )
    given["key"] = given["name"]
    if table.heading("site"):
        sites = table.rows["site"]
        given["key"] = sites.astype(object).fillna(given["name"]) if sites.hasnans else sites
    groups = given.groupby(["key", "lat", "lon"], dropna=False, observed=True, sort=False)
    site = groups.ngroup().to_numpy()
    return site, given.iloc[np.unique(site, return_index=True)[1]]


def _positions(
    points: pd.DataFrame, names: np.ndarray, stations: pd.DataFrame | None
) -> np.ndarray:
    position = np.array(points[["lat", "lon"]], float)
    if stations is not None:
        row = match_names(names, [str(name) for name in stations.index])
        wanted = (row >= 0) & np.isnan(position).any(1)
        position[wanted] = stations[["lat", "lon"]].to_numpy()[row[wanted]]
    return position


def _sites(names: np.ndarray, keys: pd.Series, location: Location, domain: Domain) -> Sites:
    hashes = pd.util.hash_array(np.array([str(key).casefold() for key in keys], object))
    live = np.full(domain.places.layout.size + 1, -1)
    live[domain.live] = np.arange(len(domain.live))
    live[domain.places.land] = -1
    among_live = Location(live[location.place], live[location.corners], location.weights)
    return Sites(names, hashes.view(np.int64), among_live)
