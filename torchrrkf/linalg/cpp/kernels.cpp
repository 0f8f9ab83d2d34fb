// Factorizations of many small matrices, one matrix per SIMD lane.
//
// LAPACK takes such a batch one matrix at a time and spends most of each call on overhead. Here the
// textbook algorithms run on vectors whose lanes are different matrices, so every instruction does
// useful work at any size.

#include "exports.h"
#include "products.h"
#include "spectral.h"
#include "triangular.h"

EXPORT_IN_LANES(product)
EXPORT_IN_LANES(cholesky_rows)
EXPORT_IN_LANES(transposed_inverse)
EXPORT_IN_LANES(inverse_root)
EXPORT_IN_LANES(symmetric_update)
EXPORT_IN_LANES(eigen)
