"""A layout of many states in which the compiler's CPU code for any model fills its vectors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FEWEST_MEMBERS = 8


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
