"""From the rows of a table to what each member predicts for them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrrkf.assimilation.on_members import columns, levels
from torchrrkf.assimilation.on_members.analysis import moments
from torchrrkf.assimilation.on_members.fields import Field, find_field, require_field
from torchrrkf.assimilation.on_members.locating import locate_rows, out_of_reach
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.assimilation.on_members.survey import Survey
from torchrrkf.io.calendars import format_dates, split_dates
from torchrrkf.io.names import listed, simplify
from torchrrkf.io.tables.snapshots import SNAPSHOT_ROLES
from torchrrkf.observations.quality import (
    SUSPECT,
    QualityChecks,
    QualityControl,
    Status,
    is_outlier,
    repeats,
)
from torchrrkf.observations.table import ObservationTable, place_roles, set_aside, with_others
from torchrrkf.warnings import QualityControlWarning, SetupWarning, warn

_RESULTS = ("forecast", "forecast_spread", "analysis", "analysis_spread")
_DATES_CHECKED, _MONTHS_APART = 2000, 2


class Predictions(NamedTuple):
    """The table with `variable`, `error` and `status`, and `predicted` (members, rows) for it."""

    table: pd.DataFrame
    batches: list[columns.ColumnBatch]
    predicted: np.ndarray


def observe(given: ObservationTable, survey: Survey, options: Options) -> Predictions:
    """Interpolate each member to the rows, and give each row that is left out its reason."""
    rows = set_aside(given.rows, _RESULTS).assign(variable=_variables(given, survey, options))
    observations, axes = replace(given, rows=rows), place_roles(rows)
    checks = QualityChecks(
        axes=axes,
        sphere=axes if "lat" in axes else None,
        variables=survey.fields,
        default_error=options.noise_std,
        keep_untimed=True,
        keep_duplicates=True,
    )
    checked = {name: rows[name] for name in (*axes, "variable", "value")}
    checked["error"] = _errors(given, options.noise_std)
    quality, batches = QualityControl(observations, checked, checks), []
    for name in rows["variable"][quality.used].unique():
        survey.check(name)
        own = np.flatnonzero((rows["variable"] == name) & quality.used)
        found = locate_rows(observations, own, survey.ensemble, survey.fields[name], options.land)
        batches += found.batches
        for reason, missed in found.missed.items():
            quality.leave_out(reason, missed)
        if name not in survey.varying:
            quality.leave_out(Status.NO_SPREAD, own)

    predicted = columns.predict(survey.ensemble, batches, len(rows), "interpolating")
    forecast, spread = moments(predicted)
    _check_background(quality, rows["value"].to_numpy() - forecast, spread, options.reject)
    if not quality.used.any():
        quality.require_some(_why_none(quality, survey.fields))
    _notice(quality, survey.fields, options)
    _notice_dates(quality, survey)
    if (lost := quality.used & out_of_reach(batches, rows, options)).any():
        warn(
            f"{lost.sum():,} of the observations reach no cell of their field, the first in row "
            f"{lost.argmax()} of the report: the cells around them are over two half-widths away",
            QualityControlWarning,
        )
    table = quality.outcome().assign(forecast=forecast, forecast_spread=spread)
    table = with_others(table, _places_as_given(given, rows), _RESULTS)
    return Predictions(table, batches, predicted)


def _check_background(
    quality: QualityControl, innovation: np.ndarray, spread: np.ndarray, reject: float | None
) -> None:
    expected_std = np.hypot(spread, quality.error)
    far = quality.used & is_outlier(innovation, expected_std, reject or SUSPECT)
    if reject is not None:
        quality.leave_out(Status.OUTLIER, far)
    elif far.any():
        warn(
            f"{far.sum():,} of the observations lie over {SUSPECT:g} standard deviations from "
            f"their forecast (up to {abs(innovation[far] / expected_std[far]).max():.3g}), and are "
            f"used. Check their units, or leave them out with --reject {SUSPECT:g}",
            QualityControlWarning,
        )


def _places_as_given(given: ObservationTable, placed: pd.DataFrame) -> pd.DataFrame:
    """Under the user's headings: those that were converted, and a height or a pressure."""
    kept = {}
    for role in ("x", "y", "depth"):
        for heading, under in given.by_heading(role):
            own, renamed = given.rows[role], role == "depth" and simplify(heading) != role
            if renamed or not own[under].equals(placed[role][under]):
                kept[heading] = own.where(under)
    return pd.DataFrame(kept)


def _variables(observations: ObservationTable, survey: Survey, options: Options) -> pd.Series:
    """By the column `variable`, or else the option, or else the heading of the row's values."""
    table, fields, chosen = observations.rows, survey.fields, None
    if options.variable is not None:
        chosen = require_field(options.variable, fields, "--variable")
    given = table.get("variable", pd.Series("", table.index)).astype(object).fillna("").astype(str)
    found = given.map(
        {name: name and (find_field(name, fields) or name) for name in given.unique()}
    )
    for heading, rows in observations.by_heading("value"):
        default = chosen or find_field(heading, fields)
        if default is None and set(given[rows]) == {""}:
            if len(survey.varying) > 1:
                raise ValueError(
                    f"the members hold {listed(survey.varying)}. Say what the observations "
                    "measure, in a column `variable` or with --variable NAME"
                )
            default = survey.varying[0]
        found[rows & (given == "")] = default or ""
    return found


def _errors(observations: ObservationTable, noise_std: float | None) -> np.ndarray:
    errors = observations.numbers("error", optional=True)
    if noise_std is None and np.isnan(errors).all():
        raise ValueError(
            "the observations have no errors. Give their standard deviation, in a column "
            "`error` or with --noise-std X"
        )
    if noise_std is not None and not np.isnan(errors).any():
        warn("--noise-std is not used, as every observation has an error of its own", SetupWarning)
    return errors


def _why_none(quality: QualityControl, fields: Mapping[str, Field]) -> str:
    table, text = quality.table.rows, ""
    if Status.UNKNOWN_VARIABLE in quality.left_out:
        text += f". The table has {listed(table['variable'].unique().tolist())}"
        text += f", and the members {listed(list(fields))}"
    if Status.OUTSIDE_GRID in quality.left_out:
        field = fields[table["variable"][quality.having(Status.OUTSIDE_GRID)].iloc[0]]
        axes = field.surface.geometry.axes | ({"depth": field.levels} if field.vertical else {})
        text += "".join(
            f". The grid's {role} runs from {np.nanmin(own):g} to {np.nanmax(own):g}, and the "
            f"table's from {table[role].min():g} to {table[role].max():g}"
            for role, own in axes.items()
            if role in table and own is not None
        )
    return text


def _notice_dates(quality: QualityControl, survey: Survey) -> None:
    """Dates are not used, so nothing else would show that these are another cycle's."""
    rows = quality.table.rows
    dated = [rows[c] for c in ("time", "date") if c in rows and rows[c].dtype.kind not in "fb"]
    if not dated or (date := survey.date()) is None:
        return
    given, month = dated[-1][quality.used], int(split_dates(date)[0][0])
    apart: dict[str, float] = {}
    for text in map(str, given.iloc[:: 1 + len(given) // _DATES_CHECKED].unique()):
        if found := re.match(r"(\d{4}(?=[-/])|(?:19|20)\d\d)([-/]?)(0[1-9]|1[0-2])\2[0-3]\d", text):
            apart[text] = abs(12 * int(found[1]) + int(found[3]) - 1 - month)
        elif found := re.search(r"[-/. ]((?:1[89]|2\d)\d\d)\b", text):  # The month is not sure.
            apart[text] = abs(12 * int(found[1]) + 5.5 - month) - 5.5
    if apart and (months := max(apart.values())) > _MONTHS_APART:
        span = f"{months:.0f} months" if months < 24 else f"{months / 12:.0f} years"
        warn(
            f"an observation is dated {max(apart, key=apart.__getitem__)}, about {span} from the "
            f"members' time, {format_dates(date)[0]}. It is used as if made at that time",
            QualityControlWarning,
        )


def _notice(quality: QualityControl, fields: Mapping[str, Field], options: Options) -> None:
    table, heading = quality.table.rows, quality.table.heading
    used = table.filter(SNAPSHOT_ROLES).assign(error=quality.error)[quality.used]
    unknown = table["variable"][quality.having(Status.UNKNOWN_VARIABLE)].unique().tolist()
    if unknown:
        warn(
            f"the members have no field {listed(unknown)}, only {listed(list(fields))}",
            QualityControlWarning,
        )
    if "time" in used and used["time"].nunique() > 1:
        times = used["time"].dropna()
        warn(
            f"the observations are of {times.nunique():,} times ({times.iloc[0]} ... "
            f"{times.iloc[-1]}), and all count as made at the members' time. To choose, give "
            f"--where {heading('time')}=A,B",
            QualityControlWarning,
        )
    if repeated := int(repeats(used).sum()):
        warn(
            f"{repeated:,} of the observations repeat another exactly, and so count twice",
            QualityControlWarning,
        )
    shared = used["variable"][used["error"] == options.noise_std].unique().tolist()
    if len({fields[name].variable.units for name in shared}) > 1:
        warn(
            f"--noise-std serves {listed(shared)}, whose units differ. Add a column `error`",
            SetupWarning,
        )
    flat = [name for name in used["variable"].unique() if not levels.has_levels(fields[name])]
    for name in flat if "depth" in used else ():
        if used["depth"][used["variable"] == name].nunique() > 1:
            warn(
                f"{name!r} has no levels, but its observations differ in "
                f"{heading('depth')!r}. All are used; choose some with --where",
                QualityControlWarning,
            )
