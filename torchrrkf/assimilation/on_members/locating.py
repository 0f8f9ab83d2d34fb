"""Where in a field the observations of it lie."""

from typing import NamedTuple

import numpy as np

from torchrrkf.assimilation.on_members import columns, levels
from torchrrkf.assimilation.on_members.ensemble import MemberFiles
from torchrrkf.assimilation.on_members.fields import Field, unit_of
from torchrrkf.grids.axes import Axis
from torchrrkf.io.units import conversion, stated_unit
from torchrrkf.observations.operators import Interpolation
from torchrrkf.observations.quality import Status
from torchrrkf.observations.table import ObservationTable


class Located(NamedTuple):
    """What the rows read of a field, and by reason the numbers of those that miss it."""

    batches: list[columns.ColumnBatch]
    missed: dict[Status, np.ndarray]


def locate_rows(
    observations: ObservationTable,
    rows: np.ndarray,
    ensemble: MemberFiles,
    field: Field,
    land: float | None,
) -> Located:
    """Also puts `x`, `y` and `depth` of the numbered `rows` on the field's axes, in the table."""
    if others := [dim for dim in field.others if field.variable.sizes[dim] > 1]:
        raise ValueError(
            f"{field.variable.file}: {field.name!r} is observed, but its axis {others[0]!r} is not "
            "one of the observations' coordinates. If it is the vertical, give its coordinate the "
            "attribute axis = 'Z'; if it counts the members, give --member-axis"
        )
    table, depths, vertical = observations.rows, np.zeros(len(rows)), None
    for role in field.surface.coordinates.keys() & {"x", "y"}:
        for heading, under in observations.by_heading(role):
            unit = unit_of(field.surface.coordinates[role])
            table.loc[rows[under[rows]], role] *= conversion(stated_unit(heading), unit)
    if levels.has_levels(field):
        if "depth" not in table:
            raise ValueError(
                f"{field.name!r} has levels, so its observations need a column {field.vertical!r}. "
                "If it has another name, give --columns depth=NAME"
            )
        depths = table["depth"].to_numpy()[rows]
        for heading, under in observations.by_heading("depth"):
            if (own := under[rows]).any():
                depths[own] = levels.on_axis(depths[own], heading, field)
        table.loc[rows, "depth"] = depths = np.where(np.isfinite(depths), depths, np.nan)
        vertical = Axis("level", field.levels)
    given = ~np.isnan(depths)
    operator, placed = Interpolation(field.name, depths[given], vertical), rows[given]
    places = {role: table[role].to_numpy()[placed] for role in field.surface.coordinates}
    fields = {field.name: field}
    batches, inside, usable = columns.plan(operator, placed, places, fields, ensemble, land)
    missed = {
        Status.NO_DEPTH: rows[~given],
        Status.OUTSIDE_GRID: placed[~inside],
        Status.ON_LAND: placed[inside & ~usable],
    }
    return Located(batches, missed)
