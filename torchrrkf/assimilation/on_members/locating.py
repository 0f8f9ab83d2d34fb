"""Where in a field the observations of it lie."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrrkf.assimilation.on_members import columns, levels
from torchrrkf.assimilation.on_members.ensemble import MemberFiles, MemberGroup
from torchrrkf.assimilation.on_members.fields import Field, Surface, record_of, unit_of
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.grids import masks
from torchrrkf.grids.axes import Axis, shortest
from torchrrkf.grids.meshes import EARTH_RADIUS, on_sphere
from torchrrkf.io.stores import opening
from torchrrkf.io.stores.base import Variable
from torchrrkf.io.units import METRES, conversion, stated_unit
from torchrrkf.observations.operators import Interpolation
from torchrrkf.observations.quality import Status
from torchrrkf.observations.table import ObservationTable

_AT_ONCE = 2**16  # observations whose reach is checked together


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
    fields, covered = {field.name: field}, _under_own_masks(field, ensemble)
    batches, inside, usable = columns.plan(
        operator, placed, places, fields, ensemble, land, covered
    )
    missed = {
        Status.NO_DEPTH: rows[~given],
        Status.OUTSIDE_GRID: placed[~inside],
        Status.ON_LAND: placed[inside & ~usable],
    }
    return Located(batches, missed)


def _under_own_masks(field: Field, ensemble: MemberFiles) -> dict[str, np.ndarray]:
    """By its name, the cells (levels or 1, cells) in which the model's masks leave it no values."""
    found: dict[str, np.ndarray] = {}
    for mask in filter(masks.is_mask, field.surface.beside):
        for proposal in _proposals(mask, field) if mask is not field.variable else ():
            cells = proposal.cells
            if cells.any() and not cells.all() and _is_idle(field, proposal, ensemble):
                found[field.name] = found.get(field.name, False) | cells.reshape(len(cells), -1)
    return found


def _proposals(mask: Variable, field: Field) -> Iterator[masks.Proposal]:
    """A mask is read a level at a time, since it may be as large as a field."""
    surface, count = field.surface.sizes, field.shape[0]
    if not (axes := masks.mask_axes(mask, surface, count)):
        return
    others, flat = mask.sizes.keys() - axes, axes[-len(surface) :]
    index = dict.fromkeys(others, 0) | record_of(mask, others & set(field.times), field.record)
    order, layers = [[dim for dim in mask.sizes if dim in flat].index(dim) for dim in flat], []
    with opening.reading(mask.file) as store:
        for level in [{}] if axes == flat else [{axes[0]: k} for k in range(count)]:
            values = mask.decoded(store.read(mask, index | level)).transpose(order)[None]
            layers.append(list(masks.proposals(mask, values, field.variable, count)))
    for same in zip(*layers, strict=True):
        yield same[0]._replace(cells=np.concatenate([own.cells for own in same])[:count])


def _is_idle(field: Field, proposal: masks.Proposal, ensemble: MemberFiles) -> bool:
    """Whether all members hold one number under it.

    An ocean model computes nothing on land, so two members tell: each holds one number there, or
    they agree.
    """
    boxes = list(ensemble.blocks(field.variable, field.index))
    rows = (*field.others, *([field.vertical] if field.vertical else []))
    shape = [field.variable.sizes[dim] for dim in field.dims]
    cells = np.broadcast_to(proposal.cells, (field.shape[0], *shape[len(rows) :])).reshape(shape)

    def under(part: MemberGroup) -> Generator[np.ndarray, None, None]:
        item = ensemble.held[part.path][field.name]
        with closing(ensemble.read(part, ((field.name, field.at(box)) for box in boxes))) as blocks:
            for box, numbers in zip(boxes, blocks, strict=True):
                own = cells[*(box[dim] for dim in field.dims)]
                yield item.decoded(numbers[:, own.transpose([field.dims.index(d) for d in box])])

    def is_one_number(parts: Sequence[MemberGroup], members: slice) -> bool:
        seen = np.empty(0)
        for values in (block[members] for part in parts for block in under(part)):
            seen = np.append(seen[:1], values[~np.isnan(values)])
            if (seen != seen[:1]).any():
                return False
        return True

    if not proposal.of_an_ocean:
        return is_one_number(ensemble.parts, slice(None))
    first, last = ensemble.parts[:1], ensemble.parts[-1:]
    if is_one_number(first, slice(1)) and is_one_number(last, slice(-1, None)):
        return True
    pairs = zip(under(first[0]), under(last[0]), strict=True)
    return all(np.array_equal(one[0], other[-1], equal_nan=True) for one, other in pairs)


def out_of_reach(
    batches: Sequence[columns.ColumnBatch], table: pd.DataFrame, options: Options
) -> np.ndarray:
    """Whether the taper of each row ends before all the cells from which it is interpolated."""
    missing = np.ones(len(table), bool)
    for batch, block in ((own, block) for own in batches for block in own.blocks):
        field, starts = block.field, block.matrix.indptr
        owners = batch.rows[block.targets // batch.shapes[field.name][1]]
        if _reaches_across_cells(field, options):
            missing[owners] = False
            continue
        counts = np.diff(starts)
        for corner in range(counts.max()):  # The first nearly always settles it.
            waiting = np.flatnonzero(missing[owners] & (counts > corner))
            for first in range(0, len(waiting), _AT_ONCE):
                asked = waiting[first : first + _AT_ONCE]
                rows, cells = owners[asked], block.matrix.indices[starts[asked] + corner]
                missing[rows[_within_reach(block, cells, table, rows, options)]] = False
    return missing


def _within_reach(
    block: columns.BlockWeights,
    cells: np.ndarray,
    table: pd.DataFrame,
    rows: np.ndarray,
    options: Options,
) -> np.ndarray:
    """Whether the taper of each of the table's `rows` reaches its one of the block's `cells`."""
    field, surface = block.field, block.field.surface
    level, cell = block.places(block.cells[cells])
    places = {role: table[role].to_numpy()[rows] for role in surface.coordinates}
    near = _distance(surface.geometry.places(cell), places, surface) < 2 * options.half_width
    if options.vertical_half_width and field.levels is not None and levels.has_levels(field):
        apart = field.levels[level] - table["depth"].to_numpy()[rows]
        near &= np.abs(apart) < 2 * options.vertical_half_width
    return near


def _reaches_across_cells(field: Field, options: Options) -> bool:
    """Whether the taper is wider than any cell of a rectilinear grid, as it nearly always is."""
    geometry, vertical = field.surface.geometry, options.vertical_half_width
    if field.surface.period or not all(isinstance(part, Axis) for part in geometry.parts):
        return False
    # The gap across the seam of a globe may be half as wide again as the others.
    sides = [1.5 * abs(np.diff(own)).max(initial=0) for own in geometry.axes.values()]
    unit = np.radians(EARTH_RADIUS) if geometry.sphere else _in_km(field.surface)
    if vertical and field.levels is not None and (abs(np.diff(field.levels)) >= 2 * vertical).any():
        return False
    return bool(unit * np.linalg.norm(sides) < 2 * options.half_width)


def _in_km(surface: Surface) -> float:
    """The unit of a plane's axes, or 1 if they state none."""
    return METRES.get(max(surface.units), 1000) / 1000


def _distance(
    first: Mapping[str, np.ndarray], second: Mapping[str, np.ndarray], surface: Surface
) -> np.ndarray:
    """In the unit of the half-width."""
    if "lat" in first:
        ends = [on_sphere(own["lat"], own["lon"]) for own in (first, second)]
        chord = np.linalg.norm(ends[0] - ends[1], axis=-1)
        return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(1, chord / 2)))
    offsets = [shortest(first[role] - second[role], surface.period.get(role)) for role in first]
    return np.asarray(np.linalg.norm(offsets, axis=0) * _in_km(surface))
