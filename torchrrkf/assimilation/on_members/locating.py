"""Where in a field the observations of it lie."""

from typing import NamedTuple

import numpy as np

from torchrrkf.assimilation.on_members import levels, probes
from torchrrkf.assimilation.on_members.ensemble import MemberFiles
from torchrrkf.assimilation.on_members.fields import Field, unit_of
from torchrrkf.grids.axes import Axis
from torchrrkf.grids.geometry import Geometry
from torchrrkf.io.units import conversion, stated_unit
from torchrrkf.observations.quality import Status
from torchrrkf.observations.table import ObservationTable


class Located(NamedTuple):
    """What the rows read of a field, and by reason the numbers of those that miss it."""

    pieces: list[probes.Piece]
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
    table, geometry = observations.rows, field.surface.geometry
    for role in field.surface.coordinates.keys() & {"x", "y"}:
        for heading, under in observations.by_heading(role):
            unit = unit_of(field.surface.coordinates[role])
            table.loc[rows[under[rows]], role] *= conversion(stated_unit(heading), unit)
    places = table[list(geometry.axes)].to_numpy()[rows]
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
        axis = Axis("level", field.levels, None, False)
        geometry = Geometry([axis, *geometry.parts], geometry.sphere, "level")
        places = np.c_[depths, places]
    given, count = ~np.isnan(places).any(-1), len(table)
    pieces = probes.locate(ensemble, field, geometry, places[given], rows[given])
    inside = probes.rows_read(pieces, count)[rows]
    pieces = probes.at_sea(ensemble, pieces, land, count)
    missed = {
        Status.NO_DEPTH: rows[~given],
        Status.OUTSIDE_GRID: rows[given & ~inside],
        Status.ON_LAND: rows[inside & ~probes.rows_read(pieces, count)[rows]],
    }
    return Located(pieces, missed)
