"""The model's columns that observation operators need, gathered a block at a time."""

from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrrkf.assimilation.on_members.ensemble import MemberFiles, MemberGroup
from torchrrkf.assimilation.on_members.fields import Field, is_land
from torchrrkf.grids.axes import Stencil
from torchrrkf.io.sentinels import find_sentinels
from torchrrkf.io.stores.blocks import Box, shape_of
from torchrrkf.observations.operators import ModelColumns, ObservationOperator
from torchrrkf.warnings import QualityControlWarning, warn

_AT_ONCE = 2**17  # levels whose corners are found together
_GATHERED = 2**22  # values that columns may always hold; beyond, a quarter as many as H(x) has


class BlockWeights(NamedTuple):
    """The horizontal interpolation from one block of a field."""

    field: Field
    box: Box
    cells: np.ndarray  # in the flattened block
    targets: np.ndarray  # in the flattened columns (rows, levels)
    matrix: csr_array  # (targets, cells)

    def places(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of the field, and the cell of its surface, of some of the block's `cells`."""
        at = dict(zip(self.box, np.unravel_index(cells, shape_of(self.box)), strict=True))
        dims, sizes = self.field.dims, self.field.variable.sizes
        flat = np.ravel_multi_index(
            [at[d] + self.box[d].start for d in dims], [sizes[d] for d in dims]
        )
        return np.divmod(flat, self.field.shape[1])


class ColumnBatch(NamedTuple):
    """Rows of one operator, whose columns are held together."""

    operator: ObservationOperator
    own: np.ndarray | slice  # among the operator's rows
    rows: np.ndarray  # the same rows, in the table
    shapes: dict[str, tuple[int, ...]]  # of each variable's columns
    blocks: list[BlockWeights]

    def weights(self) -> dict[str, np.ndarray]:
        """Those of `ModelColumns`."""
        totals = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for block in self.blocks:
            totals[block.field.name].ravel()[block.targets] += block.matrix.sum(1)
        return totals


def plan(
    operator: ObservationOperator,
    rows: np.ndarray,
    places: Mapping[str, np.ndarray],
    fields: Mapping[str, Field],
    ensemble: MemberFiles,
    land: float | None,
    covered: Mapping[str, np.ndarray] | None = None,
) -> tuple[list[ColumnBatch], np.ndarray, np.ndarray]:
    """The batches of an operator, and which of its rows are inside the grid, and are usable.

    `rows` are their numbers in the table, and `places` their finite coordinates by role. Land is
    where all members hold `land`, and the (levels or 1, cells) of a field that are `covered`.
    """
    needs, stencils, count = {}, {}, len(rows)
    for name, levels in operator.needs().items():
        field, geometry = fields[name], fields[name].surface.geometry
        every = np.broadcast_to(np.arange(field.shape[0]), (count, field.shape[0]))
        if geometry not in stencils:
            stencils[geometry] = geometry.locate(np.stack([places[a] for a in geometry.axes], -1))
        needs[field] = (every if levels is None else levels, stencils[geometry])
    inside = np.all([(k >= 0).any(1) & own.weights.any(1) for k, own in needs.values()], axis=0)
    batches = []
    for own in _split(needs, ensemble):
        shapes = {field.name: levels[own].shape for field, (levels, _) in needs.items()}
        blocks = [
            block
            for field, (levels, (cells, weights)) in needs.items()
            for block in _locate(ensemble, field, levels[own], Stencil(cells[own], weights[own]))
        ]
        batches.append(ColumnBatch(operator, own, rows[own].astype(np.int32), shapes, blocks))
    del needs, stencils
    return batches, inside, _leave_out_land(batches, count, ensemble, land, covered or {})


def _split(
    needs: Mapping[Field, tuple[np.ndarray, Stencil]], ensemble: MemberFiles
) -> Sequence[np.ndarray | slice]:
    """Where the columns are too many, rows that lie in the same blocks go together."""
    field, (levels, stencil) = next(iter(needs.items()))
    together = max(len(part.numbers) for part in ensemble.parts)
    values = together * sum(own.size for own, _ in needs.values())
    count = -(-values // max(_GATHERED, len(ensemble) * len(levels) // 4))
    if count < 2:
        return [slice(None)]
    numbers, _ = _in_blocks(ensemble, field, levels.max(1).clip(0), stencil.cells[:, 0])
    order = np.argsort(numbers, kind="stable").astype(np.int32)
    return [np.sort(own) for own in np.array_split(order, min(count, len(order)))]


def _in_blocks(
    ensemble: MemberFiles, field: Field, levels: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The block of these cells of the surface at these levels, and their offsets in it."""
    shape = [field.variable.sizes[dim] for dim in field.dims]
    indices = np.unravel_index(levels.astype(int) * field.shape[1] + cells, shape)
    blocks = ensemble.blocks(field.variable, field.index)
    return blocks.locate(dict(zip(field.dims, indices, strict=True)))


def _locate(
    ensemble: MemberFiles, field: Field, levels: np.ndarray, stencil: Stencil
) -> Iterator[BlockWeights]:
    """The corners around each row at each of its `levels`, whether they are land or not."""
    width, found = levels.shape[1], defaultdict(list)
    for start in range(0, len(levels), step := max(1, _AT_ONCE // width)):
        own, cells, weights = (whole[start : start + step] for whole in (levels, *stencil))
        row, level, corner = np.nonzero((own >= 0)[:, :, None] & (weights > 0)[:, None])
        numbers, offsets = _in_blocks(ensemble, field, own[row, level], cells[row, corner])
        targets = (start + row) * width + level
        entries = targets.astype(np.uint32), offsets.astype(np.uint32), weights[row, corner]
        order = np.argsort(numbers, kind="stable")
        for same in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if len(same):
                found[int(numbers[same[0]])].append([entry[same] for entry in entries])
    blocks = ensemble.blocks(field.variable, field.index)
    for number in sorted(found):
        targets, offsets, weights = map(np.concatenate, zip(*found.pop(number), strict=True))
        # Each cell is decoded once, however many rows read it.
        read = np.zeros(int(offsets.max()) + 1, bool)
        read[offsets] = True
        cells, indices = np.flatnonzero(read), np.cumsum(read, dtype=np.int32)[offsets] - 1
        starts = np.flatnonzero(np.r_[True, targets[1:] != targets[:-1], True]).astype(np.int32)
        matrix = csr_array((weights, indices, starts), (len(starts) - 1, len(cells)))
        yield BlockWeights(
            field, blocks[number], cells.astype(np.uint32), targets[starts[:-1]], matrix
        )


def _leave_out_land(
    batches: Sequence[ColumnBatch],
    count: int,
    ensemble: MemberFiles,
    land: float | None,
    covered: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Takes masked corners out of the weights. Which of the operator's rows are then usable."""
    usable, misread, marks = np.zeros(count, bool), Counter[str](), dict[str, float]()
    for batch in (batch for batch in batches if batch.blocks):
        masked, constant = _masks(ensemble, batch.blocks, land)
        for block, own in zip(batch.blocks, masked, strict=True):
            if (dry := covered.get(block.field.name)) is not None:
                levels, cells = block.places(block.cells)
                own |= dry[levels % len(dry), cells]
            block.matrix.data[own[block.matrix.indices]] = 0
            block.matrix.eliminate_zeros()
        usable[batch.own] = kept = batch.operator.usable(batch.weights(), batch.own)
        reading = defaultdict(list)
        for block, values in zip(batch.blocks, constant, strict=True):
            if np.isfinite(values).any():
                name, corners = block.field.name, block.matrix.tocoo()
                rows = block.targets[corners.row] // batch.shapes[name][1]
                if (found := kept[rows] & np.isfinite(values)[corners.col]).any():
                    reading[name].append(rows[found])
                    marks.setdefault(name, values[corners.col[found][0]])
        for name, rows in reading.items():
            misread[name] += len(np.unique(np.concatenate(rows)))
    for name, mark in marks.items():
        warn(
            f"{misread[name]:,} of the observations of {name!r} read cells that are {mark:.7g} in "
            f"every member. If such cells are land, give --land={mark:.7g}",
            QualityControlWarning,
        )
    return usable


def _masks(
    ensemble: MemberFiles, blocks: Sequence[BlockWeights], land: float | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Which cells are masked; and where all members hold one likely mark of land, that, or NaN."""
    first = [v for _, number, v in _sampled(ensemble, ensemble.parts[0], blocks) if number == 0]
    ends = np.cumsum([len(own) for own in first[:-1]], dtype=int)
    marked = np.split(find_sentinels(np.concatenate(first), None), ends)
    # Only where the first member holds a number that may mark land must the others be read.
    suspect = [m | (own == 0) | is_land(own, land) for m, own in zip(marked, first, strict=True)]
    on_land, same = [own.copy() for own in suspect], [own.copy() for own in suspect]
    asked = [k for k, own in enumerate(suspect) if own.any()]
    narrowed = [blocks[k]._replace(cells=blocks[k].cells[suspect[k]]) for k in asked]

    def compare(part: MemberGroup) -> None:
        for position, _, values in _sampled(ensemble, part, narrowed):
            k = asked[position]
            on_land[k][suspect[k]] &= is_land(values, land)
            same[k][suspect[k]] &= values == first[k][suspect[k]]

    if asked:
        ensemble.processes.share(ensemble.parts, compare, lambda _: None)
    for k in asked:
        on_land[k], same[k] = np.all(ensemble.processes.gather((on_land[k], same[k])), axis=0)
    masked = [np.isnan(own) | dry for own, dry in zip(first, on_land, strict=True)]
    return masked, [np.where(equal, own, np.nan) for equal, own in zip(same, first, strict=True)]


def predict(
    ensemble: MemberFiles,
    batches: Sequence[ColumnBatch],
    count: int,
    title: str,
    copy_of: Callable[[Path], Path | None] = lambda _: None,
) -> np.ndarray:
    """H(x) (members, `count` rows) of each member, or its copy; NaN where a row is not usable."""
    predicted, weights = np.full((len(ensemble), count), np.nan), [b.weights() for b in batches]
    usable = [b.operator.usable(own, b.own) for b, own in zip(batches, weights, strict=True)]
    blocks = [block for batch in batches for block in batch.blocks]

    def observe(part: MemberGroup) -> None:
        members = slice(part.numbers.start, part.numbers.stop)
        with closing(_sampled(ensemble, part, blocks, copy_of(part.path))) as sampled:
            for batch, totals, kept in zip(batches, weights, usable, strict=True):
                found = batch.operator.predict(_gathered(batch, totals, part, sampled), batch.own)
                found[:, ~kept] = np.nan
                predicted[members, batch.rows] = found

    ensemble.fill(predicted, observe, title)
    return predicted


def _gathered(
    batch: ColumnBatch,
    weights: Mapping[str, np.ndarray],
    part: MemberGroup,
    sampled: Iterator[tuple[int, int, np.ndarray]],
) -> dict[str, ModelColumns]:
    """The columns of a group of members, from the values that are `sampled` next."""
    sums = {name: np.zeros((len(part.numbers), *own.shape)) for name, own in weights.items()}
    for block in batch.blocks:
        for own in sums[block.field.name]:
            np.add.at(own.ravel(), block.targets, block.matrix @ next(sampled)[2])
    with np.errstate(invalid="ignore"):
        return {
            name: ModelColumns(np.divide(own, weights[name], out=own), weights[name])
            for name, own in sums.items()
        }


def _sampled(
    ensemble: MemberFiles,
    part: MemberGroup,
    blocks: Sequence[BlockWeights],
    copy: Path | None = None,
) -> Generator[tuple[int, int, np.ndarray], None, None]:
    """The number of a block and of a member, and that member's values in the block's `cells`."""
    wanted = ((block.field.name, block.field.at(block.box)) for block in blocks)
    for k, numbers in enumerate(ensemble.read(part, wanted, copy)):
        item = ensemble.held[part.path][blocks[k].field.name]
        for number, own in zip(part.numbers, numbers, strict=True):
            yield k, number, item.decoded(own.ravel()[blocks[k].cells])
