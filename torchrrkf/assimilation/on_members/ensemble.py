"""The members: where each lies, and how they are read a block at a time."""

import math
import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchrrkf.assimilation.on_members.progress import Progress
from torchrrkf.grids import cf
from torchrrkf.io.names import listed
from torchrrkf.io.stores import opening
from torchrrkf.io.stores.base import Index, Variable
from torchrrkf.io.stores.blocks import Blocks
from torchrrkf.runtime.memory import require_memory
from torchrrkf.runtime.processes import Processes

UNFINISHED = "UPDATE_UNFINISHED"  # Lies in a folder while its members are being replaced.
_BLOCK = 2**21  # values that are read at once, unless a chunk is larger


class Member(NamedTuple):
    """A file, and the member's place on its axis of members, if it has one."""

    path: Path
    index: dict[str, int]  # type: ignore[assignment]

    def __str__(self) -> str:
        return str(self.path) + "".join(f" ({axis} {i})" for axis, i in self.index.items())


class MemberGroup(NamedTuple):
    """Members of one file that share their chunks, and so are read together."""

    path: Path
    numbers: range  # in the ensemble
    span: dict[str, slice]  # on the file's axis of members, if it has one

    def by_member(self, item: Variable, index: Index, numbers: np.ndarray) -> np.ndarray:
        """A view (members, ...) of the `numbers` that were read at `index` and `span`."""
        dims = [dim for dim in item.sizes if not isinstance(index.get(dim), int)]
        if own := [dims.index(dim) for dim in self.span if dim in dims]:
            return np.moveaxis(numbers, own[0], 0)
        if len(self.numbers) == 1:
            return numbers[None]
        return np.broadcast_to(numbers, (len(self.numbers), *numbers.shape))


class MemberFiles:
    """The `members` in `paths`, the variables `held` by each file, and who shares the reading."""

    def __init__(
        self, paths: Sequence[Path], axis: str | None, processes: Processes, progress: Progress
    ) -> None:
        self.processes, self.progress = processes, progress
        self.members: list[Member] = []
        self.parts: list[MemberGroup] = []
        self.held: dict[Path, dict[str, Variable]] = {}
        seen: dict[tuple[int, int], Path] = {}
        for path in paths:
            if (marker := path.parent / UNFINISHED).exists():
                raise ValueError(
                    f"{path} is from an update that was cut short ({marker} says so): run that "
                    "again"
                )
            self.held[path], status = opening.contents(path), os.stat(path)
            if (other := seen.get((status.st_dev, status.st_ino))) is not None:
                raise ValueError(f"{path} is given twice" + f", also as {other}" * (other != path))
            seen[status.st_dev, status.st_ino] = path
            self._add(path, axis, alone=len(paths) == 1)
        if not self.members:
            raise ValueError("no member was given")
        self.axes = {dim for member in self.members for dim in member.index}

    def _add(self, path: Path, axis: str | None, alone: bool) -> None:
        held, first = self.held[path].values(), len(self.members)
        sizes = {dim: n for item in held for dim, n in item.sizes.items()}
        stated = [dim for item in held if cf.signs(item, "member").stated for dim in item.sizes]
        found = [axis] if axis else stated + [d for d in sizes if cf.is_model_name(d, "member")]
        if axis and axis not in sizes:
            raise ValueError(f"{path} has no axis {axis!r}, only {listed(list(sizes))}")
        count, step = (sizes[found[0]], _together(held, found[0])) if found else (1, 1)
        if alone and count < 2:
            raise ValueError(
                f"{path} is one member, and an ensemble needs two or more. Give a file for each, "
                f"or name the members' axis with --member-axis; its axes are {listed(list(sizes))}"
            )
        self.members += [Member(path, dict.fromkeys(found[:1], i)) for i in range(count)]
        for start in range(0, count, step):
            stop = min(count, start + step)
            span = dict.fromkeys(found[:1], slice(start, stop))
            self.parts.append(MemberGroup(path, range(first + start, first + stop), span))

    def __len__(self) -> int:
        return len(self.members)

    def blocks(self, item: Variable, record: Mapping[str, int]) -> Blocks:
        """Of one member's `item` at the `record`, cut along its chunks."""
        sizes = {d: n for d, n in item.sizes.items() if d not in record and d not in self.axes}
        require_memory(
            3 * item.dtype.itemsize * math.prod(item.chunks.values()),
            f"{item.file}: a chunk of {item.path!r}",
            "store it in smaller chunks",
        )
        return Blocks.of(sizes, _BLOCK // len(self.parts[0].numbers), item.chunks)

    def read(
        self, part: MemberGroup, wanted: Iterable[tuple[str, Index]], copy: Path | None = None
    ) -> Generator[np.ndarray, None, None]:
        """The stored numbers (members, ...) of each variable at its index; or those of a `copy`."""
        with opening.reading(part.path, copy) as store:
            for name, index in wanted:
                item = self.held[part.path][name]
                yield part.by_member(item, index, store.read(item, {**index, **part.span}))

    def lacks(
        self, part: MemberGroup, records: Mapping[str, Mapping[str, int]]
    ) -> list[dict[str, int]]:
        """For each of its members, `Store.lacks` of these variables at their records."""
        held = self.held[part.path]
        with opening.reading(part.path) as store:
            return [
                {name: store.lacks(held[name], {**at, **index}) for name, at in records.items()}
                for index in (self.members[number].index for number in part.numbers)
            ]

    def fill(self, results: Any, work: Callable[[MemberGroup], None], title: str) -> None:
        """The processes share the `work` of filling `results`, which has an entry a member."""
        processes = self.processes
        with self.progress.counting(title, len(self.parts)) as told:
            processes.share(self.parts, work, told)
        for number, part in enumerate(self.parts if processes.count > 1 else ()):
            owner, rows = number % processes.count, slice(part.numbers.start, part.numbers.stop)
            own = results[rows] if owner == processes.rank else None
            results[rows] = processes.gather(own)[owner]


def _together(held: Iterable[Variable], axis: str) -> int:
    """How many members lie interleaved in the largest variable."""
    item = max(
        (own for own in held if axis in own.sizes), key=lambda v: math.prod(v.sizes.values())
    )
    return item.chunks.get(axis) or (max(1, item.sizes[axis]) if [*item.sizes][-1] == axis else 1)
