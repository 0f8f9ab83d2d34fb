"""Square-root algebra on plain tensors. No item of a batch can make another fail."""

from torchrrkf.linalg.basics import (
    diagonal,
    divide_or_zero,
    identity,
    pad_rows,
    sqrt_or_zero,
    stack_columns,
    stack_rows,
)
from torchrrkf.linalg.products import product
from torchrrkf.linalg.spectral import (
    eigen,
    inverse_root_of_shifted,
    semidefinite_rows,
    symmetric_inverse_root,
)
from torchrrkf.linalg.triangular import (
    cholesky_rows,
    inverse_root,
    orthonormal_rows,
    ridge_solve,
    rows_explained_by,
    triangular_inverse,
)

__all__ = [
    "cholesky_rows",
    "diagonal",
    "divide_or_zero",
    "eigen",
    "identity",
    "inverse_root",
    "inverse_root_of_shifted",
    "orthonormal_rows",
    "pad_rows",
    "product",
    "ridge_solve",
    "rows_explained_by",
    "semidefinite_rows",
    "sqrt_or_zero",
    "stack_columns",
    "stack_rows",
    "symmetric_inverse_root",
    "triangular_inverse",
]
