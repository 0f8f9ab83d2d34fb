"""The members' numbers on a tile.

A chunk is read whole. Where many tiles cross one, the time would grow with the square of the
field's size, so such a field is first unpacked into plain files, once.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from torchrrkf.assimilation.on_members.ensemble import MemberFiles, MemberGroup
from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.assimilation.on_members.tiles.journal import Journal
from torchrrkf.assimilation.on_members.tiles.plan import Tile, Tiling
from torchrrkf.io.stores.blocks import Blocks, paste, shape_of

_REREAD = 2  # times that a chunk may be read, on average


class TileReader:
    """Reads any of `tiles`, between `unpack` and `remove`."""

    def __init__(
        self, ensemble: MemberFiles, plan: Tiling, tiles: Sequence[Tile], journal: Journal
    ) -> None:
        self.ensemble, self.plan, self.journal = ensemble, plan, journal
        self._unpacked: dict[Field, tuple[Blocks, list[int]]] = {}
        for field in dict.fromkeys(field for tile in tiles for field in tile.fields):
            if any(self._rereads(field, path) > _REREAD for path in ensemble.held):
                blocks = ensemble.blocks(field.variable, field.index)
                starts = accumulate((math.prod(shape_of(box)) for box in blocks), initial=0)
                self._unpacked[field] = blocks, list(starts)

    def _rereads(self, field: Field, path: Path) -> float:
        chunks, cuts = self.ensemble.held[path][field.name].chunks, self.plan.cuts[field]
        return math.prod(
            min(cuts.counts[dim], 1 + (chunks.get(dim, 1) - 1) / step)
            for dim, step in cuts.steps.items()
        )

    def _file(self, field: Field, member: int) -> Path:
        return self.journal.scratch / f"{self.plan.fields.index(field)}-{member}.unpacked"

    def unpack(self) -> None:
        ensemble = self.ensemble
        wanted = [(field, box) for field, (blocks, _) in self._unpacked.items() for box in blocks]

        def unpack_part(part: MemberGroup) -> None:
            blocks = ensemble.read(part, ((own.name, own.at(box)) for own, box in wanted))
            for (field, _), block in zip(wanted, blocks, strict=True):
                for number, own in zip(part.numbers, block, strict=True):
                    with self.journal.writing(), self._file(field, number).open("ab") as file:
                        file.write(np.ascontiguousarray(own).data)

        if wanted:
            with ensemble.progress.counting("unpacking", len(ensemble.parts)) as told:
                ensemble.processes.share(ensemble.parts, unpack_part, told)

    def remove(self) -> None:
        for file in self.journal.scratch.glob("*.unpacked"):
            file.unlink()

    def read(self, tile: Tile) -> Iterator[tuple[Field, int, np.ndarray]]:
        """Each field and member's number, and the stored numbers in the file's order of axes."""
        direct = [field for field in tile.fields if field not in self._unpacked]
        wanted = [(field.name, field.at(tile.box)) for field in direct]
        for part in self.ensemble.parts if direct else ():
            for field, block in zip(direct, self.ensemble.read(part, wanted), strict=True):
                for number, own in zip(part.numbers, block, strict=True):
                    yield field, number, own
        for field in (field for field in tile.fields if field in self._unpacked):
            (blocks, starts), box = self._unpacked[field], field.over(tile.box)
            pieces = [(starts[k], blocks[k]) for k in blocks.meeting(box)]
            for number, member in enumerate(self.ensemble.members):
                own = np.empty(shape_of(box), self.ensemble.held[member.path][field.name].dtype)
                for start, piece in pieces:
                    paste(own, box, self._file(field, number), start * own.itemsize, piece)
                yield field, number, own
