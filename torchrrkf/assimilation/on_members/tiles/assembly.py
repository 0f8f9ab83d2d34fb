"""Make the new members from the tiles.

HDF5 allows one writer a file, and a kill can tear a file that it is changing. So tiles never go
straight into a member: one process copies it, and writes all of them in, always in the same order.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from torchrrkf.assimilation.on_members.ensemble import MemberFiles, MemberGroup
from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.assimilation.on_members.tiles.journal import Journal
from torchrrkf.assimilation.on_members.tiles.plan import Tiling
from torchrrkf.io.stores import opening
from torchrrkf.io.stores.base import Store
from torchrrkf.io.stores.blocks import paste
from torchrrkf.warnings import DataWarning, warn


def assemble(ensemble: MemberFiles, plan: Tiling, journal: Journal) -> dict[Path, Path]:
    """Share out the files that the journal lacks. Returns where each one's successor lies."""
    processes, paths, rounded = ensemble.processes, list(ensemble.held), set()

    @cache
    def starts(tile: int) -> np.ndarray:
        with journal.notes(tile) as notes:
            return np.asarray(notes["starts"])

    def write(number: int) -> None:
        path, copy = paths[number], journal.scratch / f"{number}.partial"
        own_format = opening.format_of(path)
        with journal.writing():
            own_format.copy(path, copy)
        try:
            with own_format.open(copy, writable=True) as store:
                for part in (part for part in ensemble.parts if part.path == path):
                    for field in plan.fields:
                        if _write(store, part, field, ensemble, plan, journal, starts):
                            rounded.add(field.name)
            journal.save_member(number, copy)
        except (OSError, RuntimeError, ValueError) as error:
            raise OSError(f"cannot write the new {path}: {error}") from error

    waiting = processes.first(
        lambda: [number for number in range(len(paths)) if not journal.member(number).exists()]
    )
    with ensemble.progress.counting("writing files", len(paths), len(paths) - len(waiting)) as told:
        processes.share(waiting, write, told)
    for name in sorted(set().union(*processes.gather(rounded))):
        warn(
            f"{name!r} is quantized as it is written, also in cells that were not updated",
            DataWarning,
        )
    return {path: journal.member(number) for number, path in enumerate(paths)}


def _write(
    store: Store,
    part: MemberGroup,
    field: Field,
    ensemble: MemberFiles,
    plan: Tiling,
    journal: Journal,
    starts: Callable[[int], np.ndarray],
) -> bool:
    """Each chunk at most once. Returns whether the store rounded cells that had not changed."""
    item, rounded = ensemble.held[part.path][field.name], False
    for box in ensemble.blocks(item, field.index):
        tiles = [(t, starts(t.number)[t.fields.index(field)]) for t in plan.meeting(field, box)]
        if not (changed := [(tile, own) for tile, own in tiles if own[0] >= 0]):
            continue
        index = field.at(box | part.span)
        numbers = np.require(store.read(item, index), requirements="W")
        old = numbers.copy() if store.rounds(item) else None
        members = part.by_member(item, index, numbers)
        for tile, own in changed:
            file, piece = journal.numbers(tile.number), field.over(tile.box)
            for number, target in zip(part.numbers, members, strict=True):
                paste(target, box, file, int(own[number]), piece)
        store.write(item, index, numbers)
        if old is not None:
            rounded |= bool(((old == numbers) & (old != store.read(item, index))).any())
    return rounded
