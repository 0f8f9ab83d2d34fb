"""The Kalman update in the space of a factor's rows.

`rows` (..., k, p) is the factor as the sensors see it and `target` (..., 1, p) the innovation, both
whitened. Each update returns a transform (..., 1 + k, k) and the target's log density less its
constant. Times the factor, the transform's first row is the shift of the mean, and the others are
the new factor: a root of A⁻¹, where A = I + rows rowsᵀ. `stiff` takes the route of `stiff.py`.
"""

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf.linalg import checks, native
from torchrrkf.linalg.basics import identity, stack_columns, stack_rows
from torchrrkf.linalg.iterated import iterated_update
from torchrrkf.linalg.kernel import finite_items, kernel
from torchrrkf.linalg.products import product, sandwich
from torchrrkf.linalg.spectral import eigen
from torchrrkf.linalg.stiff import solve_stiff, symmetric_root
from torchrrkf.linalg.transforms import series_limit, with_fast_path
from torchrrkf.linalg.triangular import cholesky_rows, inverse_root, log_det, ridge_solve
from torchrrkf.runtime.native.operands import Read, Write
from torchrrkf.warnings import NumericalWarning, warn

_MOST_DENSE = 128  # rows

_SYMMETRIC_UPDATE = native.declare(
    "kernels",
    "symmetric_update",
    joined=Read("*items size+1 width"),
    transform=Write("*items size+1 size"),
    density=Write("*items"),
    roots=Write("*items size"),
    vectors=Write("*items size size"),
    passes="items, size, width",
    requires=["size > 0"],
)


def triangular_update(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    """With an upper triangular root, by QR."""
    if stiff:
        solution = solve_stiff(target, rows)
        return solution.transform, solution.density
    # With the target as a further row, one factorization also solves for the weights.
    root = inverse_root(stack_rows(target, rows))
    corner = root[..., :1, :1]
    first = torch.arange(root.shape[-1], device=root.device).unsqueeze(-1) == 0
    transform = root[..., 1:] * torch.where(first, -1 / corner, 1)
    corner = corner[..., 0, 0]
    return transform, log_det(root) - corner.log() - (corner**-2 - 1) / 2


def shared_update(
    target: Tensor, rows: Tensor, stiff: bool = False
) -> tuple[Tensor | None, Tensor, Tensor, Tensor]:
    """The same for many targets that share their rows, with the transform's parts kept apart.

    Returns a gain (..., p, k) or None; the weights, which with a gain are still to be multiplied by
    it; the root; and the density.
    """
    if stiff:
        solution = solve_stiff(target, rows)
        return None, solution.weights, solution.root, solution.density
    root, width = inverse_root(rows), rows.shape[-1]
    if width > 64 or width * rows.shape[:-2].numel() > target.shape[:-2].numel():
        weights, residual = ridge_solve(rows, root, target)
        return None, weights, root, log_det(root) - _half_distance(weights, residual)
    # Solving once for each sensor is less work than once for each target.
    gain, residual = ridge_solve(rows, root, identity(width, rows))
    white = product(target, cholesky_rows(stack_columns(gain, residual).mT).mT)
    return gain, target, root, log_det(root) - white.square().sum((-2, -1)) / 2


def symmetric_update(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    """With the symmetric root."""
    if stiff:
        solution = solve_stiff(target, rows)
        return stack_rows(solution.weights, symmetric_root(solution.root)), solution.density
    if checks.is_remote(rows):
        return iterated_update(target, rows)
    return _symmetric(target, rows)


def _by_eigenvectors(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    transform, density, roots, _ = _symmetric_update(stack_rows(target, rows))
    return transform, density - roots.log().sum(-1)


def covariance_update(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    """With A⁻¹ itself in place of a root."""
    return _squared(target, rows, stiff) if stiff else _inverse(target, rows)


def _squared(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    transform, density = triangular_update(target, rows, stiff)
    root = transform[..., 1:, :]
    return stack_rows(transform[..., :1, :], product(root.mT, root)), density


def half_gain_update(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    """With (I + A⁻¹) / 2 in place of a root."""
    return _halved(target, rows, stiff) if stiff else _half_gain(target, rows)


def _halved(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    transform, density = _squared(target, rows, stiff)
    half = identity(rows.shape[-2] + 1, rows)[:, 1:] / 2
    return torch.addcmul(half, transform, 1 - half.sum(-1, keepdim=True)), density


_symmetric = with_fast_path("symmetric", _by_eigenvectors, series_limit)
_inverse = with_fast_path("inverse", _squared)
_half_gain = with_fast_path("half_gain", _halved)


def symmetric_apply(
    target: Tensor, rows: Tensor, columns: Tensor, stiff: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """`symmetric_update` on a factor's `columns` (..., m, k), at a cost linear in k if p < k.

    Returns the shift of the mean (..., m), the new columns, and the density.
    """
    if stiff or rows.shape[-1] >= rows.shape[-2]:
        transform, density = symmetric_update(target, rows, stiff)
        moved = product(columns, transform.mT)
        return moved[..., 0], moved[..., 1:], density
    root, damping, density = _among_observations(target, rows)
    gain = product(product(product(columns, rows), root), root)
    return (gain * target).sum(-1), columns - product(product(gain, damping), rows.mT), density


def _among_observations(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """H, the symmetric root of the p × p problem; (I + H)⁻¹; and the density.

    The root of the k × k problem is I − rows H² (I + H)⁻¹ rowsᵀ.
    """
    transform, log_determinant = symmetric_update(torch.zeros_like(rows.mT[..., :1, :]), rows.mT)
    root = transform[..., 1:, :]
    damping = torch.linalg.inv_ex(root + identity(root.shape[-1], root)).inverse
    return root, damping, log_determinant - product(target, root).square().sum((-2, -1)) / 2


class ThinTransform(NamedTuple):
    """A transform whose root is scale (I − leftᵀ right), which costs k p and not k²."""

    weights: Tensor  # (..., 1, k)
    left: Tensor  # (..., p, k)
    right: Tensor  # (..., p, k)
    scale: Tensor  # (..., 1, 1)

    @staticmethod
    def of(weights: Tensor, left: Tensor, right: Tensor) -> "ThinTransform":
        return ThinTransform(weights, left, right, torch.ones_like(weights[..., :1]))

    def root_times(self, factor: Tensor) -> Tensor:
        return self.scale * (factor - product(self.left.mT, product(self.right, factor)))


Transform: TypeAlias = Tensor | ThinTransform


def transformed(transform: Transform, factor: Tensor) -> Tensor:
    """The transform times `factor`."""
    if isinstance(transform, Tensor):
        return product(transform, factor)
    return stack_rows(product(transform.weights, factor), transform.root_times(factor))


def suits_thin(count: int, observations: int) -> bool:
    """Whether a `ThinTransform` of so many rows is the cheaper. Few go by one fast kernel."""
    return count > max(_MOST_DENSE, 2 * observations)


def thin_symmetric_update(target: Tensor, rows: Tensor) -> tuple[ThinTransform, Tensor]:
    """`symmetric_update`, for few observations."""
    root, damping, density = _among_observations(target, rows)
    gain = product(root, product(root, rows.mT))
    return ThinTransform.of(product(target, gain), product(damping, rows.mT), gain), density


def thin_gain_update(target: Tensor, rows: Tensor, taken: Tensor) -> tuple[ThinTransform, Tensor]:
    """Moves the mean by the Kalman gain, and takes `taken` (..., k, p) times it from the factor."""
    root = inverse_root(rows.mT)
    white, right = product(target, root.mT), product(root, rows.mT)
    density = log_det(root) - white.square().sum((-2, -1)) / 2
    return ThinTransform.of(product(white, right), product(root, taken.mT), right), density


def _half_distance(weights: Tensor, residual: Tensor) -> Tensor:
    return (weights.square().sum((-2, -1)) + residual.square().sum((-2, -1))) / 2


def _from_spectrum(
    joined: Tensor, values: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    roots = (values.clamp(min=0) + 1).sqrt()
    root = product(vectors.mT, vectors / roots.unsqueeze(-1))
    weights, residual = ridge_solve(joined[..., 1:, :], root, joined[..., :1, :])
    return torch.cat([weights, root], -2), -_half_distance(weights, residual), roots, vectors


def _symmetric_update_forward(joined: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The transform, minus half the Mahalanobis distance, and A's roots and eigenvectors."""
    size, width = joined.shape[-2] - 1, joined.shape[-1]
    if size and native.suits(joined, size):
        results = _symmetric_update_shape(joined)
        _SYMMETRIC_UPDATE(joined.contiguous(), *results)
    else:
        results = _from_spectrum(joined, *eigen(product(joined[..., 1:, :], joined[..., 1:, :].mT)))
    if not (results[2] > torch.finfo(joined.dtype).eps ** -0.25).any():
        return results
    # The Gram matrix's small eigenvalues are lost to round-off.
    rows, invalid = finite_items(joined[..., 1:, :])
    square = torch.nn.functional.pad(rows, (0, max(0, size - width)))
    left, singular, _ = torch.linalg.svd(square, full_matrices=False)
    return _from_spectrum(joined, singular.square(), (left.mT + invalid).contiguous())


def _symmetric_update_shape(joined: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, size, new = joined.shape[:-2], joined.shape[-2] - 1, joined.new_empty
    return new(*batch, size + 1, size), new(batch), new(*batch, size), new(*batch, size, size)


def _symmetric_update_backward(
    joined: Tensor,
    transform: Tensor,
    _: Tensor,
    roots: Tensor,
    vectors: Tensor,
    to_transform: Tensor,
    to_density: Tensor,
    to_roots: Tensor,
    __: Tensor,
) -> Tensor:
    """The root's part uses divided differences of λ^(−1/2), which have no gap to divide by."""
    if torch.is_grad_enabled():
        message = "second derivatives through the transform of ETKF and LETKF are not right"
        warn(f"{message}; EnKF's are", NumericalWarning)
    target, rows = joined[..., :1, :], joined[..., 1:, :]
    weights, root, to_root = transform[..., :1, :], transform[..., 1:, :], to_transform[..., 1:, :]
    first, second = roots.unsqueeze(-1), roots.unsqueeze(-2)
    core = sandwich(vectors.mT, to_root + to_root.mT) / (-first * second * (first + second))
    to_rows = product(sandwich(vectors, core + torch.diag_embed(to_roots / roots)), rows)
    pull = product(product(to_transform[..., :1, :], root), root)
    residual = target - product(weights, rows)
    to_target = product(pull, rows) - to_density[..., None, None] * residual
    return torch.cat([to_target, to_rows + pull.mT * residual - weights.mT * to_target], -2)


_symmetric_update = kernel(
    _symmetric_update_forward, _symmetric_update_shape, _symmetric_update_backward
)
