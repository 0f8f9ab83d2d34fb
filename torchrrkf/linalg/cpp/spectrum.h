// Eigenvalues of symmetric matrices, and then those eigenvectors that are asked for.
#pragma once

#include "tridiagonal.h"

template <class V>
class Spectrum {
  using T = Scalar<V>;
  static constexpr int sweeps_per_value = 30;
  const int n;
  V *reflectors, *off, *weights, *work, *turns, *turns_end;
  std::unique_ptr<int[]> tops;  // where each sweep ended
  int sweeps = 0;

 public:
  static constexpr int at_once = 4;  // eigenvectors
  V* values;  // in no order
  V invalid{};  // NaN in the lanes that have no result, else zero

  static size_t scratch_size(int n) { return size_t(n) * (3 + at_once + 2 * sweeps_per_value * n); }

  // Takes over the upper triangle of `a`. Only the `wanted` largest values need be eigenvalues.
  Spectrum(V* a, int n, int wanted, V* scratch)
      : n(n), reflectors(a), off(scratch + n), weights(off + n), work(weights + n),
        turns(work + at_once * n), turns_end(turns), tops(new int[sweeps_per_value * n]),
        values(scratch) {
    V scale{};
    for (int i = 0; i < n; i++) {
      V largest{}, bad{};
      for (int j = i; j < n; j++)
        largest = larger(magnitude(a[i * n + j]), largest), bad += a[i * n + j] - a[i * n + j];
      scale = larger(largest, scale), invalid += bad;
    }
    const V shrink = scale > tiny<V> ? 1 / scale : V{};
    for (int i = 0; i < n; i++)
      for (int j = i; j < n; j++) a[i * n + j] = invalid == 0 ? a[i * n + j] * shrink : V{};
    tridiagonalize(a, n, values, off, weights, work);
    diagonalize(wanted);
    for (int i = 0; i < n; i++) values[i] *= scale, invalid += values[i] - values[i];
  }

  // Writes as rows the eigenvectors of values[places[c]], for c below `count` ≤ at_once.
  void vectors(const V* places, int count, V* rows) const {
    V(*x)[at_once] = reinterpret_cast<V(*)[at_once]>(work);
    int last = 0;
    for (int c = 0; c < at_once; c++) {
      const V place = places[std::min(c, count - 1)];
      for (int l = 0; l < lanes<V>; l++) last = std::max(last, int(place[l]));
      for (int i = 0; i < n; i++) x[i][c] = place == T(i) ? V{} + 1 : V{};
    }
    undo_sweeps(x, last);
    undo_reflections(x);
    for (int c = 0; c < count; c++)
      for (int i = 0; i < n; i++) rows[c * n + i] = x[i][c];
  }

 private:
  // QL iteration (Bowdler, Martin, Reinsch and Wilkinson 1968), keeping its rotations. The shift is
  // explicit, so a sweep may cross a zero and each lane may work on an eigenvalue of its own.
  void diagonalize(int wanted) {
    V *d = values, *e = off;
    int found[lanes<V>] = {};
    for (;; sweeps++) {
      const bool exhausted = sweeps == sweeps_per_value * n;
      V upper{}, lower{}, coupling = V{} + 1;
      int top = n - 1;
      for (int l = 0; l < lanes<V>; l++) {
        int& k = found[l];
        for (; k < n - 1 && std::abs(e[k][l]) <= epsilon<V>; k++) e[k][l] = 0;
        if (k == n - 1) continue;
        if (exhausted) invalid[l] = std::numeric_limits<T>::quiet_NaN();
        top = std::min(top, k), upper[l] = d[k][l], lower[l] = d[k + 1][l], coupling[l] = e[k][l];
      }
      if (top == n - 1 || exhausted || largest_are_above(top, wanted)) return;
      const V gap = (lower - upper) / (2 * coupling), reach = root(gap * gap + 1);
      const V shift = upper - coupling / (gap < 0 ? gap - reach : gap + reach);
      V p = d[n - 1] - shift, c = V{} + 1, s{}, *turn = turns_end;
      for (int i = n - 2; i >= top; i--) {
        const V link = magnitude(e[i]) > epsilon<V> ? e[i] : V{}, here = d[i] - shift;
        const V g = c * link, h = c * p, squared = p * p + link * link;
        // Each step waits for the last one's p, so the root and the division run side by side.
        const V r = root(squared), inverse = 1 / squared;
        const auto turning = squared > tiny<V>;
        e[i + 1] = s * r;
        *turn++ = s = turning ? link * inverse * r : V{};
        *turn++ = c = turning ? p * inverse * r : V{} + 1;
        p = turning ? (p * here - link * g) * inverse * r : here;
        d[i + 1] = h + s * (c * g + s * here) + shift;
      }
      e[top] = s * p, d[top] = c * p + shift;
      tops[sweeps] = top, turns_end = turn;
    }
  }

  // Whether `wanted` of the values above `top` exceed Gershgorin's bound on the others.
  bool largest_are_above(int top, int wanted) const {
    if (top < wanted) return false;
    V bound = values[top], count{};
    for (int i = top; i < n; i++)
      bound = larger(bound, values[i] + magnitude(off[i - 1]) + magnitude(off[i]));
    for (int i = 0; i < top; i++) count += values[i] > bound ? V{} + 1 : V{};
    return !any(count < T(wanted));
  }

  // `x` is zero below row `last`, where the late sweeps worked, so those are skipped.
  void undo_sweeps(V (*__restrict x)[at_once], int last) const {
    const int size = n;
    const V* turn = turns_end;
    for (int sweep = sweeps - 1; sweep >= 0; sweep--) {
      const int top = tops[sweep];
      if (top > last) {
        turn -= 2 * (size - 1 - top);
        continue;
      }
      V carried[at_once];
      for (int c = 0; c < at_once; c++) carried[c] = x[top][c];
      for (int i = top; i < size - 1; i++) {
        const V cosine = *--turn, sine = *--turn;
        for (int c = 0; c < at_once; c++) {
          const V next = x[i + 1][c];
          x[i][c] = cosine * carried[c] + sine * next;
          carried[c] = cosine * next - sine * carried[c];
        }
      }
      for (int c = 0; c < at_once; c++) x[size - 1][c] = carried[c];
    }
  }

  // One pass applies a reflection, and takes the products with the next one's vector.
  void undo_reflections(V (*__restrict x)[at_once]) const {
    const int size = n;
    V shares[at_once] = {};
    for (int k = size - 2; k >= 0; k--) {
      const V *v = reflectors + k * size, *next = k ? v - size : v;
      V sums[at_once];
      for (int c = 0; c < at_once; c++) sums[c] = x[k][c] * next[k];
      for (int j = k + 1; j < size; j++) {
        const V vj = v[j], uj = next[j];
        for (int c = 0; c < at_once; c++) {
          const V entry = x[j][c] - shares[c] * vj;
          x[j][c] = entry, sums[c] += entry * uj;
        }
      }
      for (int c = 0; k && c < at_once; c++) shares[c] = sums[c] * weights[k - 1];
    }
  }
};
