// Triangular square roots, and their inverses.
#pragma once

#include "lanes.h"

constexpr int block = 8;  // rows held in registers while a factor absorbs them

// Householder reflections fold `count` rows into the upper triangular `factor`, from pivot
// `first` on. Entry (i, k) of the rows is at rows[i * width + k].
template <int count, class V>
void absorb(V* __restrict factor, V* __restrict rows, int first, int pivots, int width) {
  for (int j = first; j < pivots; j++) {
    V x[count], below{};
    for (int i = 0; i < count; i++) x[i] = rows[i * width + j], below += x[i] * x[i];
    if (!any(below != 0)) continue;
    V* row = factor + j * width;
    const V squared = row[j] * row[j] + below, norm = root(squared), head = row[j] + norm;
    const V weight = squared < tiny<V> ? V{} : 1 / (norm * head);
    row[j] = squared < tiny<V> ? V{} : norm;
    for (int k = j + 1; k < width; k++) {
      V column[count], even = head * row[k], odd{};
      for (int i = 0; i < count; i++) column[i] = rows[i * width + k];
      for (int i = 0; i < count; i++) (i % 2 ? odd : even) += x[i] * column[i];
      const V share = (even + odd) * weight;
      row[k] = share * head - row[k];
      for (int i = 0; i < count; i++) rows[i * width + k] = column[i] - share * x[i];
    }
  }
}

template <class V>
void absorb_some(V* factor, V* rows, int count, int pivots, int width) {
  if (count == 1) return absorb<1>(factor, rows, 0, pivots, width);
  const int padded = count <= 2 ? 2 : count <= 4 ? 4 : block;
  std::fill(rows + count * width, rows + padded * width, V{});
  (padded == 2 ? absorb<2, V> : padded == 4 ? absorb<4, V> : absorb<block, V>)(factor, rows, 0, pivots, width);
}

template <class V, class T>
void cholesky_rows(const T* in, T* out, int64_t items, int height, int width, int pivots,
                   double tolerance, int threads) {
  for_groups<V>(items, threads, (pivots + block + 1) * width, [=](Group<V> group, V* factor) {
    V *rows = factor + pivots * width, *norms = rows + block * width;
    std::fill(factor, factor + pivots * width, V{});
    std::fill(norms, norms + pivots, V{});
    for (int start = 0; start < height; start += block) {
      const int count = std::min(block, height - start);
      group.load(rows, in + int64_t(start) * width, int64_t(height) * width, count * width);
      for (int i = 0; i < count; i++)
        for (int j = 0; j < pivots; j++) norms[j] += rows[i * width + j] * rows[i * width + j];
      absorb_some(factor, rows, count, pivots, width);
    }
    // A pivot of round-off took an arbitrary direction. Hand its row on to the later pivots.
    for (int j = 0; j < pivots; j++) {
      V* row = factor + j * width;
      const auto dependent = (row[j] <= T(tolerance) * root(norms[j])) & (norms[j] - norms[j] == 0);
      if (!any(dependent)) continue;
      for (int k = j; k < width; k++) rows[k] = dependent ? row[k] : V{}, row[k] -= rows[k];
      absorb<1>(factor, rows, j + 1, pivots, width);
    }
    group.store(out, factor, pivots * width);
  });
}

// Entry (i, j) of the inverse of an upper triangle goes to corner[direction * (j * size + i)].
// A zero pivot gives a zero row and column.
template <int direction, class V>
void invert(const V* factor, V* corner, V* reciprocals, int size) {
  for (int j = 0; j < size; j++) {
    const V pivot = factor[j * size + j];
    V* column = corner + direction * j * size;
    column[direction * j] = reciprocals[j] = pivot == 0 ? V{} : 1 / pivot;
    for (int i = j - 1; i >= 0; i--) {
      const V* row = factor + i * size;
      V even{}, odd{};
      int k = j;
      for (; k > i + 1; k -= 2)
        even += row[k] * column[direction * k], odd += row[k - 1] * column[direction * (k - 1)];
      if (k > i) even += row[k] * column[direction * k];
      column[direction * i] = -(even + odd) * reciprocals[i];
    }
  }
}

template <class V, class T>
void transposed_inverse(const T* in, T* out, int64_t items, int size, int threads) {
  for_groups<V>(items, threads, size * (2 * size + 1), [=](Group<V> group, V* factor) {
    V* inverse = factor + size * size;
    group.load(factor, in, size * size, size * size);
    std::fill(inverse, inverse + size * size, V{});
    invert<1>(factor, inverse, inverse + size * size, size);
    group.store(out, inverse, size * size);
  });
}

template <class V, class T>
void inverse_root(const T* in, T* out, int64_t items, int size, int width, int threads) {
  const size_t scratch_size = size * (2 * size + block + std::min(width, 4 * lanes<V>));
  for_groups<V>(items, threads, scratch_size, [=](Group<V> group, V* factor) {
    V *inverse = factor + size * size, *rows = inverse + size * size, *panel = rows + block * size;
    std::fill(factor, factor + 2 * size * size, V{});
    for (int i = 0; i < size; i++) factor[i * size + i] += 1;
    // The indices are reversed throughout, which makes the result upper triangular.
    for (int start = 0; start < width; start += 4 * lanes<V>) {
      const int span = std::min(4 * lanes<V>, width - start);
      for (int i = 0; i < size; i++)
        group.load(panel + i * span, in + int64_t(i) * width + start, int64_t(size) * width, span);
      for (int offset = 0; offset < span; offset += block) {
        const int count = std::min(block, span - offset);
        for (int i = 0; i < size; i++)
          for (int c = 0; c < count; c++) rows[c * size + size - 1 - i] = panel[i * span + offset + c];
        absorb_some(factor, rows, count, size, size);
      }
    }
    invert<-1>(factor, inverse + size * size - 1, rows, size);
    group.store(out, inverse, size * size);
  });
}
