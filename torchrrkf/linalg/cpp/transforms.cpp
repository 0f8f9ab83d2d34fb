// The transforms of ensemble filters, one experiment at a time. See transforms.py.

#include "exports.h"
#include "gram.h"

using N = int64_t;

template <class T>
void store(T* to, const T* from, int rows, int columns, int step) {
  if (step == columns) columns *= rows, rows = 1;
  for (int i = 0; i < rows; i++) std::copy_n(from + i * step, columns, to + i * columns);
}

// Each of these leaves the transform in `weights` and `gram.matrix`, and sets the log density.
// It returns false if A is too ill-conditioned for it.

template <class T>
bool inverse(Gram<T>& gram, T* weights, T& density) {
  if (!(gram.bound < std::pow(std::numeric_limits<T>::epsilon(), T(-0.25)))) return false;
  density = -gram.invert(1);
  gram.times_matrix(weights, gram.pull);
  density -= (gram.squares - dot(weights, gram.pull, gram.m)) / 2;
  return true;
}

template <class T>
bool half_gain(Gram<T>& gram, T* weights, T& density) {
  if (!inverse(gram, weights, density)) return false;
  for (int i = 0; i < gram.n; i++) gram.matrix[i * gram.m + i] += 1;
  for (int e = 0; e < gram.n * gram.m; e++) gram.matrix[e] /= 2;
  return true;
}

template <class T>
void take_root(Gram<T>& gram, T scale, T* weights) {
  gram.inverse_root(scale);
  gram.times_matrix(weights + gram.m, gram.pull);
  gram.times_matrix(weights, weights + gram.m);
}

template <class T>
bool symmetric(Gram<T>& gram, T* weights, T& density) {
  if (!(gram.bound < gram.largest_for_root)) return false;
  take_root<T>(gram, 1, weights);
  density = -gram.factor(1, false) - (gram.squares - dot(weights, gram.pull, gram.m)) / 2;
  return true;
}

// The same steps as in finite_size.py, with a factorization in place of the eigenvalues.
template <class T>
bool finite_size(Gram<T>& gram, T* weights, T& density) {
  if (!(gram.bound < gram.largest_for_root && inverse(gram, weights, density))) return false;
  const int n = gram.n, m = gram.m;
  T trace = 0;
  for (int i = 0; i < n; i++) trace += gram.matrix[i * m + i];
  const T mode = 1 - T(1) / (n * n), correction = std::pow(mode, trace / (2 * n));
  const T least = mode / (correction * correction), scale = 1 / (n * correction);
  const T tolerance = std::pow(std::numeric_limits<T>::epsilon(), T(0.75));
  T variance = least, low = least, high = std::numeric_limits<T>::infinity();
  for (int steps = 0; steps < 40; steps++) {
    if (!(variance * gram.bound < gram.largest_for_root)) return false;
    gram.invert(variance);
    gram.times_matrix(weights, gram.pull);
    gram.times_matrix(weights + m, weights);
    const T excess = least + scale * variance * variance * dot(weights, weights, m) - variance;
    const T slope = 1 - 2 * scale * variance * dot(weights, weights + m, m);
    if (!(std::abs(excess) > tolerance * variance)) {
      take_root(gram, variance, weights);
      return excess == excess;
    }
    (excess > 0 ? low : high) = variance;
    variance += std::min(excess / std::max(slope, T(1e-3)), std::max(excess, variance / 2));
    if (!(low <= variance && variance <= high)) variance = (low + high) / 2;
  }
  return false;
}

template <class T, class Solve>
void update(Solve solve, const T* rows, const T* targets, T* transforms, T* densities, bool* left,
            N items, int n, int width, double limit, int threads) {
  const int m = padded<T>(n);
  for_items<T>(items, threads, 2 * m + Gram<T>::scratch_size(n), [=](N item, T* weights) {
    Gram<T> gram(targets + item * width, rows + item * n * width, n, width, weights + 2 * m);
    T* transform = transforms + item * (n + 1) * n;
    if (item + 1 < items)
      gram.next = {{rows + (item + 1) * n * width, transform}, {std::min(n * width, 4096), (n + 1) * n}, std::max(width, n + 1)};
    if ((left[item] = !(gram.bound < limit && solve(gram, weights, densities[item])))) return;
    store(transform, weights, 1, n, m), store(transform + n, gram.matrix, n, n, m);
  });
}

// Householder's method turns [white, B] into [R, Qᵀ B]. With the basis B of transforms.py, the
// result is (Qᵀ B)ᵀ B.
template <class T>
void rotation(const T* whites, T* out, N items, int n, int threads) {
  const int m = padded<T>(n), step = 2 * m, size = n - 1;
  const T unit = 1 / std::sqrt(T(n)), share = unit * unit / (1 - unit);
  for_items<T>(items, threads, step * n, [=](N item, T* rows) {
    T* sums = rows + size * step;
    std::fill(rows, sums, T(0));
    for (int i = 0; i < size; i++) {
      T* row = rows + i * step;
      std::copy_n(whites + (item * size + i) * size, size, row);
      std::fill(row + m, row + m + size, -share);
      row[m + i] += 1, row[m + size] = unit;
    }
    for (int j = 0; j < size; j++) {
      T* row = rows + j * step;
      combine_rows(sums, row + j, step, row, step, size - j, j, step);
      const T norm = std::copysign(std::sqrt(sums[j]), row[j]), head = row[j] + norm;
      const T weight = norm == 0 ? 0 : -1 / (norm * head);
      add_multiple(sums, norm, row, j, step);
      for (T* below = row + step; below < sums; below += step)
        add_multiple(below, weight * below[j], sums, j + 1, step);
      add_multiple(row, weight * head, sums, m, step);
      for (int k = m; norm > 0 && k < step; k++) row[k] = -row[k];  // R's diagonal is positive.
    }
    const T one = 1;
    combine_rows(sums, &one, 0, rows + m, step, size, 0, m);
    for (int i = 0; i < size; i++) add_multiple(rows + i * step + m, -share, sums, 0, m);
    for (int k = 0; k < m; k++) sums[m + k] = unit * sums[k];
    transpose_block(rows + m, step, out + item * n * n, n, n, n);
  });
}

template <class T, bool solve(Gram<T>&, T*, T&)>
void update_by(const T* rows, const T* targets, T* transforms, T* densities, bool* left, N items,
               int n, int width, double limit, int threads) {
  update(solve, rows, targets, transforms, densities, left, items, n, width, limit, threads);
}

EXPORT(inverse, update_by<T, inverse<T>>)
EXPORT(half_gain, update_by<T, half_gain<T>>)
EXPORT(symmetric, update_by<T, symmetric<T>>)
EXPORT(finite_size, update_by<T, finite_size<T>>)
EXPORT(rotation, rotation<T>)
