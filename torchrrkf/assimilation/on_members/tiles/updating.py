"""Take tiles from the members, through the analysis, to the journal."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.on_members.analysis import AnalysedCells, analyse
from torchrrkf.assimilation.on_members.ensemble import MemberFiles
from torchrrkf.assimilation.on_members.fields import Field, is_land
from torchrrkf.assimilation.on_members.method import UpdateMethod
from torchrrkf.assimilation.on_members.tiles import summary
from torchrrkf.assimilation.on_members.tiles.journal import Journal
from torchrrkf.assimilation.on_members.tiles.plan import Tile, Tiling
from torchrrkf.assimilation.on_members.tiles.source import TileReader
from torchrrkf.io.stores.packing import pack
from torchrrkf.steps.analysis.local.streamed import StreamedAnalysis


def update_tiles(
    ensemble: MemberFiles,
    plan: Tiling,
    method: UpdateMethod,
    analysis: StreamedAnalysis,
    journal: Journal,
) -> int:
    """Share out the tiles that the journal lacks. Returns how many it had."""
    processes, progress, found = ensemble.processes, ensemble.progress, set()

    def look_for(tile: Tile) -> None:
        if journal.has_tile(tile.number):
            found.add(tile.number)

    processes.share(plan.tiles, look_for, lambda _: None)
    finished = set().union(*processes.gather(found))
    if finished:
        progress.say(f"resuming: {len(finished):,} of {len(plan.tiles):,} tiles are finished")
    waiting = [tile for tile in plan.tiles if tile.number not in finished]
    source = TileReader(ensemble, plan, waiting, journal)
    source.unpack()
    with progress.counting("analysing tiles", len(plan.tiles), len(finished)) as told:
        processes.share(waiting, lambda tile: _update(tile, source, method, analysis), told)
    processes.first(source.remove)
    return len(finished)


def _update(
    tile: Tile, source: TileReader, method: UpdateMethod, analysis: StreamedAnalysis
) -> None:
    ensemble, fields = source.ensemble, tile.fields
    ends = list(accumulate((field.shape[0] for field in fields), initial=0))
    rows = {field: slice(*span) for field, span in zip(fields, pairwise(ends), strict=True)}
    points = fields[0].surface.points(tile.box)
    values = np.empty((len(ensemble), ends[-1], len(points)))
    stored: dict[Field, list[np.ndarray]] = {field: [] for field in fields}
    for field, number, numbers in source.read(tile):
        stored[field].append(np.require(field.rows_of(numbers), requirements=["C", "W"]))
        item = ensemble.held[ensemble.members[number].path][field.name]
        values[number, rows[field]] = item.decoded(stored[field][number])
    if (land := method.options.land) is not None:
        values[:, np.all([is_land(own, land) for own in values], axis=0)] = np.nan
    signed, nowhere = values.min(0) < 0, np.isnan(points).any(-1)
    for field in fields:
        if (np.ptp(values[:, rows[field], nowhere], axis=0) > 0).any():
            raise ValueError(
                f"{ensemble.members[0]}: {field.name!r} has values where it has no coordinates"
            )
    heights = np.concatenate([method.row_levels(field) for field in fields])
    whole = analyse(values, heights, points, analysis, method.options.inflation)

    arrays: list[np.ndarray] = []
    notes: dict[str, Any] = {"starts": np.full((len(fields), len(ensemble)), -1)}
    end = 0
    for k, (field, own) in enumerate(rows.items()):
        analysed = AnalysedCells(whole.members[:, own], *(part[own] for part in whole[1:]))
        bounds = method.bounds.get(field.name, ValidRange())
        outcome = _store(analysed, stored[field], field, ensemble, bounds)
        outcome.counts["signed"] = int(signed[own].sum())
        notes |= summary.notes(k, field, tile.box, analysed, outcome, field.name in method.shown)
        for number, numbers in enumerate(stored[field] if analysed.changed.any() else ()):
            arrays.append(field.in_file_order(numbers, tile.box))
            notes["starts"][k, number], end = end, end + numbers.nbytes
    source.journal.save_tile(tile.number, arrays, notes)


def _store(
    analysed: AnalysedCells,
    stored: list[np.ndarray],
    field: Field,
    ensemble: MemberFiles,
    bounds: ValidRange,
) -> summary.StoredMoments:
    """Put the new values among the `stored` numbers, and tell what those then mean."""
    at = slice(None) if analysed.changed.all() else np.flatnonzero(analysed.changed)
    mean, squares = np.zeros((2, analysed.changed.sum()))
    counts = {"bounded": 0, "clipped": 0, "negative": 0}
    for number, member in enumerate(ensemble.members if len(mean) else ()):
        item, numbers = ensemble.held[member.path][field.name], stored[number].reshape(-1)
        new = analysed.members[number].reshape(-1)[at]
        if bounds:
            counts["bounded"] += int(np.count_nonzero((new < bounds.low) | (new > bounds.high)))
        try:
            numbers[at], beyond = pack(new, numbers[at], item.attrs, (bounds.low, bounds.high))
        except ValueError as error:
            raise ValueError(f"{member}: {field.name!r}: {error}") from None
        new = item.decoded(numbers[at])
        counts["clipped"] += beyond
        counts["negative"] += int(np.count_nonzero(new < 0))
        step = new - mean  # Welford's method
        mean += step / (number + 1)
        squares += step * (new - mean)
    return summary.StoredMoments(mean, np.sqrt(squares / (len(ensemble) - 1)), counts)
