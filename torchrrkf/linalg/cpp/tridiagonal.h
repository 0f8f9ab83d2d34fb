// Symmetric matrices in tridiagonal form.
#pragma once

#include "lanes.h"

template <int count, class V>
void update_rows(V* __restrict rows, int size, int i, const V* v, const V* w, const V* u,
                 V* __restrict y) {
  V sums[count] = {}, vi[count], wi[count], ui[count];
  for (int r = 0; r < count; r++) vi[r] = v[i + r], wi[r] = w[i + r], ui[r] = u[i + r];
  for (int r = 0; r < count; r++)
    for (int c = r; c < count; c++) {
      V& entry = rows[r * size + i + c];
      entry = entry - vi[r] * wi[c] - wi[r] * vi[c];
      sums[r] += entry * ui[c];
      if (c > r) sums[c] += entry * ui[r];
    }
  for (int j = i + count; j < size; j++) {
    const V vj = v[j], wj = w[j], uj = u[j];
    V total = y[j];
    for (int r = 0; r < count; r++) {
      const V entry = rows[r * size + j] - vi[r] * wj - wi[r] * vj;
      rows[r * size + j] = entry, sums[r] += entry * uj, total += entry * ui[r];
    }
    y[j] = total;
  }
  for (int r = 0; r < count; r++) y[i + r] += sums[r];
}

// Householder's reduction. One pass applies a reflection, a −= v wᵀ + w vᵀ, and multiplies the
// result by the next one's vector, y = a u.
//
// It takes the upper triangle of `a`, and leaves there, right of the diagonal in row k, the vector u
// of reflection k, I − weights[k] u uᵀ. The result has `values` on its diagonal and `off` beside it.
// `work` holds 3 n.
template <class V>
void tridiagonalize(V* a, int n, V* values, V* off, V* weights, V* work) {
  V *w = work, *y = work + n;
  const V* v = work + 2 * n;
  std::fill(work, work + 3 * n, V{});
  for (int k = 0; k < n; k++) {
    V* u = a + k * n;
    for (int j = k; j < n; j++) u[j] = u[j] - v[k] * w[j] - w[k] * v[j];
    values[k] = u[k], off[k] = weights[k] = V{};
    if (k == n - 1) break;
    V below{};
    for (int i = k + 2; i < n; i++) below += u[i] * u[i];
    const V head = u[k + 1], norm = root(head * head + below), image = head < 0 ? norm : -norm;
    const auto needed = below > epsilon<V> * epsilon<V> * epsilon<V>;
    const V weight = weights[k] = needed ? 1 / (norm * (norm + magnitude(head))) : V{};
    off[k] = needed ? image : head;
    u[k + 1] = head - image;
    std::fill(y + k + 1, y + n, V{});
    int i = k + 1;
    for (; i + 2 <= n; i += 2) update_rows<2>(a + i * n, n, i, v, w, u, y);
    if (i < n) update_rows<1>(a + i * n, n, i, v, w, u, y);
    V along{};
    for (i = k + 1; i < n; i++) y[i] *= weight, along += y[i] * u[i];
    for (i = k + 1; i < n; i++) w[i] = y[i] - along * weight / 2 * u[i];
    v = u;
  }
}
