"""Runs a function on many states, a few at a time or side by side."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrrkf.runtime import large
from torchrrkf.runtime.devices import thread_count

# Members go through a model in chunks of about this many numbers, which bounds the memory that
# its temporaries take and, on a CPU, keeps them in cache.
_CPU_CHUNK, _GPU_CHUNK = 2**17, 2**26
_SHORTEST_ARC = 2**12
_RECYCLED = 2**21  # Larger temporaries come fresh from the system, at a page fault a page.
_FEWEST_MEMBERS = 8  # that fill a vector


def _chunk(budget: int, each: int, at_least: int) -> int:
    count = budget // each
    if count > 1:  # A model may give each thread whole members.
        at_least = max(at_least, count + -count % thread_count())
    return max(1, count, min(at_least, _RECYCLED // each))


def in_chunks(function: Callable[[Tensor], Tensor], states: Tensor, at_least: int = 1) -> Tensor:
    """Applies a function of (members, *batch, n) to `states` (*batch, members, n)."""
    members = states.movedim(-2, 0)
    budget = _CPU_CHUNK if states.device.type == "cpu" else _GPU_CHUNK
    each = max(1, members.shape[1:].numel())
    count = len(members) if torch.compiler.is_compiling() else _chunk(budget, each, at_least)
    if count >= len(members):
        return function(members.contiguous()).movedim(0, -2).contiguous()
    images = (function(chunk.contiguous()).movedim(0, -2) for chunk in members.split(count))
    first = next(images)
    if first.requires_grad:
        # Copies, since the function may return one work array each time.
        return torch.cat([image.clone() for image in chain([first], images)], -2)
    shape = (*first.shape[:-2], len(members), first.shape[-1])
    result = large.empty(shape, first)
    for place, image in zip(result.split(count, -2), chain([first], images), strict=True):
        place.copy_(image)
    return result


def gains_side_by_side(like: Tensor, members: int) -> bool:
    """Whether `side_by_side` pays for so many states of this kind."""
    return (
        torch.compiler.is_compiling()
        and like.device.type == "cpu"
        and members >= _FEWEST_MEMBERS
        and not like.requires_grad
    )


def side_by_side(function: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
    """As `in_chunks`, with the members next to each other in memory. For compiled code.

    Along the states, a roll or an index keeps a loop from being vectorized; along the members
    nothing does. The function still gets a contiguous tensor, which the compiler never writes out:
    it lays out each temporary like those that it reads.
    """
    members = _written_out(states.mT).movedim(-1, 0).contiguous()
    with _RollsAsSlices():
        images = function(members)
    return _written_out(images.movedim(0, -1)).mT


def stack_side_by_side(*parts: Tensor) -> Tensor:
    """Joins sets of states (*batch, members, n) in that layout."""
    return torch.cat([part.mT for part in parts], -1).mT


def _rolled(tensor: Tensor, shift: int, axis: int) -> Tensor:
    size, repeats = tensor.shape[axis], [1] * tensor.ndim
    repeats[axis] = 2
    return tensor.repeat(repeats).narrow(axis, -shift % size, size).contiguous()


class _RollsAsSlices(TorchFunctionMode):
    """The compiler sees no stride in its own form of a roll, and so loses track of the layout."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is torch.roll or function is Tensor.roll:
            given = dict(zip(("input", "shifts", "dims"), args, strict=False)) | kwargs
            result, shifts, axes = given["input"], given["shifts"], given.get("dims")
            shifts, axes = (v if isinstance(v, (tuple, list)) else [v] for v in (shifts, axes))
            plain = all(type(number) is int for number in (*shifts, *axes))
            if plain and len(shifts) == len(axes) > 0 and result.numel() > 0:
                for shift, axis in zip(shifts, axes, strict=True):
                    result = _rolled(result, shift, axis)
                return result
        return function(*args, **kwargs)


def _written_out(tensor: Tensor) -> Tensor:
    """A view by strides is the one thing that the compiler cannot look through."""
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def along_ring(
    function: Callable[..., Sequence[Tensor]], fields: Sequence[Tensor], behind: int, ahead: int
) -> Sequence[Tensor]:
    """`function(*fields)`, one arc at a time where a CPU's cache would not hold the whole ring.

    The ring is the last axis, on which a field may also have one value for all. `function` must
    treat every ring alike, and reach no further than `behind` and `ahead` along it.
    """
    size = fields[0].shape[-1]
    if torch.compiler.is_compiling() or size <= _SHORTEST_ARC or not fields[0].is_cpu:
        return function(*fields)
    arcs = -(-max(field.numel() for field in fields) // _CPU_CHUNK)
    length = max(-(-size // max(1, arcs)), _SHORTEST_ARC, 16 * (behind + ahead))
    if length >= size:
        return function(*fields)

    def arc(field: Tensor, start: int, end: int) -> Tensor:
        if field.shape[-1] == 1:
            return field
        inside = field[..., max(0, start) : end]
        if start >= 0 and end <= size:
            return inside
        before, after = field[..., size + start :], field[..., : max(0, end - size)]
        return torch.cat([before, inside, after], -1)

    pieces = []
    for start in range(0, size, length):
        end = min(start + length, size)
        images = function(*(arc(field, start - behind, end + ahead) for field in fields))
        pieces.append([image.narrow(-1, behind, end - start) for image in images])
    return [large.cat(parts, -1) for parts in zip(*pieces, strict=True)]
