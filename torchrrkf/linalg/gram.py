"""Adding a diagonal noise, and the Kalman update, each as one CPU kernel on a Gram matrix.

They have no gradient. An item whose pivots are too small to trust is done again by Householder's
method, so no item's result depends on the others.
"""

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.basics import stack_rows
from torchrrkf.linalg.kernel import kernel
from torchrrkf.linalg.products import product
from torchrrkf.linalg.triangular import cholesky_rows
from torchrrkf.linalg.updates import triangular_update
from torchrrkf.runtime.internals import constant_when_compiled
from torchrrkf.runtime.native.operands import Read, Write

# A vector of larger matrices outgrows the cache, and a few large ones leave its lanes idle.
_LARGEST, _LARGEST_FEW, _FEW = 256, 96, 3

_WITH_NOISE = native.declare(
    "cholesky",
    "cholesky_with_noise",
    rows=Read("*items height size", transposable=True),
    variances=Read("*items size"),
    result=Write("*items count size"),
    inaccurate=Write("*items"),
    share=float,
    passes="items, height, size, count, rows.transposed, share",
    requires=["count <= size"],
)
_UPDATE_FACTOR = native.declare(
    "cholesky",
    "update_factor",
    seen=Read("*items height sensors"),
    target=Read("*items 1 sensors"),
    factor=Read("*items count size"),
    shift=Write("*items size"),
    result=Write("*items count size"),
    density=Write("*items"),
    inaccurate=Write("*items"),
    share=float,
    passes="items, height, sensors, count, size, share",
    requires=["count <= height"],
)


def suits(matrices: Tensor, *others: Tensor) -> bool:
    """Whether these kernels pay for `matrices` (..., k, n). `others` are further operands."""
    largest = _LARGEST if matrices.shape[:-2].numel() > _FEW else _LARGEST_FEW
    operands = (matrices, *others)
    return (
        _is_built(matrices.device.type, matrices.dtype)
        and max(matrices.shape[-2] // 2, *[part.shape[-1] for part in operands]) <= largest
        and all(part.dtype == matrices.dtype and part.numel() > 0 for part in operands)
        and not (torch.is_grad_enabled() and any(part.requires_grad for part in operands))
    )


@constant_when_compiled
def _is_built(device: str, dtype: torch.dtype) -> bool:
    return device == "cpu" and native.serves(torch.empty(0, dtype=dtype, device=device), "cholesky")


def cholesky_with_noise(rows: Tensor, std: Tensor, count: int) -> Tensor:
    """`cholesky_rows` of `rows` (..., k, n) and diag(std), for `std` (..., n or 1)."""
    if std.ndim > 1:
        rows = torch.broadcast_tensors(rows, std.unsqueeze(-2))[0]
    return _with_noise(rows, std.expand(*rows.shape[:-2], rows.shape[-1]), count)


def update_factor(seen: Tensor, target: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`triangular_update(target, seen)` applied to `factor` (..., at most k, n).

    Returns the shift of the mean (..., n), the new factor, and the density.
    """
    return _update(seen, target, factor.expand(*seen.shape[:-2], -1, -1))


def _least_share(like: Tensor) -> float:
    """Of its diagonal entry, for a squared pivot. The Gram matrix then costs 30% of the digits."""
    return torch.finfo(like.dtype).eps ** 0.3


def _by_reflections(rows: Tensor, std: Tensor, count: int) -> Tensor:
    return cholesky_rows(stack_rows(rows, torch.diag_embed(std)), count)


def _cholesky_with_noise(rows: Tensor, std: Tensor, count: int) -> Tensor:
    result, inaccurate = _noise_shape(rows, std, count), rows.new_empty(rows.shape[:-2])
    stored = rows.mT.contiguous().mT if rows.stride(-2) == 1 else rows.contiguous()
    _WITH_NOISE(stored, std.square().contiguous(), result, inaccurate, _least_share(rows))
    if inaccurate.any():
        again = inaccurate != 0
        result[again] = _by_reflections(rows[again], std[again], count)
    return result


def _noise_shape(rows: Tensor, std: Tensor, count: int) -> Tensor:
    return rows.new_empty(*rows.shape[:-2], count, rows.shape[-1])


def _by_transform(seen: Tensor, target: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    transform, density = triangular_update(target, seen)
    count = factor.shape[-2]
    both = product(transform[..., : count + 1, :count], factor)
    return both[..., 0, :], both[..., 1:, :], density


def _update_factor(seen: Tensor, target: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    results, inaccurate = _update_shape(seen, target, factor), seen.new_empty(seen.shape[:-2])
    operands = seen.contiguous(), target.contiguous(), factor.contiguous()
    _UPDATE_FACTOR(*operands, *results, inaccurate, _least_share(seen))
    if inaccurate.any():
        again = inaccurate != 0
        safe = _by_transform(seen[again], target[again], factor[again])
        for result, part in zip(results, safe, strict=True):
            result[again] = part
    return results


def _update_shape(seen: Tensor, target: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    batch, new = factor.shape[:-2], factor.new_empty
    return new(*batch, factor.shape[-1]), new(factor.shape), new(batch)


_with_noise = kernel(_cholesky_with_noise, _noise_shape, NotImplementedError)
_update = kernel(_update_factor, _update_shape, NotImplementedError)
