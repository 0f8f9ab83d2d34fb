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
from torchrrkf.linalg.finite_size import finite_size_inflation, finite_size_update
from torchrrkf.linalg.products import gram_if_any, product, sandwich
from torchrrkf.linalg.spectral import (
    eigen,
    lacks_rank,
    leading_modes,
    semidefinite_rows,
    with_fixed_signs,
)
from torchrrkf.linalg.stiff import is_stiff, solve_stiff, stiff_limit, stiffness
from torchrrkf.linalg.triangular import (
    as_combination,
    cholesky_rows,
    inverse_root,
    log_det,
    orthonormal_rows,
    pivot_tolerance,
    ridge_solve,
    rows_explained_by,
    triangular_inverse,
)
from torchrrkf.linalg.updates import (
    covariance_update,
    half_gain_update,
    shared_update,
    symmetric_apply,
    symmetric_update,
    triangular_update,
)
from torchrrkf.runtime.large import column_squares

__all__ = [
    "as_combination",
    "cholesky_rows",
    "column_squares",
    "covariance_update",
    "diagonal",
    "divide_or_zero",
    "eigen",
    "finite_size_inflation",
    "finite_size_update",
    "gram_if_any",
    "half_gain_update",
    "identity",
    "inverse_root",
    "is_stiff",
    "lacks_rank",
    "leading_modes",
    "log_det",
    "orthonormal_rows",
    "pad_rows",
    "pivot_tolerance",
    "product",
    "ridge_solve",
    "rows_explained_by",
    "sandwich",
    "semidefinite_rows",
    "shared_update",
    "solve_stiff",
    "sqrt_or_zero",
    "stack_columns",
    "stack_rows",
    "stiff_limit",
    "stiffness",
    "symmetric_apply",
    "symmetric_update",
    "triangular_inverse",
    "triangular_update",
    "with_fixed_signs",
]
