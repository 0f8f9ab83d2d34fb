"""From the rows of a table to what each member predicts for them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrrkf.assimilation.on_members import columns, levels
from torchrrkf.assimilation.on_members.analysis import moments
from torchrrkf.assimilation.on_members.fields import Field, find_field, require_field
from torchrrkf.assimilation.on_members.locating import locate_rows
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.assimilation.on_members.survey import Survey
from torchrrkf.io.names import listed
from torchrrkf.io.observations.reading import by_heading, place_roles
from torchrrkf.observations.table import ObservationTable, Origin
from torchrrkf.warnings import QualityControlWarning, SetupWarning, warn

USED = "used"
_SUSPECT = 5.0  # standard deviations
_FURTHEST = 720  # degrees of longitude. Beyond, a mark such as −999 would wrap to a real place.


class Predictions(NamedTuple):
    """The table with `variable`, `error` and `status`, and `predicted` (members, rows) for it."""

    table: pd.DataFrame
    batches: list[columns.ColumnBatch]
    predicted: np.ndarray


def observe(table: pd.DataFrame, survey: Survey, options: Options) -> Predictions:
    """Interpolate each member to the rows, and give each row that is left out its reason."""
    table = table.assign(variable=_variables(table, survey, options), status=USED)
    table["error"] = _errors(table, options.noise_std)

    def leave_out(reason: str, rows: np.ndarray | pd.Series) -> None:
        table.loc[(table["status"] == USED) & rows, "status"] = reason

    leave_out("without a value", ~np.isfinite(table["value"]))
    leave_out("without a place", ~np.isfinite(table[place_roles(table)]).all(axis=1))
    if "lon" in table:
        leave_out("without a place", table["lon"].abs() > _FURTHEST)
    leave_out("of an unknown variable", ~table["variable"].isin(list(survey.fields)))
    leave_out("without a positive error", ~((table["error"] > 0) & (table["error"] < np.inf)))
    origins = tuple(Origin("", *part) for part in table.attrs["parts"])
    observations, batches = ObservationTable(table, origins), []
    for name in table["variable"][table["status"] == USED].unique():
        survey.check(name)
        rows = np.flatnonzero((table["variable"] == name) & (table["status"] == USED))
        found = locate_rows(observations, rows, survey.ensemble, survey.fields[name], options.land)
        batches += found.batches
        for reason, missed in found.missed.items():
            table.loc[missed, "status"] = reason.value
        if name not in survey.varying:
            leave_out("of a field without spread", table["variable"] == name)

    predicted = columns.predict(survey.ensemble, batches, len(table), "interpolating")
    table["forecast"], table["forecast_spread"] = moments(predicted)
    apart = abs(table["value"] - table["forecast"]) / np.hypot(
        table["forecast_spread"], table["error"]
    )
    if options.reject is not None:
        leave_out("rejected as outliers", apart > options.reject)
    used = table["status"] == USED
    if not used.any():
        raise ValueError(f"no observation can be used: {_why_none(table, survey.fields)}")
    if options.reject is None and (far := int((apart[used] > _SUSPECT).sum())):
        warn(
            f"{far:,} of the observations lie over {_SUSPECT:g} standard deviations from their "
            f"forecast (up to {apart[used].max():.3g}), and are used. Check their units, or leave "
            f"them out with --reject {_SUSPECT:g}",
            QualityControlWarning,
        )
    _notice(table, survey.fields, options)
    return Predictions(table, batches, predicted)


def left_out(table: pd.DataFrame) -> dict[str, int]:
    """How many rows are not used, by reason."""
    return dict(table["status"][table["status"] != USED].value_counts().to_dict())


def _variables(table: pd.DataFrame, survey: Survey, options: Options) -> pd.Series:
    """By the column `variable`, or else the option, or else the heading of the row's values."""
    fields, chosen = survey.fields, None
    if options.variable is not None:
        chosen = require_field(options.variable, fields, "--variable")
    given = table.get("variable", pd.Series("", table.index)).astype(object).fillna("").astype(str)
    found = given.map(
        {name: name and (find_field(name, fields) or name) for name in given.unique()}
    )
    for heading, rows in by_heading(table, "value"):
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


def _errors(table: pd.DataFrame, noise_std: float | None) -> pd.Series:
    errors = table["error"] if "error" in table else pd.Series(np.nan, table.index)
    if noise_std is None:
        if errors.isna().all():
            raise ValueError(
                "the observations have no errors. Give their standard deviation, in a column "
                "`error` or with --noise-std X"
            )
        return errors
    if not errors.isna().any():
        warn("--noise-std is not used, as every observation has an error of its own", SetupWarning)
    return errors.fillna(noise_std)


def _why_none(table: pd.DataFrame, fields: Mapping[str, Field]) -> str:
    reasons = left_out(table)
    text = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items()) or "there is none"
    if "of an unknown variable" in reasons:
        text += f". The table has {listed(table['variable'].unique().tolist())}"
        text += f", and the members {listed(list(fields))}"
    if "outside the grid" in reasons:
        field = fields[table["variable"][table["status"] == "outside the grid"].iloc[0]]
        axes = field.surface.geometry.axes | ({"depth": field.levels} if field.vertical else {})
        text += "".join(
            f". The grid's {role} runs from {np.nanmin(own):g} to {np.nanmax(own):g}, and the "
            f"table's from {table[role].min():g} to {table[role].max():g}"
            for role, own in axes.items()
            if role in table and own is not None
        )
    return text


def _notice(table: pd.DataFrame, fields: Mapping[str, Field], options: Options) -> None:
    used = table[table["status"] == USED]
    unknown = table["variable"][table["status"] == "of an unknown variable"].unique().tolist()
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
            f"--where {table.attrs['headings']['time']}=A,B",
            QualityControlWarning,
        )
    if repeated := int(used.duplicated().sum()):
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
                f"{table.attrs['headings']['depth']!r}. All are used; choose some with --where",
                QualityControlWarning,
            )
