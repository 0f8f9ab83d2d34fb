"""The processes that share one ensemble, and what they exchange."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torchrrkf.runtime import large

_Result = TypeVar("_Result")
_SLAB = 2**24  # bytes sent at a time, so that no buffer is as large as the ensemble


class ProcessLost(ConnectionError):
    """Another process of the run has ended, or no longer answers."""


def even_parts(total: int, count: int) -> list[int]:
    """The lengths of `count` parts of `total`, cut as a DTensor cuts them. Some may be zero."""
    most = -(-total // count)
    return [max(0, min(most, total - part * most)) for part in range(count)]


class Team:
    """One of `count` processes. All must make the same calls, in the same order."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.group: Any = dist.group.WORLD if group is None else group
        self.rank, self.count = dist.get_rank(self.group), dist.get_world_size(self.group)
        if self.rank < 0:
            raise ValueError("this process is not in the group")

    def __deepcopy__(self, memory: dict[int, Any]) -> Team:
        return self

    def __reduce__(self) -> Any:
        raise TypeError("a distributed filter cannot be pickled; use its save_state")

    def own(self, lengths: Sequence[int]) -> slice:
        """This process's part, of parts with these lengths."""
        start = sum(lengths[: self.rank])
        return slice(start, start + lengths[self.rank])

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Around an exchange, so that its failure names the likely cause."""
        try:
            yield
        except RuntimeError as error:
            raise ProcessLost(
                f"process {self.rank} of {self.count} lost touch with the others: another one has "
                "died, or does not answer. Its own output says why. What was saved is whole, and "
                "the run can be resumed"
            ) from error

    def sum(self, values: Tensor) -> Tensor:
        """Over the processes. It overwrites `values`."""
        values = _constant(values).contiguous()
        with self.talking():
            dist.all_reduce(values, group=self.group)
        return values

    def collected(self, item: Any) -> list[Any]:
        """Each process's small Python object."""
        found = [None] * self.count
        with self.talking():
            dist.all_gather_object(found, item, group=self.group)
        return found

    def first(self, work: Callable[[], _Result]) -> _Result:
        return first_of(self, work)

    def joined(self, part: Tensor, lengths: Sequence[int], axis: int) -> Tensor:
        """All processes' parts, which have these lengths along `axis`."""
        shape = list(part.shape)
        shape[axis] = max(lengths)
        padded = part.new_zeros(shape)
        padded.narrow(axis, 0, part.shape[axis]).copy_(_constant(part))
        pieces = [torch.empty_like(padded) for _ in lengths]
        with self.talking():
            dist.all_gather(pieces, padded, group=self.group)
        kept = zip(pieces, lengths, strict=True)
        return torch.cat([piece.narrow(axis, 0, length) for piece, length in kept], axis)

    def exchanged(self, pieces: list[Tensor], expected: list[Tensor]) -> list[Tensor]:
        """Sends each other process its piece. Those that come have the shapes of `expected`."""
        out, back = (
            [t.numel() * (k != self.rank) for k, t in enumerate(each)]
            for each in (pieces, expected)
        )
        sent, received = (pieces[0].new_empty(sum(sizes)) for sizes in (out, back))
        for room, piece in zip(sent.split(out), pieces, strict=True):
            if len(room):
                room.view(piece.shape).copy_(piece)
        with self.talking():
            dist.all_to_all_single(received, sent, back, out, group=self.group)
        arrived = enumerate(zip(received.split(back), expected, strict=True))
        return [
            pieces[k] if k == self.rank else flat.view(like.shape) for k, (flat, like) in arrived
        ]

    def sharded(self, rows: Tensor, height: int) -> Tensor:
        """This process's `rows` as its part of a DTensor (..., height, n)."""
        from torch.distributed.tensor import DeviceMesh, DTensor, Shard  # slow to import

        whole = torch.empty(*rows.shape[:-2], height, rows.shape[-1], device="meta")
        mesh, cut = DeviceMesh.from_group(self.group, rows.device.type), [Shard(rows.ndim - 2)]
        return DTensor.from_local(
            rows.contiguous(), mesh, cut, shape=whole.shape, stride=whole.stride()
        )

    def own_rows(self, rows: Tensor) -> Tensor:
        """This process's part of `rows` (..., height, n), which may be whole or `sharded`."""
        own = self.own(even_parts(rows.shape[-2], self.count))
        if not is_sharded(rows):
            return rows[..., own, :]
        local = rows.to_local()  # type: ignore[attr-defined]
        if local.shape != (*rows.shape[:-2], own.stop - own.start, rows.shape[-1]):
            raise ValueError("a DTensor must be sharded by member, over the filter's processes")
        return local


class Columns(NamedTuple):
    """Which of `width` columns each process takes. One that several take is the last one's."""

    team: Team
    parts: Sequence[slice | Tensor]
    width: int

    @staticmethod
    def even(team: Team, width: int) -> Columns:
        ends = [width * rank // team.count for rank in range(team.count + 1)]
        # With more processes than columns, some do the same work.
        parts = [slice(min(a, width - 1), max(a + 1, b)) for a, b in pairwise(ends)]
        return Columns(team, parts, width)

    @property
    def own(self) -> slice | Tensor:
        return self.parts[self.team.rank]

    @property
    def widths(self) -> list[int]:
        return [p.stop - p.start if isinstance(p, slice) else len(p) for p in self.parts]

    def from_rows(self, rows: Tensor, heights: Sequence[int]) -> Tensor:
        """From this process's rows (..., height, width) to all rows of its own columns."""
        own = self.widths[self.team.rank]
        columns = large.empty((*rows.shape[:-2], sum(heights), own), rows)
        for mine, theirs in self._slabs(_constant(rows), columns, heights):
            arrived = self.team.exchanged([mine[..., part] for part in self.parts], theirs)
            for target, piece in zip(theirs, arrived, strict=True):
                target.copy_(piece)
        return columns

    def to_rows(self, columns: Tensor, heights: Sequence[int]) -> Tensor:
        """Undoes `from_rows`."""
        rows = large.empty((*columns.shape[:-2], heights[self.team.rank], self.width), columns)
        for mine, theirs in self._slabs(rows, _constant(columns), heights):
            arrived = self.team.exchanged(theirs, [mine[..., :width] for width in self.widths])
            for part, piece in zip(self.parts, arrived, strict=True):
                mine[..., part] = piece
        return rows

    def _slabs(
        self, rows: Tensor, columns: Tensor, heights: Sequence[int]
    ) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """A few of its own `rows` at a time, and as many of each process's among `columns`."""
        count = max(1, _SLAB // (rows.shape[:-2].numel() * self.width * rows.element_size()))
        blocks = columns.split(list(heights), -2)
        for start in range(0, max(heights), count):
            few = slice(start, start + count)
            yield rows[..., few, :], [block[..., few, :] for block in blocks]

    def whole(self, values: Tensor) -> Tensor:
        """From each process's `values` (..., its columns) to all (..., width)."""
        result = values.new_empty(*values.shape[:-1], self.width)
        pieces = self.team.joined(values, self.widths, -1).split(self.widths, -1)
        for piece, part in zip(pieces, self.parts, strict=True):
            result[..., part] = piece
        return result


def first_of(
    team: Team | None,
    work: Callable[[], _Result],
    told: tuple[type[Exception], ...] = (OSError,),
    portable: Callable[[Exception], Exception] = lambda error: error,
) -> _Result:
    """Does `work` in the first process, and gives all of them its result or its error.

    An error travels only if it is of a kind that is `told`, in the form that `portable` gives it.
    """
    if team is None:
        return work()
    outcome: tuple[Any, Exception | None]
    try:
        outcome = work() if team.rank == 0 else None, None
    except told as error:
        outcome = None, portable(error)
    result, failure = team.collected(outcome)[0]
    if failure is not None:
        raise failure
    return cast(_Result, result)


def is_sharded(tensor: object) -> bool:
    return isinstance(tensor, Tensor) and hasattr(type(tensor), "to_local")


def _constant(tensor: Tensor) -> Tensor:
    if tensor.requires_grad:
        raise NotImplementedError(
            "a distributed filter has no gradients: run it under torch.no_grad(), and train it "
            "undistributed"
        )
    return tensor
