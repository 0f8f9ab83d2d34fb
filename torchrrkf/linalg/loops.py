"""Hides a loop over sensors from the compiler, which would unroll it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrrkf.linalg.kernel import kernel


def opaque_loop(
    loop: Callable[..., Tensor], fast: Callable[..., Tensor] | None = None
) -> Callable[..., Tensor]:
    """`loop(*tensors)` as one operation. Compiled, its backward pass runs the loop again.

    The result is contiguous, and has the shape of the first argument. `fast` gives the same result
    in a way that autograd need not be able to follow.
    """

    def pull_back(gradient: Tensor, tensors: list[Tensor]) -> list[Tensor]:
        def of_floats(*floats: Tensor) -> Tensor:
            given = iter(floats)
            return loop(*[next(given) if t.is_floating_point() else t for t in tensors])

        pull = torch.func.vjp(of_floats, *[t for t in tensors if t.is_floating_point()])[1]
        return [each.clone(memory_format=torch.contiguous_format) for each in pull(gradient)]

    def backward(*saved: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, _, gradient = saved
        found = list(hidden_pull_back(gradient, tensors))
        return tuple(found.pop(0) if t.is_floating_point() else None for t in tensors)

    pull_back.__name__ = f"{loop.__name__}_backward"
    hidden_pull_back = kernel(pull_back, _gradient_shapes, NotImplementedError)
    hidden = kernel(fast or loop, _shape, backward)

    def run(*tensors: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        return (loop if tracked and not torch.compiler.is_compiling() else hidden)(*tensors)

    return run


def _shape(first: Tensor, *_: Tensor) -> Tensor:
    return first.new_empty(first.shape)


def _gradient_shapes(_: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    return [_shape(t) for t in tensors if t.is_floating_point()]
