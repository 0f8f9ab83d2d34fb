"""Makes a factorization one opaque operation, with its own backward pass.

Inside, it may test a fast result and fall back to a safe one. The compiler sees only its shapes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrrkf.runtime import large
from torchrrkf.runtime.internals import in_forward_mode, in_tracer
from torchrrkf.runtime.precision import in_backward

_LIBRARY = torch.library.Library("torchrrkf", "DEF")
_TAGS = (torch.Tag.cudagraph_unsafe,)  # A replay would skip the Python that picks the route.


def kernel(
    forward: Callable[..., Any], shapes: Callable[..., Any], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """`forward(*tensors, *numbers)` as an operation.

    `shapes` returns empty results. `backward(*tensors, *results, *gradients)` returns the gradient
    of the tensor, or a tuple if there are several.
    """
    name = forward.__name__.strip("_").removesuffix("_forward")
    _LIBRARY.define(name + torch.library.infer_schema(forward, mutates_args=()), tags=_TAGS)
    _LIBRARY.impl(name, forward, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchrrkf::{name}", shapes)
    operation = getattr(torch.ops.torchrrkf, name).default

    class Differentiable(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *arguments: Any) -> Any:
            results = operation(*arguments)
            tensors = [value for value in arguments if isinstance(value, Tensor)]
            ctx.save_for_backward(*tensors, *(results if isinstance(results, tuple) else [results]))
            ctx.numbers = len(arguments) - len(tensors)
            return results

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
            with in_backward(gradients[0]):
                found = backward(*ctx.saved_tensors, *gradients)
            return *(found if isinstance(found, tuple) else [found]), *[None] * ctx.numbers

    def run(*arguments: Any) -> Any:
        refuse_forward_mode()
        if torch.is_grad_enabled() and any(
            isinstance(a, Tensor) and a.requires_grad for a in arguments
        ):
            return Differentiable.apply(*arguments)
        if torch.compiler.is_compiling() or in_tracer() or arguments[0].is_meta:
            return operation(*arguments)
        return forward(*arguments)  # The dispatcher costs more than a small kernel.

    return run


def refuse_forward_mode() -> None:
    """The kernels would drop a tangent, and say nothing."""
    if in_forward_mode():
        raise NotImplementedError(
            "a filter has no derivative in forward mode (jvp, jacfwd, dual tensors); "
            "use reverse mode: backward() or torch.autograd.grad"
        )


def finite_items(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices with those that are not finite zeroed, and NaN or 0 (..., 1, 1) to say which.

    One NaN item would make `torch.linalg` raise for all, or a test of accuracy fail for all.
    """
    finite = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True).square().isfinite()
    zero = matrices.new_zeros(())
    return large.where(finite, matrices, zero), zero.where(finite, torch.nan)
