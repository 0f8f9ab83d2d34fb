"""Square roots of covariances as plain tensors, in the form that a cycle uses them."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf import linalg


class Whitener(NamedTuple):
    """Maps rows (..., k, p) to units in which a noise is white, and zeroes what is missing."""

    weights: Tensor  # (..., p), or (..., p, p) if dense
    dense: bool
    log_det: Tensor  # of the root, over the components present

    def apply(self, rows: Tensor) -> Tensor:
        return (
            linalg.product(rows, self.weights) if self.dense else rows * self.weights.unsqueeze(-2)
        )


class DiagonalRoot(NamedTuple):
    """Standard deviations (..., n), or (..., 1) for a multiple of the identity."""

    std: Tensor
    support: Tensor | None = None  # the entries that are not zero, where some are

    def row_count(self, size: int) -> int:
        return size if self.support is None else len(self.support)

    def variance(self, size: int) -> Tensor:
        return self.std.square().expand(*self.std.shape[:-1], size)

    def rows(self, size: int) -> Tensor:
        identity = linalg.identity(self.row_count(size), self.std)
        return self.colour(identity, size)

    def colour(self, white: Tensor, size: int) -> Tensor:
        """`white @ rows`, without forming the rows."""
        if self.support is not None:
            white = white.new_zeros(*white.shape[:-1], size).index_copy(-1, self.support, white)
        return white * self.std.unsqueeze(-2)

    def whitener(self, size: int, present: Tensor | None = None) -> Whitener:
        std = self.std.expand(*self.std.shape[:-1], size)
        if present is None:
            return Whitener(1 / std, False, std.log().sum(-1))
        return Whitener(present / std, False, (present * std.log()).sum(-1))


class DenseRoot(NamedTuple):
    """Rows (..., r, n) whose outer products sum to the covariance."""

    factor: Tensor
    inverse: Tensor | None = None  # of the triangular factor, where it is known

    def row_count(self, size: int) -> int:
        return self.factor.shape[-2]

    def variance(self, size: int) -> Tensor:
        return self.factor.square().sum(-2)

    def rows(self, size: int) -> Tensor:
        return self.factor

    def colour(self, white: Tensor, size: int) -> Tensor:
        return linalg.product(white, self.factor)

    def whitener(self, size: int, present: Tensor | None = None) -> Whitener:
        inverse = self.inverse
        if present is not None:
            # A missing component becomes an independent one of unit variance.
            kept = self.factor * present.unsqueeze(-2)
            absent = torch.diag_embed(~present).to(kept.dtype)
            inverse = _inverse_factor(linalg.stack_rows(kept, absent))
        elif inverse is None:
            inverse = _inverse_factor(self.factor)
        log_det = -linalg.log_det(inverse)
        weights = inverse if present is None else inverse * present.unsqueeze(-1)
        return Whitener(weights, True, log_det)

    def inverted(self) -> DenseRoot:
        """The same root, ready to whiten many steps."""
        return DenseRoot(self.factor, _inverse_factor(self.factor))


def _inverse_factor(rows: Tensor) -> Tensor:
    return linalg.triangular_inverse(linalg.cholesky_rows(rows))


Root: TypeAlias = DiagonalRoot | DenseRoot
