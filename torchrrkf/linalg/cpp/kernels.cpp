// Factorizations of many small matrices, one matrix per SIMD lane.
//
// LAPACK takes such a batch one matrix at a time and spends most of each call on overhead. Here the
// textbook algorithms run on vectors whose lanes are different matrices, so every instruction does
// useful work at any size.

#include "products.h"
#include "spectral.h"
#include "triangular.h"

#if defined(__AVX512F__)
constexpr int widest = 64;
#elif defined(__AVX__)
constexpr int widest = 32;
#else
constexpr int widest = 16;
#endif

// One or two matrices run on the narrowest vectors, which waste least on idle lanes.
#define EXPORT_FOR(T, name, parameters, arguments)                \
  extern "C" void name##_##T parameters {                         \
    if (items <= 2) return name<Vector<T, 16>::type> arguments;   \
    name<Vector<T, widest>::type> arguments;                      \
  }
#define EXPORT(name, parameters, arguments)                                   \
  namespace single { using T = float; EXPORT_FOR(float, name, parameters, arguments) } \
  namespace twice { using T = double; EXPORT_FOR(double, name, parameters, arguments) }

using N = int64_t;
EXPORT(product,
       (const T* left, const T* right, T* out, N items, N rows, N inner, N columns, N left_turned,
        N right_turned, N threads),
       (left, right, out, items, rows, inner, columns, left_turned, right_turned, threads))
EXPORT(cholesky_rows,
       (const T* in, T* out, N items, N height, N width, N pivots, double tolerance, N threads),
       (in, out, items, height, width, pivots, tolerance, threads))
EXPORT(transposed_inverse, (const T* in, T* out, N items, N size, N threads),
       (in, out, items, size, threads))
EXPORT(inverse_root, (const T* in, T* out, N items, N size, N width, N threads),
       (in, out, items, size, width, threads))
EXPORT(symmetric_update,
       (const T* in, T* transforms, T* densities, T* roots, T* vectors, N items, N n, N width,
        N threads),
       (in, transforms, densities, roots, vectors, items, n, width, threads))
EXPORT(eigen, (const T* in, T* values, T* vectors, N items, N n, N count, N threads),
       (in, values, vectors, items, n, count, threads))
