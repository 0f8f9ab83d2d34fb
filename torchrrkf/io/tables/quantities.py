"""Tables that hold several quantities, at places along a model's own axes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchrrkf.io.names import find_name, kind_of, listed, role_of_axis, simplify
from torchrrkf.io.tables.cells import Cells
from torchrrkf.io.tables.columns import find_columns, notice_absent
from torchrrkf.io.tables.dates import Dating
from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.layouts import COLUMNS, to_observations
from torchrrkf.io.tables.values import read_numbers
from torchrrkf.observations.table import with_others

_OWN_ROLES = ("x", "y", "depth", "variable")


def read_quantities(
    cells: Cells,
    form: TableFormat,
    variables: Sequence[str],
    axes: Sequence[str],
    dating: Dating,
) -> list[pd.DataFrame]:
    """As `to_observations`, for each quantity, with `variable` and a column for each of `axes`.

    The file may name each row's quantity in a column, or have a column for each of `variables`.
    """
    columns = [_axis_column(cells, axis, form) for axis in axes]
    places = pd.DataFrame(index=cells.lines)
    if axes:
        places = pd.DataFrame(read_numbers(cells, columns, form), cells.lines, list(axes))
        cells = _without_places(cells, columns, form)
    parts = []
    rest = replace(form, columns={k: v for k, v in form.columns.items() if k not in _OWN_ROLES})
    for name, own, column in _by_quantity(cells, variables, form):
        table = to_observations(own, rest, column, dating, whole=True)
        roles = table[COLUMNS].assign(variable=name).join(places, on="line")
        roles.attrs = table.attrs
        parts.append(with_others(roles, table.drop(columns=COLUMNS)))
    return parts


def _axis_column(cells: Cells, axis: str, form: TableFormat) -> int:
    role = role_of_axis(axis)
    column = find_name(form.columns.get(role, axis), cells.header)
    usual = role in ("x", "y") or kind_of(axis) == "depth"
    if column is None and usual and role not in form.columns:
        column = find_columns(cells.header, {}, [role]).get(role)
    if column is None:
        raise ValueError(
            f"{cells.path}: the grid has the axis {axis!r}, so each row needs a column of that "
            f"name. The columns are {listed(cells.header)}."
        )
    return column


def _without(cells: Cells, columns: Sequence[int]) -> Cells:
    kept = [column for column in range(len(cells.header)) if column not in columns]
    header, units = ([row[c] for c in kept if row] for row in (cells.header, cells.units))
    return replace(cells, header=header, units=units, body=cells.body[:, kept])


def _without_places(cells: Cells, columns: list[int], form: TableFormat) -> Cells:
    """A site without a name goes by its place."""
    rest = _without(cells, columns)
    if find_columns(rest.header, form.columns).keys() & {"station", "lat"}:
        return rest
    names = np.sum([f" {cells.header[c]}=" + cells.column(c) for c in columns], axis=0)
    body = np.column_stack([rest.body, names])
    units = rest.units and [*rest.units, ""]
    return replace(rest, header=[*rest.header, "station"], units=units, body=body)


def _by_quantity(
    cells: Cells, variables: Sequence[str], form: TableFormat
) -> list[tuple[str | None, Cells, str | None]]:
    """Each quantity's name, its cells, and its own column if it has one."""
    naming = [
        column
        for column, name in enumerate(cells.header)
        if (kind_of(name) == "quantity" or simplify(name) in ("state", "field"))
        and any(find_name(text, variables) is not None for text in cells.texts(column))
    ]
    if chosen := form.columns.get("variable"):
        notice_absent(cells.path, {"variable": chosen}, cells.header)
        naming = [c for c in [find_name(chosen, cells.header)] if c is not None]
    if naming:
        codes, names = pd.factorize(cells.column(naming[0]))
        cells = _without(cells, naming[:1])
        return [(name, cells.only(codes == code), None) for code, name in enumerate(names)]
    found = {
        column: variables[match]
        for column, name in enumerate(cells.header)
        if (match := find_name(name, variables)) is not None
    }
    if not found or "value" in form.columns:
        return [(None, cells, None)]
    parts: list[tuple[str | None, Cells, str | None]] = []
    for column, variable in found.items():
        # The others go with their errors and flags, such as u_error.
        starts = tuple(f"{cells.header[c]}_" for c in found if c != column)
        others = [
            c
            for c, name in enumerate(cells.header)
            if c != column
            and (c in found or name.startswith(starts))
            and (c in found or not name.startswith(f"{cells.header[column]}_"))
        ]
        parts.append((variable, _without(cells, others), cells.header[column]))
    return parts
