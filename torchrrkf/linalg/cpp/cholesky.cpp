// Cholesky's method on Gram matrices, one matrix per SIMD lane. See gram.py.
//
// It takes half the operations of Householder's, and they are all matrix products, but it squares
// the condition number. So each item reports whether its pivots can be trusted.

#include "exports.h"

namespace {

constexpr int tall = 4, wide = 2;  // the sums that stay in registers

constexpr int padded(int size) { return (size + tall - 1) / tall * tall; }

template <class V>
struct Matrix {
  V* data;
  int row, column;  // steps
  V& operator()(int i, int j) const { return data[i * row + j * column]; }
  Matrix turned() const { return {data, column, row}; }
};

// Hands out matrices. An odd step between rows spreads a column over the cache.
template <class V>
struct Space {
  V* next;
  static size_t needed(int rows, int columns) { return size_t(rows) * (columns | 1); }
  Matrix<V> take(int rows, int columns) {
    return {std::exchange(next, next + needed(rows, columns)), columns | 1, 1};
  }
};

template <class V> using Tile = V[tall][wide];

// Adds Σ a(k, i + r) b(k, j + s), over k from `from` to `to`, to sums[r][s].
template <class V>
inline void accumulate(Tile<V>& sums, Matrix<V> a, Matrix<V> b, int i, int j, int from, int to) {
  const V *left = &a(from, i), *right = &b(from, j);
  const ptrdiff_t of_left = a.column, of_right = b.column;
  for (int k = from; k < to; k++, left += a.row, right += b.row)
    for (int r = 0; r < tall; r++)
      for (int s = 0; s < wide; s++) sums[r][s] += left[r * of_left] * right[s * of_right];
}

// The first row in which `count` columns from `j` on are not zero. Triangular factors, and the
// sensors that select from them, so cost a third.
template <class V>
int first_entry(Matrix<V> a, int j, int count, int rows) {
  for (int k = 0; k < rows; k++) {
    auto found = a(k, j) != 0;
    for (int c = 1; c < count; c++) found |= a(k, j + c) != 0;
    if (any(found)) return k;
  }
  return rows;
}

// Writes the upper triangle of aᵀa to `gram` (rows × columns), for `a` of `depth` rows.
template <class V>
__attribute__((noinline)) void form_gram(Matrix<V> gram, Matrix<V> a, int rows, int columns,
                                         int depth) {
  for (int i = 0; i < rows; i += tall) {
    const int from = first_entry(a, i, tall, depth);
    for (int j = i; j < columns; j += wide) {
      Tile<V> sums = {};
      accumulate(sums, a, a, i, j, from, depth);
      for (int r = 0; r < tall; r++)
        for (int s = 0; s < wide; s++) gram(i + r, j + s) = sums[r][s];
    }
  }
}

// Takes from the tile of `x` at (i, j) its share of the rows above. With `solve`, that finishes it
// in x ← U⁻ᵀ x, where U's diagonal holds reciprocals. Inlined, it would run out of registers.
template <bool solve, class V>
__attribute__((noinline)) void eliminate(const Matrix<V>& of_upper, const Matrix<V>& of_x, int i,
                                         int j, int from) {
  const Matrix<V> upper{of_upper.data, of_upper.row, 1}, x{of_x.data, of_x.row, 1};
  Tile<V> sums = {};
  accumulate(sums, upper, x, i, j, from, i);
#pragma GCC unroll 4
  for (int r = 0; r < tall; r++)
    for (int s = 0; s < wide; s++) {
      V value = x(i + r, j + s) - sums[r][s];
      for (int k = 0; solve && k < r; k++) value -= upper(i + k, i + r) * sums[k][s];
      x(i + r, j + s) = sums[r][s] = solve ? value * upper(i + r, i + r) : value;
    }
}

// Replaces `count` rows of `a` by those of its Cholesky factor, with reciprocals on the diagonal.
// Returns 1 in the lanes where a squared pivot is not above `share` of its diagonal entry.
template <class V>
V factorize(Matrix<V> a, int count, int columns, Scalar<V> share) {
  V inaccurate{};
  for (int i = 0; i < count; i += tall) {
    V floors[tall];
    for (int r = 0; r < tall; r++) floors[r] = larger(share * a(i + r, i + r), V{} + tiny<V>);
    for (int j = i; j < i + tall; j += wide) eliminate<false>(a, a, i, j, 0);
    for (int r = i; r < i + tall; r++) {
      if (r < count) inaccurate = a(r, r) > floors[r - i] ? inaccurate : V{} + 1;
      const V reciprocal = a(r, r) = r < count ? 1 / root(a(r, r)) : V{};
      for (int j = r + 1; j < i + tall; j++) a(r, j) *= reciprocal;
      for (int k = r + 1; k < i + tall; k++)
        for (int j = k; j < i + tall; j++) a(k, j) -= a(r, k) * a(r, j);
    }
    for (int j = i + tall; j < columns; j += wide) eliminate<true>(a, a, i, j, 0);
  }
  return inaccurate;
}

// Fills `to` (height × width) with the items (rows × columns), and zeros beside them.
template <class V>
void load(Group<V> group, Matrix<V> to, int height, int width, const Scalar<V>* from, int rows,
          int columns) {
  for (int i = 0; i < height; i++) {
    if (i < rows) group.load(&to(i, 0), from + i * columns, int64_t(rows) * columns, columns);
    for (int j = i < rows ? columns : 0; j < width; j++) to(i, j) = V{};
  }
}

template <class V>
void store(Group<V> group, Scalar<V>* to, Matrix<V> from, int rows, int columns) {
  constexpr int size = lanes<V>;
  const int64_t each = int64_t(rows) * columns;
  const int tiled = group.count == size ? columns / size * size : 0;
  for (int i = 0; i < rows; i++) {
    Scalar<V>* row = to + group.first * each + i * columns;
    for (int j = 0; j < tiled; j += size) {
      V tile[size];
      for (int l = 0; l < size; l++) tile[l] = from(i, j + l);
      transpose(tile);
      for (int l = 0; l < size; l++) write(row + l * each + j, tile[l]);
    }
    for (int l = 0; l < group.count; l++)
      for (int j = tiled; j < columns; j++) row[l * each + j] = from(i, j)[l];
  }
}

// `rows` (height × n) may be stored transposed.
template <class V, class T>
void cholesky_with_noise(const T* rows, const T* variances, T* out, T* flags, int64_t items,
                         int height, int n, int count, bool turned, double share, int threads) {
  const int width = padded(n), across = turned ? width : height, along = turned ? height : width;
  const size_t scratch_size =
      Space<V>::needed(across, along) + Space<V>::needed(padded(count), width) + n;
  for_groups<V>(items, threads, scratch_size, [=](Group<V> group, V* scratch) {
    Space<V> space{scratch};
    const Matrix<V> gram = space.take(padded(count), width), given = space.take(across, along);
    load(group, given, across, along, rows, turned ? n : height, turned ? height : n);
    form_gram(gram, turned ? given.turned() : given, padded(count), width, height);
    group.load(space.next, variances, n, n);
    for (int i = 0; i < count; i++) gram(i, i) += space.next[i];
    const V inaccurate = factorize(gram, count, width, T(share));
    for (int i = 0; i < count; i++) {
      gram(i, i) = 1 / gram(i, i);
      std::fill(&gram(i, 0), &gram(i, i), V{});
    }
    store(group, out, gram, count, n), group.store(flags, &inaccurate, 1);
  });
}

// With I + seen seenᵀ = W Wᵀ and W upper triangular, the new factor is W⁻¹ factor. The rows are
// taken last first, which makes W a Cholesky factor. `seen` has k rows, and `factor` the first
// `count` of them.
template <class V, class T>
void update_factor(const T* seen, const T* targets, const T* factors, T* shifts, T* out,
                   T* densities, T* flags, int64_t items, int k, int p, int count, int n,
                   double share, int threads) {
  const int size = padded(k), width = padded(n);
  const size_t scratch_size = Space<V>::needed(size, width) + Space<V>::needed(size + wide, p) +
                              Space<V>::needed(size, size + wide) + width;
  for_groups<V>(items, threads, scratch_size, [=](Group<V> group, V* scratch) {
    Space<V> space{scratch};
    const Matrix<V> stored = space.take(size, width), rows = space.take(size + wide, p);
    const Matrix<V> gram = space.take(size, size + wide);
    const Matrix<V> factor{&stored(size - 1, 0), -stored.row, 1};
    load(group, stored, size, width, factors, count, n);
    load(group, {&rows(size - 1, 0), -rows.row, 1}, size, p, seen, k, p);
    // With the target as a further row, the factorization also solves for the weights.
    load(group, {&rows(size, 0), rows.row, 1}, wide, p, targets, 1, p);
    form_gram(gram, rows.turned(), size, size + wide, p);
    for (int i = 0; i < size; i++) gram(i, i) += 1;
    V inaccurate = factorize(gram, size, size + wide, T(share));

    V *shift = space.next, whole{}, explained{}, density{}, shrinkage = V{} + 1;
    for (int j = 0; j < n; j += wide) {
      const int from = first_entry(factor, j, wide, size) / tall * tall;
      for (int i = from; i < size; i += tall) eliminate<true>(gram, factor, i, j, from);
      V sums[wide] = {};
      for (int i = from; i < size; i++)
        for (int s = 0; s < wide; s++) sums[s] += gram(i, size) * factor(i, j + s);
      std::copy(sums, sums + wide, shift + j);
    }
    for (int j = 0; j < p; j++) whole += rows(size, j) * rows(size, j);
    for (int i = 0; i < size; i++) explained += gram(i, size) * gram(i, size);
    for (int i = 0; i < size; i++) {  // One logarithm serves as many pivots as cannot underflow.
      shrinkage *= gram(i, i);
      if (i < size - 1 && !any(shrinkage * shrinkage < root(V{} + tiny<V>))) continue;
      for (int l = 0; l < lanes<V>; l++)
        if (i == size - 1 || shrinkage[l] * shrinkage[l] < std::sqrt(tiny<V>))
          density[l] += std::log(shrinkage[l]), shrinkage[l] = 1;
    }
    density -= (whole - explained) / 2;
    inaccurate = 1 + whole - explained > T(share) * (1 + whole) ? inaccurate : V{} + 1;
    group.store(shifts, shift, n), store(group, out, stored, count, n);
    group.store(densities, &density, 1), group.store(flags, &inaccurate, 1);
  });
}

}  // namespace

EXPORT_IN_LANES(cholesky_with_noise)
EXPORT_IN_LANES(update_factor)
