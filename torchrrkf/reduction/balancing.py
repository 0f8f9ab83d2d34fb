"""Balanced truncation of a stable linear system, by the square-root method."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrrkf.reduction.arrays import finite_array

# 2⁶⁴ terms of a Gramian's series: enough for any eigenvalue that float64 tells from 1.
_MOST_DOUBLINGS = 64


@dataclass(frozen=True)
class BalancedTruncation:
    """A reduced model. A state reduces to `state @ dual.mT` and comes back by `@ basis`.

    Attributes:
        basis: `(rank, n)`, the structures that the system responds with.
        dual: `(rank, n)`, the structures that excite it; `dual @ basis.mT` is the identity.
        operator: `(rank, rank)`, the reduced operator `dual @ A @ basis.mT`.
        hankel_singular_values: `(n,)`, largest first.
    """

    basis: Tensor
    dual: Tensor
    operator: Tensor
    hankel_singular_values: Tensor

    @property
    def error_bounds(self) -> tuple[float, float]:
        """Bounds on the largest error of the transfer function over frequency (Glover 1984).

        They are the first neglected Hankel singular value, and twice the sum of all those.
        """
        neglected = self.hankel_singular_values[len(self.basis) :]
        return float(neglected[:1].sum()), 2 * float(neglected.sum())


def balanced_truncation(
    operator: Any,
    rank: int,
    *,
    continuous: bool = False,
    norm: Any = None,
    forcing: Any = None,
    response: Any = None,
) -> BalancedTruncation:
    """Keep the `rank` directions that are most both excited and felt (Moore 1981).

    By default every state is forced and every state is measured, equally in the chosen norm, as
    in Farrell and Ioannou (2001). The work is of order n³, in float64 on the CPU; the results
    have the operator's dtype and device, and no gradient.

    Args:
        operator: `(n, n)`, the stable A of x(k + 1) = A x(k), or of dx/dt = A x if `continuous`.
        rank: the order of the reduced model.
        continuous: whether time is continuous.
        norm: `(n, n)`, the positive definite M of the squared norm xᵀMx, or its diagonal `(n,)`.
        forcing: `(m, n)`, the structures that are forced (B's columns), if not all.
        response: `(p, n)`, what is measured (C), if not the whole state in the norm.
    """
    operator = finite_array(operator, "operator", dims=2)
    size = len(operator)
    if operator.shape != (size, size):
        raise ValueError(f"operator must be square, found shape {tuple(operator.shape)}")
    if not isinstance(rank, Integral) or not 1 <= rank <= size:
        raise ValueError(f"rank must be an integer from 1 to {size}, found {rank!r}")

    # In the variable root @ x the norm is Euclidean, and the units of the states drop out.
    root = _norm_root(norm, size)
    inverse_root = torch.linalg.inv(root)
    matrix = root @ operator.cpu().double() @ inverse_root
    forced = measured = torch.eye(size, dtype=torch.float64)
    if forcing is not None:
        forced = _rows(forcing, "forcing", size) @ root.mT
    if response is not None:
        measured = _rows(response, "response", size) @ inverse_root

    eigenvalues = torch.linalg.eigvals(matrix)
    _require_stable(eigenvalues, continuous)
    step = matrix
    if continuous:
        step, forced, measured = _cayley_transform(matrix, forced, measured, eigenvalues)
    reachable = _gramian_factor(step.mT, forced)
    observable = _gramian_factor(step, measured)

    left, values, right = torch.linalg.svd(observable @ reachable.mT, full_matrices=False)
    order = int((values > size * torch.finfo(values.dtype).eps * values[0]).sum())
    if rank > order:
        raise ValueError(f"rank is {rank}, but only {order} directions are forced and measured")
    scale = values[:rank, None].rsqrt()
    basis = scale * right[:rank] @ reachable
    dual = scale * left.mT[:rank] @ observable
    return BalancedTruncation(
        basis=(basis @ inverse_root.mT).to(operator),
        dual=(dual @ root).to(operator),
        operator=(dual @ matrix @ basis.mT).to(operator),
        hankel_singular_values=torch.nn.functional.pad(values, (0, size - len(values))).to(
            operator
        ),
    )


def _rows(value: Any, name: str, size: int) -> Tensor:
    rows = finite_array(value, name, dims=2).cpu().double()
    if rows.shape[1] != size:
        raise ValueError(f"{name} must have {size} columns, found shape {tuple(rows.shape)}")
    return rows


def _norm_root(norm: Any, size: int) -> Tensor:
    """The triangular `root` with `root.mT @ root` equal to the norm's matrix."""
    if norm is None:
        return torch.eye(size, dtype=torch.float64)
    if np.ndim(norm) == 1:
        norm = finite_array(norm, "norm", dims=1).diag()
    matrix = _rows(norm, "norm", size)
    if len(matrix) != size or (matrix - matrix.mT).abs().max() > 1e-5 * matrix.abs().max():
        raise ValueError(f"norm must be a symmetric {size}×{size} matrix, or its diagonal")
    root, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    if failed:
        raise ValueError("norm must be positive definite")
    return root


def _require_stable(eigenvalues: Tensor, continuous: bool) -> None:
    margin = 8 * len(eigenvalues) * torch.finfo(torch.float64).eps
    radius, growth = float(eigenvalues.abs().max()), float(eigenvalues.real.max())
    if continuous and growth >= -margin * radius:
        cause = f"an eigenvalue has real part {growth:.6g}, and all must be below 0"
    elif not continuous and radius >= 1 - margin:
        cause = f"an eigenvalue has modulus {radius:.6g}, and all must be below 1"
    else:
        return
    raise ValueError(f"an unstable or neutral operator cannot be balanced: {cause}")


def _cayley_transform(
    matrix: Tensor, forced: Tensor, measured: Tensor, eigenvalues: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The discrete-time system that has the Gramians of a continuous-time one."""
    # The geometric middle of the spectrum keeps both its ends away from the unit circle.
    shift = (eigenvalues.abs().min() * eigenvalues.abs().max()).sqrt()
    shifted = shift * torch.eye(len(matrix), dtype=matrix.dtype)
    resolvent = torch.linalg.inv(shifted - matrix)
    scaled = (2 * shift).sqrt() * resolvent
    return resolvent @ (shifted + matrix), forced @ scaled.mT, measured @ scaled


def _gramian_factor(step: Tensor, factor: Tensor) -> Tensor:
    """A factor of the sum over k of (factor stepᵏ)ᵀ(factor stepᵏ), by doubling (Smith 1968).

    A Lyapunov solver would form the Gramian itself, and lose half the digits of its factor.
    """
    for _ in range(_MOST_DOUBLINGS):
        factor = torch.linalg.qr(torch.cat([factor, factor @ step]), mode="r").R
        step = step @ step
        if step.norm() < torch.finfo(step.dtype).eps:
            return factor
    raise ValueError("the operator is too nearly unstable to be balanced: its Gramians diverge")
