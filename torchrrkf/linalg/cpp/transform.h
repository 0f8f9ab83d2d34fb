// The symmetric transform of a few columns, without eigenvectors.
//
// Reflections make the Gram matrix tridiagonal, and turn its border into a multiple of the first
// unit vector. The inverse root is then a sum of tridiagonal solves, one for each of the `Poles`.
#pragma once

#include "nearby.h"
#include "poles.h"
#include "tridiagonal.h"

template <class V>
class Transform {
  using T = Scalar<V>;
  static constexpr int widest = 3, at_once = Poles::at_once;
  const Nearby<V>& near;
  const int members, side;
  const Buffer<V> values, off, weights, gain, pivots, work, block, sums, seen;
  T shares[Poles::most];
  int poles;

 public:
  V bound;  // on the eigenvalues

  Transform(const Nearby<V>& near, int members, int side)
      : near(near), members(members), side(side), values(side), off(side), weights(side), gain(side),
        pivots(Poles::most * side), work(at_once * side), block(widest * side), sums(widest * side),
        seen(widest * side) {}

  // Takes over the Gram matrix.
  void factorize() {
    const int n = near.order;
    tridiagonalize<V>(near.gram, n + 1, values, off, weights, work);
    bound = V{};
    for (int i = 1; i <= n; i++)
      bound = larger(bound, values[i] + magnitude(off[i]) + (i > 1 ? magnitude(off[i - 1]) : V{}));
    bound = (bound < near.trace) & (near.trace < near.limit() * n) ? bound : near.trace;
    T largest = 0;
    for (int l = 0; l < lanes<V>; l++)
      if (bound[l] <= near.limit()) largest = std::max(largest, bound[l]);
    factorize_shifted(Poles::up_to(1 + largest));
    V inverse{};
    for (int i = n; i >= 1; i--) gain[i] = inverse = 1 / (1 + values[i] - off[i] * off[i] * inverse);
    gain[1] = gain[1] * off[0] + (near.trace - near.trace);
    for (int i = 2; i <= n; i++) gain[i] *= -off[i - 1] * gain[i - 1];
  }

  // Each of `count` columns has a spare entry and then the members. Its `change` has the shift of
  // the mean, and then what is added to the members.
  void apply(const V* columns, V* change, int count) const {
    const int length = members + 1;
    int c = 0;
    for (; c + 1 < count; c += widest)
      apply<widest>(columns + c * length, change + c * length, std::min(widest, count - c));
    if (c < count) apply<1>(columns + c * length, change + c * length, 1);
  }

 private:
  // In the dual, the root is I − R f(Rᵀ R) Rᵀ with f(λ) = (1 − 1/√(1 + λ)) / λ, which has the same poles.
  void factorize_shifted(const Poles& chosen) {
    const int n = near.order;
    T shifts[Poles::most];
    poles = chosen.count;
    for (int p = 0; p < poles; p++) {
      shifts[p] = 1 + chosen.shifts[p];
      shares[p] = near.dual ? -chosen.weights[p] / (1 + chosen.shifts[p]) : chosen.weights[p];
      pivots[p] = V{};
    }
    for (int i = 1; i <= n; i++) {
      const V square = off[i - 1] * off[i - 1], value = values[i];
      V* row = pivots + i * poles;
      for (int p = 0; p < poles; p++) row[p] = 1 / (value + shifts[p] - square * row[p - poles]);
    }
  }

  template <int width>
  void apply(const V* columns, V* change, int count) const {
    const int n = near.order, length = members + 1, span = near.span;
    V(*x)[width] = reinterpret_cast<V(*)[width]>(+block);
    V(*y)[width] = reinterpret_cast<V(*)[width]>(+sums);
    const V *from = columns + 1, *rows = near.panel + span;
    if (near.dual) multiply<V>(from, {length, 1}, rows, {span, 1}, +seen, count, members, n, false);
    for (int c = 0; c < width; c++) {
      const V* column = near.dual ? seen + std::min(c, count - 1) * n : from + std::min(c, count - 1) * length;
      for (int i = 0; i < n; i++) x[i + 1][c] = column[i], y[i + 1][c] = V{};
    }
    reflect(x);
    for (int c = 0; c < count; c++) {
      V shift{};
      for (int i = 1; i <= n; i++) shift += gain[i] * x[i][c];
      change[c * length] = shift;
    }
    for (int p = 0; p < poles; p += at_once)
      for (int c = 0; c < count; c++) add_solves(p, x[0] + c, y[0] + c, width);
    reflect_back(y);
    for (int c = 0; c < count; c++) {
      V* to = change + c * length + 1;
      if (near.dual) {
        for (int i = 0; i < n; i++) seen[i] = y[i + 1][c];
        multiply<V>(rows, {span, 1}, +seen, {1, 1}, to, members, n, 1, false);
      } else
        for (int i = 0; i < n; i++) to[i] = y[i + 1][c] - from[c * length + i];
    }
  }

  // Several poles at once, since each step of a solve waits for the one before.
  void add_solves(int first, const V* x, V* __restrict y, int step) const {
    const int n = near.order, stride = poles;
    V(*__restrict down)[at_once] = reinterpret_cast<V(*)[at_once]>(+work);
    const V *inverse = pivots + first, *beside = off;
    V last[at_once] = {};
    for (int i = 1; i <= n; i++)
      for (int p = 0; p < at_once; p++)
        down[i][p] = last[p] = (x[i * step] - beside[i - 1] * last[p]) * inverse[i * stride + p];
    for (int i = n; i >= 1; i--) {
      V total = y[i * step];
      for (int p = 0; p < at_once; p++) {
        last[p] = down[i][p] - beside[i] * inverse[i * stride + p] * last[p];
        total += shares[first + p] * last[p];
      }
      y[i * step] = total;
    }
  }

  // One pass applies a reflection, and takes the products with the next one's vector.
  template <int width>
  void reflect(V (*__restrict x)[width]) const {
    const int size = near.order + 1;
    V along[width] = {};
    for (int k = 0; k + 1 < size; k++) {
      const V *next = near.gram + k * size, *v = k ? next - size : next;
      V products[width] = {};
      for (int c = 0; k && c < width; c++) x[k][c] -= along[c] * v[k];
      pass(x, k + 1, v, next, along, products);
      for (int c = 0; c < width; c++) along[c] = products[c] * weights[k];
    }
  }

  template <int width>
  void reflect_back(V (*__restrict x)[width]) const {
    const int size = near.order + 1;
    V along[width] = {};
    for (int k = size - 2; k >= 0; k--) {
      const V *v = near.gram + k * size, *next = k ? v - size : v;
      V products[width] = {};
      for (int c = 0; k && c < width; c++) products[c] = x[k][c] * next[k];
      pass(x, k + 1, v, next, along, products);
      for (int c = 0; k && c < width; c++) along[c] = products[c] * weights[k - 1];
    }
  }

  template <int width>
  inline __attribute__((always_inline)) void pass(V (*__restrict x)[width], int from, const V* v,
                                                  const V* next, const V* along, V* products) const {
    for (int j = from, n = near.order; j <= n; j++) {
      const V vj = v[j], uj = next[j];
      for (int c = 0; c < width; c++) {
        const V entry = x[j][c] - along[c] * vj;
        x[j][c] = entry, products[c] += entry * uj;
      }
    }
  }
};
