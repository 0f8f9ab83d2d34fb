"""Cut named axes into boxes of a bounded size."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

Box = dict[str, slice]


@dataclass(frozen=True)
class Blocks:
    """Boxes that are `steps` long, or shorter at the ends, numbered in C order."""

    sizes: dict[str, int]
    steps: dict[str, int]

    @staticmethod
    def of(sizes: dict[str, int], most: int, chunks: Mapping[str, int]) -> Blocks:
        """Of at most `most` cells, but of whole chunks."""
        steps = {dim: max(1, min(length, chunks.get(dim, 1))) for dim, length in sizes.items()}
        for dim in reversed(sizes):
            times = most // math.prod(steps.values())
            steps[dim] = max(steps[dim], min(sizes[dim], steps[dim] * times))
        return Blocks(sizes, steps)

    @cached_property
    def counts(self) -> dict[str, int]:
        return {dim: -(-self.sizes[dim] // step) for dim, step in self.steps.items()}

    def __len__(self) -> int:
        return math.prod(self.counts.values())

    def __iter__(self) -> Iterator[Box]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> Box:
        box = {}
        for dim, step in reversed(self.steps.items()):
            number, place = divmod(number, self.counts[dim])
            box[dim] = slice(place * step, min(self.sizes[dim], (place + 1) * step))
        return {dim: box[dim] for dim in self.sizes}

    def meeting(self, box: Box) -> Iterator[int]:
        """The numbers of the blocks that overlap `box`, which may have further axes."""
        spans = (range(box[d].start // n, -(-box[d].stop // n)) for d, n in self.steps.items())
        for places in product(*spans):
            number = 0
            for place, count in zip(places, self.counts.values(), strict=True):
                number = number * count + place
            yield number

    def locate(self, cells: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The block of each cell, and its place in the flattened block."""
        number, offset = np.zeros((2, 1), int)
        for dim, step in self.steps.items():
            place, rest = np.divmod(cells[dim], step)
            number = number * self.counts[dim] + place
            offset = offset * np.minimum(step, self.sizes[dim] - place * step) + rest
        return number, offset


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box.values())


def paste(target: np.ndarray, box: Box, file: Path, start: int, piece: Box) -> None:
    """Where the two overlap, fill `target` from the bare numbers of `piece` at byte `start`."""

    def overlap(own: Box, other: Box) -> tuple[slice, ...]:
        return tuple(
            slice(max(0, other[dim].start - span.start), other[dim].stop - span.start)
            for dim, span in own.items()
        )

    source = np.memmap(file, target.dtype, "r", start, shape_of(piece))
    target[overlap(box, piece)] = source[overlap(piece, box)]
