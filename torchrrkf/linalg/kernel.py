"""Makes a factorization one opaque operation, with its own backward pass.

Inside, it may test a fast result and fall back to a safe one. The compiler sees only its shapes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def kernel(
    forward: Callable[..., Any], shapes: Callable[..., Any], backward: Callable[..., Tensor]
) -> Callable[..., Any]:
    """`forward(matrices, *numbers)` as an operation.

    `shapes` returns empty results; `backward(matrices, *results, *gradients)` the input's gradient.
    """
    name = f"torchrrkf::{forward.__name__.strip('_')}"
    operation = torch.library.custom_op(name, forward, mutates_args=())
    operation.register_fake(shapes)

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0], *(output if isinstance(output, tuple) else [output]))
        ctx.numbers = len(inputs) - 1

    def differentiate(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        with torch.autocast("cuda" if gradients[0].is_cuda else "cpu", enabled=False):
            return backward(*ctx.saved_tensors, *gradients), *[None] * ctx.numbers

    operation.register_autograd(differentiate, setup_context=remember)

    def run(matrices: Tensor, *numbers: int) -> Any:
        if torch.compiler.is_compiling() or matrices.requires_grad or matrices.is_meta:
            return operation(matrices, *numbers)
        return forward(matrices, *numbers)  # The dispatcher costs more than a small kernel.

    return run


def finite_items(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices with those that are not finite zeroed, and NaN or 0 (..., 1, 1) to say which.

    One NaN item would make `torch.linalg` raise for all, or a test of accuracy fail for all.
    """
    finite = matrices.square().sum((-2, -1), keepdim=True).isfinite()
    return matrices.where(finite, 0), matrices.new_zeros(()).where(finite, torch.nan)
