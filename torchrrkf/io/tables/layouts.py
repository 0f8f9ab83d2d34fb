"""From the cells of a table, wide or long, to one row for each observation."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from torchrrkf.io.names import find_name, kind_of, listed, name_sites, simplify
from torchrrkf.io.output import VERSION_NAME
from torchrrkf.io.selection import check_mixture
from torchrrkf.io.sentinels import blank_sentinels
from torchrrkf.io.tables.cells import Cells
from torchrrkf.io.tables.columns import find_columns, notice_absent
from torchrrkf.io.tables.dates import MONTH_NUMBERS, Dating
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.time_columns import find_time
from torchrrkf.io.tables.times import read_known_times, read_times
from torchrrkf.io.tables.values import (
    buoy_sentinels,
    holds_text,
    is_buoy,
    notice_unused,
    read_numbers,
    read_others,
    read_roles,
    unsettled,
)
from torchrrkf.observations.table import with_others
from torchrrkf.warnings import DataWarning, warn

COLUMNS = ["time", "station", "lat", "lon", "value", "error", "line"]
_ERROR_ENDINGS = ("std", "error", "err", "sd", "uncertainty")
_Read = tuple[pd.DataFrame, Counter[float], list[int]]  # with its sentinels and unused columns
_QUANTITY = re.compile(
    r"(?:^|[\W_])(temp|tm[ai][xn]|tavg|pres|humid|wind|rain|prec|prcp|salin|dew|wspd)"
    r"(?:erature|sure|ity|fall|ip|ipitation|point|speed)?(?:[\W_]|$)",
    re.IGNORECASE,
)


def to_observations(
    cells: Cells, form: TableFormat, variable: str | None, dating: Dating, whole: bool
) -> pd.DataFrame:
    """The `COLUMNS`. `attrs` has `source`, `sentinels`, and whether the site is `nameless`.

    If `whole`, the other columns follow, and a row without a time or with a negative error is left
    to quality control. Otherwise it is refused.
    """
    columns = find_columns(cells.header, form.columns)
    sites = [columns[role] for role in ("station", "lat", "lon") if role in columns]
    when = find_time(cells, form.columns, sites)
    if months := _months_across(cells, when):
        melted = _melted(cells, months, {*when.values(), *columns.values()})
        return to_observations(melted, form, None, dating, whole)
    columns = {role: column for role, column in columns.items() if column not in when.values()}
    chosen = find_name(form.columns["value"], cells.header) if "value" in form.columns else None
    if chosen is None and variable:
        chosen = find_name(variable, cells.header)
        cells = _only_quantity(cells, variable, form, whole) if chosen is None else cells
    if chosen is not None:
        columns = {role: c for role, c in columns.items() if c != chosen} | {"value": chosen}
    times = (read_known_times if whole else read_times)(cells, when, form, dating)
    # VAL and OBS may be stations.
    plain = "value" in columns and simplify(cells.header[columns["value"]]) in (
        "value",
        "datavalue",
    )
    plain |= "error" in form.columns and "error" in columns
    if sites or chosen is not None or plain:
        table, sentinels, unused = _long(cells, columns, set(when.values()), form, times, whole)
    else:
        notice_absent(cells.path, form.columns if whole else {}, cells.header)
        table, sentinels, unused = _wide(cells, set(when.values()), form, times)
    table = table.reindex(columns=COLUMNS)
    if whole and unused:
        others = read_others(cells, unused, form)
        table = with_others(table, others.loc[others.index.repeat(len(table) // len(others))])
    nameless = not sites and (chosen is not None or plain)
    table.attrs = {"source": cells.path, "sentinels": dict(sentinels)}
    table.attrs |= {"nameless": True} if nameless else {}
    return table


def _months_across(cells: Cells, when: dict[str, int]) -> list[int]:
    """The columns of January to December, in a table with a row for each year."""
    numbers = [MONTH_NUMBERS.get(simplify(name)) for name in cells.header]
    if when.keys() != {"year"} or sorted(filter(None, numbers)) != list(range(1, 13)):
        return []
    return [numbers.index(month) for month in range(1, 13)]


def _melted(cells: Cells, months: list[int], taken: set[int]) -> Cells:
    """A row for each month. Seasonal and annual columns are left behind."""
    kept = [
        c
        for c, name in enumerate(cells.header)
        if c in taken or kind_of(name) in ("quantity", "unit", "depth")
    ]
    numbers = np.tile(np.arange(1, 13).astype(str), len(cells.body))
    body = np.column_stack(
        [cells.body[:, kept].repeat(12, 0), numbers, cells.body[:, months].ravel()]
    )
    header = [*(cells.header[column] for column in kept), "month", "value"]
    return replace(cells, header=header, units=[], body=body, lines=cells.lines.repeat(12))


def _only_quantity(cells: Cells, variable: str, form: TableFormat, whole: bool) -> Cells:
    """Observations, which are read `whole`, may call the history's `variable` otherwise."""
    chosen = (
        find_name(form.columns["variable"], cells.header) if "variable" in form.columns else None
    )
    naming = [c for c, name in enumerate(cells.header) if kind_of(name) == "quantity"]
    for column in naming if chosen is None else [chosen]:
        if variable.casefold() in map(str.casefold, cells.texts(column)):
            return cells.keeping({cells.header[column]: [variable]})
    columns = find_columns(cells.header, form.columns)
    if not whole and columns.keys() & {"station", "lat"} and (naming or "value" not in columns):
        warn(f"{cells.path} has no quantity {variable!r}, and is read as it is", DataWarning)
    return cells


def _blank(cells: Cells, column: int, values: np.ndarray, form: TableFormat) -> Counter[float]:
    """Put NaN in place of one quantity's sentinels, and count each."""
    marks = list(form.missing or ())
    if is_buoy(cells.header) and "none" not in (str(mark).lower() for mark in marks):
        marks += ["none", -9999, *buoy_sentinels(cells.header[column])]
    return Counter(blank_sentinels(values, marks))


def _wide(cells: Cells, taken: set[int], form: TableFormat, times: np.ndarray) -> _Read:
    header = cells.header
    unnamed = {column for column, name in enumerate(header) if not name}
    for column in unnamed - taken - {0}:  # the first is a data frame's index
        if cells.texts(column):
            raise ValueError(f"{cells.path}: column {column + 1} holds data and has no name")
    taken = (
        taken
        | unnamed
        | {c for c, name in enumerate(header) if find_name(name, list(form.where)) is not None}
    )
    free = [column for column in range(len(header)) if column not in taken]
    repeated = len(pd.unique(times)) < len(times)
    others = [column for column in free if _is_no_station(cells, column, form, repeated)]
    stations = [column for column in free if column not in others]
    if not stations:
        texts = f", only text in {listed([header[c] for c in others])}" * bool(others)
        raise ValueError(f"{cells.path} has dates and no column of values{texts}")
    values = read_numbers(cells, stations, form)
    rows = pd.DataFrame({"time": times, "station": "", "value": np.nansum(values, axis=1)})
    check_mixture(rows, unsettled(cells, others, form), cells.path, strict=True)
    if repeated:  # a station's number, or a part of the time, may pose as a station
        check_mixture(
            rows, unsettled(cells, stations[: min(3, len(stations) - 1)], form), cells.path
        )
    if others:
        names = listed([header[column] for column in others])
        warn(f"{cells.path}: columns not used, as they are no stations: {names}", DataWarning)
    sentinels: Counter[float] = Counter()
    if _are_quantities(cells, stations):
        warn(
            f"{cells.path}: each of {listed([header[c] for c in stations])} is read as a station. "
            "If they are quantities, pick one with --columns value=NAME.",
            DataWarning,
        )
        for index, column in enumerate(stations):
            sentinels += _blank(cells, column, values[:, index], form)
    else:
        sentinels.update(blank_sentinels(values, form.missing))
    _notice_periods_across(cells, stations)
    codes, names = pd.factorize(np.array([header[column] for column in stations], object))
    table = {
        "time": np.repeat(times, len(stations)),
        "station": pd.Categorical.from_codes(np.tile(codes, len(times)), names),
        "value": values.ravel(),
        "line": np.repeat(cells.lines, len(stations)),
    }
    return pd.DataFrame(table), sentinels, others


def _is_no_station(cells: Cells, column: int, form: TableFormat, repeated: bool) -> bool:
    name = cells.header[column]
    kind = kind_of(name)
    if kind == "flag":  # Flagstaff is a station
        return bool(
            re.search(r"(^|[\W_])(flags?|qc|quality|cd)([\W_\d]|$)", name, re.I)
        ) or holds_text(cells, column, form)
    describes = kind in ("quantity", "depth") and repeated
    return kind == "remark" or describes or holds_text(cells, column, form)


def _are_quantities(cells: Cells, columns: list[int]) -> bool:
    units = {cells.units[column] for column in columns if cells.units} - {""}
    words = {match[1].lower() for c in columns if (match := _QUANTITY.search(cells.header[c]))}
    return len(columns) > 1 and (len(units) > 1 or len(words) > 1 or is_buoy(cells.header))


def _notice_periods_across(cells: Cells, columns: list[int]) -> None:
    names = [
        re.sub(r"^(h|hr|hour|d|day|value)?0?|(?<=\d\d)00$", "", simplify(cells.header[c])) or "0"
        for c in columns
    ]
    for period, first, count in (("hours", 0, 24), ("hours", 1, 24), ("days", 1, 31)):
        if names == [str(first + index) for index in range(count)]:
            warn(
                f"{cells.path}: the {count} numbered columns are read as stations. If they are "
                f"{period}, write one row for each, with its time.",
                DataWarning,
            )


def _long(
    cells: Cells,
    columns: dict[str, int],
    taken: set[int],
    form: TableFormat,
    times: np.ndarray,
    whole: bool,
) -> _Read:
    header = cells.header
    taken = taken | {column for column, name in enumerate(header) if name in ("", VERSION_NAME)}
    columns = _with_value_and_error(cells, columns, taken, form)
    table = read_roles(cells, columns, ("lat", "lon", "value", "error"), form)
    values = np.array(table["value"])
    sentinels = _blank(cells, columns["value"], values, form)
    if "error" in columns and not whole:
        for row in np.flatnonzero((table["error"] < 0) & ~np.isnan(values)).tolist():
            raise ValueError(f"{cells.where(row, columns['error'])}: an error cannot be negative")
        table["error"] = table["error"].mask(table["error"] < 0)
    stations = np.full(len(table), "" if "lat" in columns else header[columns["value"]], object)
    if "station" in columns:
        stations = cells.column(columns["station"])
    stations = name_sites(stations, table.get("lat"), table.get("lon"))
    table = table.assign(value=values, time=times, station=stations, line=cells.lines)

    unused = [c for c in range(len(header)) if c not in taken and c not in columns.values()]
    # The flags of another quantity say nothing about this one.
    foreign = tuple(f"{header[column]}{mark}" for column in unused for mark in "_ ")
    relevant = [
        c for c in unused if not (kind_of(header[c]) == "flag" and header[c].startswith(foreign))
    ]
    has_sites = "station" in columns or "lat" in columns
    kinds = {
        header[column]: {"variable": "quantity"}.get(role, role)
        for role, column in find_columns(header, form.columns, ("variable", "depth")).items()
        if role in form.columns
    }
    check_mixture(table, unsettled(cells, relevant, form), cells.path, not has_sites, kinds)
    notice_unused(cells, unused, form)
    return table, sentinels, unused


def _with_value_and_error(
    cells: Cells, columns: dict[str, int], taken: set[int], form: TableFormat
) -> dict[str, int]:
    header, columns = cells.header, dict(columns)
    names = [simplify(name) for name in header]
    notice_absent(cells.path, form.columns, header)
    numeric = [
        column
        for column in range(len(header))
        if column not in {*taken, *columns.values()}
        and kind_of(header[column]) not in ("flag", "quantity", "unit", "remark")
        and find_name(header[column], list(form.where)) is None
        and any(re.match(r"\W*\d", text) for text in cells.body[:, column])
    ]
    errors = {names[column] + ending for column in numeric for ending in _ERROR_ENDINGS}
    numeric = [column for column in numeric if names[column] not in errors]
    if "value" not in columns:
        if len(numeric) != 1:
            raise ValueError(
                f"{cells.path}: no column is named value, and the columns are "
                f"{listed([header[c] for c in numeric] or header)}. Pick one with --columns "
                "value=NAME."
            )
        columns["value"] = numeric.pop()
    if "error" not in form.columns:
        own = [names[columns["value"]] + ending for ending in _ERROR_ENDINGS]
        if "error" not in columns and (found := [names.index(n) for n in own if n in names]):
            columns["error"] = found[0]
        elif "error" in columns and names[columns["error"]] in ("sd", "noise") and numeric:
            warn(
                f"{cells.path}: {header[columns['error']]!r} is read as the values' error. If it "
                "is another quantity, give --columns error=none.",
                DataWarning,
            )
    repeats = Counter(names)
    for column in {*columns.values(), *(c for c in taken if names[c] in ("time", "date"))}:
        if repeats[names[column]] > 1 and header[column] not in form.columns.values():
            raise ValueError(
                f"{cells.path}: two columns are named {header[column]!r}. Rename one, or give the "
                "whole name with --columns."
            )
    return columns
