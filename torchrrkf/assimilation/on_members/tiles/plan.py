"""Which cells of which fields are analysed together. It does not depend on the processes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.io.stores.blocks import Blocks, Box

_NUMBERS = 2**23  # in a tile of the usual size
_BESIDE = 12  # numbers that are kept for each state, beside the members' own
_ROWS = 256  # Fields share their transforms, up to this many rows. More would make tiles narrow.


class Tile(NamedTuple):
    """All the rows of some fields, on a box of their surface."""

    number: int
    fields: list[Field]
    box: Box


class Tiling:
    """Cuts `fields` into `tiles` of about `size` states."""

    def __init__(self, fields: Sequence[Field], members: int, size: int | None) -> None:
        self.fields, self.size = fields, size or max(1, _NUMBERS // (members + _BESIDE))
        self.tiles: list[Tile] = []
        self.cuts: dict[Field, Blocks] = {}
        self._first: dict[Field, int] = {}
        for batch in _batches(fields):
            rows = sum(field.shape[0] for field in batch)
            cuts, first = Blocks.of(batch[0].surface.sizes, self.size // rows, {}), len(self.tiles)
            self.cuts |= dict.fromkeys(batch, cuts)
            self._first |= dict.fromkeys(batch, first)
            self.tiles += [Tile(number, batch, box) for number, box in enumerate(cuts, first)]

    def meeting(self, field: Field, box: Box) -> list[Tile]:
        """The tiles that hold some of a box of the field."""
        return [self.tiles[self._first[field] + own] for own in self.cuts[field].meeting(box)]


def _batches(fields: Sequence[Field]) -> Iterator[list[Field]]:
    for surface in dict.fromkeys(field.surface for field in fields):
        batch: list[Field] = []
        for field in (field for field in fields if field.surface is surface):
            if batch and sum(own.shape[0] for own in (*batch, field)) > _ROWS:
                yield batch
                batch = []
            batch.append(field)
        yield batch
