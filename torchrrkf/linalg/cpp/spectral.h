// The kernels that are built on eigenvectors.
#pragma once

#include "products.h"
#include "spectrum.h"

// The `count` largest eigenvalues in falling order, and their vectors as rows.
template <class V, class T>
void eigen(const T* in, T* values, T* vectors, int64_t items, int n, int count, int threads) {
  constexpr int at_once = Spectrum<V>::at_once;
  const size_t scratch_size = n * (n + count + 3) + Spectrum<V>::scratch_size(n);
  for_groups<V>(items, threads, scratch_size, [=](Group<V> group, V* a) {
    V *z = a + n * n, *sorted = z + count * n, *places = sorted + n, *leaning = places + n;
    group.load(a, in, n * n, n * n);
    const Spectrum<V> spectrum(a, n, count, leaning + n);
    const V *d = spectrum.values, invalid = spectrum.invalid;
    for (int i = 0; i < n; i++) {
      V rank{};
      for (int k = 0; k < i; k++) rank += d[k] >= d[i] ? V{} + 1 : V{};
      for (int k = i + 1; k < n; k++) rank += d[k] > d[i] ? V{} + 1 : V{};
      for (int l = 0; l < lanes<V>; l++) {
        const int r = invalid[l] == 0 ? int(rank[l]) : i;
        places[r][l] = i, sorted[r][l] = d[i][l] + invalid[l];
      }
      leaning[i] = V{} + 1 / std::sqrt(T(i + 2));
    }
    for (int i = 0; i < count; i += at_once)
      spectrum.vectors(places + i, std::min(at_once, count - i), z + i * n);
    for (int i = 0; i < count; i++) {
      V lean{};
      for (int k = 0; k < n; k++) lean += z[i * n + k] * leaning[k];
      const V sign = (lean < 0 ? V{} - 1 : V{} + 1) + invalid;
      for (int k = 0; k < n; k++) z[i * n + k] *= sign;
    }
    group.store(values, sorted, count), group.store(vectors, z, count * n);
  });
}

// Item: a target row, then n rows W. See symmetric_update in updates.py.
template <class V, class T>
void symmetric_update(const T* in, T* transforms, T* densities, T* roots, T* vectors, int64_t items,
                      int n, int width, int threads) {
  constexpr int at_once = Spectrum<V>::at_once;
  const int size = n + 1, most = std::min(width, 64);
  const size_t scratch_size = size * (3 * size + most) + Spectrum<V>::scratch_size(n);
  for_groups<V>(items, threads, scratch_size, [=](Group<V> group, V* gram) {
    V *a = gram + size * size, *z = a + size * size, *panel = z + size * size;
    for (int start = 0; start < width; start += most) {
      const int span = std::min(most, width - start);
      if (span == width) group.load(panel, in, size * width, size * width);
      for (int i = 0; span < width && i < size; i++)
        group.load(panel + i * span, in + int64_t(i) * width + start, int64_t(size) * width, span);
      multiply<V>(panel, {span, 1}, panel, {1, span}, start ? a : gram, size, span, size, true);
      for (int i = 0; start && i < size; i++)
        for (int j = i; j < size; j++) gram[i * size + j] += a[i * size + j];
    }
    for (int i = 0; i < n; i++)
      for (int j = i; j < n; j++) a[i * n + j] = gram[(i + 1) * size + j + 1];
    const Spectrum<V> spectrum(a, n, n, panel + size * most);
    for (int i = 0; i < n; i += at_once) {
      V places[at_once];
      for (int c = 0; c < at_once; c++) places[c] = V{} + T(i + c);
      spectrum.vectors(places, std::min(at_once, n - i), z + i * n);
    }
    const V invalid = spectrum.invalid;
    V *d = spectrum.values, *weights = a, *result = a + n, density = -gram[0] / 2 + invalid;
    std::fill(weights, weights + n, invalid);
    for (int i = 0; i < n; i++) {
      const V value = larger(d[i], V{}) + 1;
      V along{};
      for (int k = 0; k < n; k++) along += z[i * n + k] * gram[k + 1];
      const V share = along / value;
      for (int k = 0; k < n; k++) weights[k] += share * z[i * n + k];
      density += along * share / 2, d[i] = root(value) + invalid;
    }
    group.store(roots, d, n), group.store(vectors, z, n * n);
    for (int i = 0; i < n; i++) {
      const V shrink = 1 / root(d[i]);
      for (int k = 0; k < n; k++) z[i * n + k] *= shrink;
    }
    multiply<V>(z, {1, n}, z, {n, 1}, result, n, n, n, true);
    mirror_upper(result, n);
    group.store(transforms, a, size * n), group.store(densities, &density, 1);
  });
}
