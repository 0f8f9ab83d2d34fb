"""Batched matrix products, by the route that is fastest for the shapes."""

import torch
from torch import Tensor

from torchrrkf.linalg import checks, native
from torchrrkf.linalg.kernel import kernel
from torchrrkf.runtime import large
from torchrrkf.runtime.internals import in_forward_mode
from torchrrkf.runtime.native.operands import Read, Write

_FEWEST_ITEMS, _LARGEST = 32, 96  # The range in which the CPU kernel beats BLAS.

_PRODUCT = native.declare(
    "kernels",
    "product",
    left=Read("*items rows inner", transposable=True),
    right=Read("*items inner columns", transposable=True),
    result=Write("*items rows columns"),
    passes="items, rows, inner, columns, left.transposed, right.transposed",
)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, for operands with at least two axes."""
    rows, inner, columns = left.shape[-2], left.shape[-1], right.shape[-1]
    shared = right.shape[:-2].numel() == 1 and right.ndim <= left.ndim
    if torch.compiler.is_compiling():
        # The compiler fuses these with their neighbours; BLAS pays a call for each item or row.
        if inner <= 4 and columns <= 8:
            terms = [left[..., k : k + 1] * right[..., k : k + 1, :] for k in range(inner)]
            return sum(terms[1:], terms[0])
        if rows == 1 and not shared and right.stride(-1) == 1:
            return (left.mT * right).sum(-2, keepdim=True)
        if rows == 1 and not shared:
            return (left * right.mT).sum(-1).unsqueeze(-2)
    elif left.shape[:-2] == right.shape[:-2] == (1,) and max(rows, columns) <= _LARGEST:
        return torch.bmm(left, right)  # For one small experiment, reshapes are most of the cost.
    if shared:  # One matrix product serves the whole batch.
        return large.matmul(left, right.reshape(inner, columns))
    many = left.shape[:-2] == right.shape[:-2] and left.shape[:-2].numel() >= _FEWEST_ITEMS
    small = max(rows, inner, columns) <= _LARGEST and (rows > 1 or inner * columns <= 256)
    if not (many and small and left.device.type == "cpu") or in_forward_mode():
        return large.matmul(left, right)
    return _operation(left, right)


def sandwich(outer: Tensor, core: Tensor) -> Tensor:
    """outerᵀ core outer."""
    return product(product(outer.mT, core), outer)


def _gram_if_any(rows: Tensor, wanted: Tensor) -> Tensor:
    if checks.holds(~wanted, ("unwanted", rows.shape)):
        return _gram_shape(rows, wanted).zero_()
    return product(rows, rows.mT)


def _gram_shape(rows: Tensor, wanted: Tensor) -> Tensor:
    return rows.new_empty(*rows.shape[:-1], rows.shape[-2])


def _gram_backward(
    rows: Tensor, wanted: Tensor, _: Tensor, gradient: Tensor
) -> tuple[Tensor, None]:
    return product(gradient + gradient.mT, rows), None


# rows rowsᵀ; or zeros, at no cost, if nothing in the mask `wanted` is set.
gram_if_any = kernel(_gram_if_any, _gram_shape, _gram_backward)


def _small_products(left: Tensor, right: Tensor) -> Tensor:
    if left.dtype != right.dtype or left.shape[-1] != right.shape[-2] or not native.suits(left, 1):
        return left @ right
    stored = [
        part if part.is_contiguous() or part.mT.is_contiguous() else part.contiguous()
        for part in (left, right)
    ]
    result = _shape(left, right)
    _PRODUCT(*stored, result)
    return result


def _shape(left: Tensor, right: Tensor) -> Tensor:
    return left.new_empty(*left.shape[:-1], right.shape[-1])


def _backward(left: Tensor, right: Tensor, _: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    return product(gradient, right.mT), product(left.mT, gradient)


_operation = kernel(_small_products, _shape, _backward)
