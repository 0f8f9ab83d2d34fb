"""What the observations read of a field, gathered a block at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchrrkf.assimilation.on_members.ensemble import MemberFiles, MemberGroup
from torchrrkf.assimilation.on_members.fields import Field, is_land
from torchrrkf.grids.axes import LEAST_WEIGHT
from torchrrkf.grids.geometry import Geometry
from torchrrkf.io.sentinels import find_sentinels
from torchrrkf.io.stores.blocks import Box
from torchrrkf.warnings import QualityControlWarning, warn

_AT_ONCE = 2**16  # observations


class Piece(NamedTuple):
    """The corners that lie in one block of a field, with an entry for each."""

    field: Field
    box: Box
    rows: np.ndarray  # of the table
    offsets: np.ndarray  # in the flattened block
    weights: np.ndarray

    def where(self, kept: np.ndarray) -> "Piece":
        return Piece(self.field, self.box, self.rows[kept], self.offsets[kept], self.weights[kept])


def locate(
    ensemble: MemberFiles, field: Field, geometry: Geometry, places: np.ndarray, rows: np.ndarray
) -> list[Piece]:
    """The corners around the finite `places` of the table's `rows`, whether land or not."""
    blocks, stencil = ensemble.blocks(field.variable, field.index), geometry.locate(places)
    shape, found = [field.variable.sizes[dim] for dim in field.dims], defaultdict(list)
    for start in range(0, len(rows), _AT_ONCE):
        own, cells, weights = (whole[start : start + _AT_ONCE] for whole in (rows, *stencil))
        at = np.nonzero(weights)
        numbers, offsets = blocks.locate(
            dict(zip(field.dims, np.unravel_index(cells[at], shape), strict=True))
        )
        entries = own[at[0]].astype(np.int32), offsets.astype(np.uint32), weights[at]
        order = np.argsort(numbers, kind="stable")
        for same in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if len(same):
                found[int(numbers[same[0]])].append([entry[same] for entry in entries])
    return [
        Piece(field, blocks[number], *map(np.concatenate, zip(*found.pop(number), strict=True)))
        for number in sorted(found)
    ]


def at_sea(
    ensemble: MemberFiles, pieces: list[Piece], land: float | None, count: int
) -> list[Piece]:
    """Without the corners on land, and the other weights rescaled. The table has `count` rows."""
    if not pieces:
        return []
    first = [v for _, number, v in _sampled(ensemble, ensemble.parts[0], pieces) if number == 0]
    ends = np.cumsum([len(own) for own in first[:-1]], dtype=int)
    marked = np.split(find_sentinels(np.concatenate(first), None), ends)
    # Only where the first member holds a number that may mark land must the others be read.
    doubts = [m | (own == 0) | is_land(own, land) for m, own in zip(marked, first, strict=True)]
    ashore, blank = _agreed(ensemble, pieces, first, doubts, land)
    wet = [~(np.isnan(own) | dry) for own, dry in zip(first, ashore, strict=True)]
    totals, misread, marks = np.zeros(count), np.zeros(count, bool), []
    for piece, kept in zip(pieces, wet, strict=True):
        np.add.at(totals, piece.rows, piece.weights * kept)
    for k, (piece, kept) in enumerate(zip(pieces, wet, strict=True)):
        kept &= totals[piece.rows] > LEAST_WEIGHT
        misread[piece.rows[kept & blank[k]]] = True
        marks += first[k][kept & blank[k]][:1].tolist()
        pieces[k] = piece = piece.where(kept)
        piece.weights[:] /= totals[piece.rows]
    if marks:
        warn(
            f"{misread.sum():,} of the observations of {pieces[0].field.name!r} read cells that "
            f"are {marks[0]:.7g} in every member. If such cells are land, give "
            f"--land={marks[0]:.7g}",
            QualityControlWarning,
        )
    return [piece for piece in pieces if len(piece.rows)]


def _agreed(
    ensemble: MemberFiles,
    pieces: Sequence[Piece],
    first: Sequence[np.ndarray],
    doubts: Sequence[np.ndarray],
    land: float | None,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Among the `doubts`: where all members hold `land`, and where all equal the `first`."""
    ashore, same = [own.copy() for own in doubts], [own.copy() for own in doubts]
    if not (asked := [k for k, own in enumerate(doubts) if own.any()]):
        return ashore, same
    narrowed, processes = [pieces[k].where(doubts[k]) for k in asked], ensemble.processes

    def compare(part: MemberGroup) -> None:
        for position, _, values in _sampled(ensemble, part, narrowed):
            k = asked[position]
            ashore[k][doubts[k]] &= is_land(values, land)
            same[k][doubts[k]] &= values == first[k][doubts[k]]

    processes.share(ensemble.parts, compare, lambda _: None)
    for k in asked:
        ashore[k], same[k] = np.all(processes.gather((ashore[k], same[k])), axis=0)
    return ashore, same


def rows_read(pieces: Sequence[Piece], count: int) -> np.ndarray:
    """Which of the table's `count` rows have a corner."""
    found = np.zeros(count, bool)
    for piece in pieces:
        found[piece.rows] = True
    return found


def predict(
    ensemble: MemberFiles,
    pieces: Sequence[Piece],
    count: int,
    title: str,
    copy_of: Callable[[Path], Path | None] = lambda _: None,
) -> np.ndarray:
    """(members, rows): each member, or its copy, at each row; NaN at a row without a corner."""
    predicted = np.tile(np.where(rows_read(pieces, count), 0, np.nan), (len(ensemble), 1))

    def interpolate(part: MemberGroup) -> None:
        for k, number, values in _sampled(ensemble, part, pieces, copy_of(part.path)):
            np.add.at(predicted[number], pieces[k].rows, values * pieces[k].weights)

    ensemble.fill(predicted, interpolate, title)
    return predicted


def _sampled(
    ensemble: MemberFiles, part: MemberGroup, pieces: Sequence[Piece], copy: Path | None = None
) -> Iterator[tuple[int, int, np.ndarray]]:
    """The number of a piece and of a member, and that member's values at the piece's corners."""
    wanted = ((piece.field.name, piece.field.at(piece.box)) for piece in pieces)
    for k, block in enumerate(ensemble.read(part, wanted, copy)):
        item = ensemble.held[part.path][pieces[k].field.name]
        for number, own in zip(part.numbers, block, strict=True):
            yield k, number, item.decoded(own.ravel()[pieces[k].offsets])
