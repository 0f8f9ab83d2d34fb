"""Square roots of covariances as plain tensors, in the form that a cycle uses them."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime import large
from torchrrkf.runtime.memory import require_memory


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
        return large.multiply(white, self.std.unsqueeze(-2))

    def overlaps(self, directions: Tensor) -> Tensor:
        """`directions @ rows.mT`: the adjoint of `colour`."""
        scaled = directions * self.std.unsqueeze(-2)
        return scaled if self.support is None else scaled.index_select(-1, self.support)

    def whitener(self, size: int, present: Tensor | None = None) -> Whitener:
        std = self.std.expand(*self.std.shape[:-1], size)
        if present is None:
            return Whitener(std.reciprocal(), False, std.log().sum(-1))
        return Whitener(present / std, False, (present * std.log()).sum(-1))


class DenseRoot(NamedTuple):
    """Rows (..., r, n) whose outer products sum to the covariance."""

    factor: Tensor
    inverse: Tensor | None = None  # of the triangular factor, where it is known

    def row_count(self, size: int) -> int:
        return self.factor.shape[-2]

    def variance(self, size: int) -> Tensor:
        return large.column_squares(self.factor)

    def rows(self, size: int) -> Tensor:
        return self.factor

    def colour(self, white: Tensor, size: int) -> Tensor:
        return linalg.product(white, self.factor)

    def overlaps(self, directions: Tensor) -> Tensor:
        return linalg.product(directions, self.factor.mT)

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


class SparseRows(NamedTuple):
    """A sparse matrix, row after row."""

    columns: Tensor
    starts: Tensor  # where each row begins in `columns` and `values`
    values: Tensor

    def times(self, matrix: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(
            self.columns,
            matrix.contiguous(),
            self.starts,
            mode="sum",
            per_sample_weights=self.values,
        )


class Smoothing(NamedTuple):
    """The root of the correlation along some of a grid's axes."""

    to_cells: Tensor | SparseRows  # (cells, rows)
    to_rows: Tensor | SparseRows  # its transpose


def _height(matrix: Tensor | SparseRows) -> int:
    return len(matrix if isinstance(matrix, Tensor) else matrix.starts)


def _kronecker(vectors: Tensor, matrices: list[Tensor | SparseRows], widths: list[int]) -> Tensor:
    """Multiplies each block of `vectors` (..., blocks · Π widths) by the matrices' product."""
    leading, values = vectors.shape[:-1], vectors
    for matrix, width in zip(matrices[::-1], widths[::-1], strict=True):
        # The last axis is replaced, and comes to the front.
        values = values.reshape(-1, width).mT
        values = matrix @ values if isinstance(matrix, Tensor) else matrix.times(values)
    return values.reshape(math.prod([_height(m) for m in matrices]), -1).mT.reshape(*leading, -1)


class SmoothRoot(NamedTuple):
    """Rows that are never written out: for each of `fields`, a Kronecker product of `parts`."""

    std: Tensor  # (..., n)
    parts: tuple[Smoothing, ...]
    fields: int
    cells: Tensor  # (n,): the place of each state in the fields
    tail: Tensor | None = None  # (..., count): the std of further, independent states

    def row_count(self, size: int) -> int:
        further = 0 if self.tail is None else self.tail.shape[-1]
        return further + self.fields * math.prod([_height(part.to_rows) for part in self.parts])

    def variance(self, size: int) -> Tensor:
        std = self.std.unsqueeze(-2)
        return self._with_tail(std, torch.ones_like(std)).square().squeeze(-2)

    def _with_tail(self, own: Tensor, given: Tensor) -> Tensor:
        """`own`, and then the last numbers of `given` times the tail."""
        if self.tail is None:
            return own
        last = given[..., -self.tail.shape[-1] :]
        return linalg.stack_columns(own, last * self.tail.unsqueeze(-2))

    def _own(self, given: Tensor) -> Tensor:
        return given if self.tail is None else given[..., : -self.tail.shape[-1]]

    def rows(self, size: int) -> Tensor:
        count = self.row_count(size)
        if not torch.compiler.is_compiling():
            what = f"writing out the {count:,} rows of a grid's covariance"
            needed = 3 * count * max(count, size) * self.std.element_size()
            require_memory(needed, what, "use a reduced-rank or ensemble filter", self.std.device)
        return self.colour(linalg.identity(count, self.std), size)

    def colour(self, white: Tensor, size: int) -> Tensor:
        widths = [_height(part.to_rows) for part in self.parts]
        fields = _kronecker(self._own(white), [part.to_cells for part in self.parts], widths)
        return self._with_tail(fields.index_select(-1, self.cells) * self.std.unsqueeze(-2), white)

    def overlaps(self, directions: Tensor) -> Tensor:
        """`directions @ rows.mT`, for `directions` (..., k, n): the adjoint of `colour`."""
        widths = [_height(part.to_cells) for part in self.parts]
        scaled = self._own(directions) * self.std.unsqueeze(-2)
        fields = scaled.new_zeros(*scaled.shape[:-1], self.fields * math.prod(widths))
        fields = fields.index_add(-1, self.cells, scaled)
        own = _kronecker(fields, [part.to_rows for part in self.parts], widths)
        return self._with_tail(own, directions)

    def whitener(self, size: int, present: Tensor | None = None) -> Whitener:
        raise ValueError("a grid's covariance is too smooth to be inverted")


Root: TypeAlias = DiagonalRoot | DenseRoot | SmoothRoot
