// Functions of A = I + scale · G, where G = rows rowsᵀ, for one small and well-conditioned A.
#pragma once

#include "square.h"

template <class T>
class Gram {
  static constexpr int panel = 64;  // sensors at a time
  static constexpr int block = 4;   // rows of a factorization at a time
  static constexpr int most_powers = 12, most_degree = 255;
  T *gram, *work;

 public:
  static constexpr T largest_for_root = 128;  // of scale · bound, which `most_degree` covers
  const int n, m;
  T *matrix, *pull;  // the last result, (m, m); and target rowsᵀ
  T bound, squares = 0;  // on G's eigenvalues; and the target's squared length
  Upcoming<T, 2> next;   // fetched while a factorization waits for its pivots

  static size_t scratch_size(int n) {
    const int m = padded<T>(n);
    return size_t(m) * (2 * m + 2 + std::max(panel, (most_powers + 2) * m));
  }

  Gram(const T* target, const T* rows, int n, int width, T* scratch) : n(n), m(padded<T>(n)) {
    gram = scratch, matrix = gram + m * m, pull = matrix + m * m, work = pull + 2 * m;
    std::fill(pull, pull + m, T(0));
    if (width == 0) std::fill(gram, gram + m * m, T(0));
    for (int start = 0; start < width; start += panel) {
      const int span = std::min(panel, width - start);
      if (n < m) std::fill(work, work + span * m, T(0));
      transpose_block(rows + start, width, work, m, n, span);
      const Term<T> earlier{1, gram};
      symmetric_product<T>(gram, m, 1, work, work, m, span, &earlier, start > 0);
      combine_rows(pull + m, target + start, 1, work, m, span, 0, m);
      add_multiple<T>(pull, 1, pull + m, 0, m);
      T part = 0;
      for (int k = start; k < start + span; k++) part += target[k] * target[k];
      squares += part;
    }
    bound = std::sqrt(dot(gram, gram, m * m));
  }

  void times_matrix(T* out, const T* row) const { combine_rows(out, row, 1, matrix, m, n, 0, m); }

  // Cholesky's method on [A, I], a few rows at a time, which leaves [U, U⁻ᵀ]. Returns log det U.
  T factor(T scale, bool with_inverse) {
    using V = Wide<T>;
    double product = 1, logarithm = 0;
    for (int j = 0; j < n; j++) {
      const int top = j - j % block, end = with_inverse ? m + top + block : m;
      if (j == top) start_block(top, scale, with_inverse);
      next.fetch_part();
      T* row = work + 2 * m * j;
      // Only the entries right of U's diagonal are used again, so A's diagonal needs no 1.
      const T pivot = 1 + row[j], share = 1 / std::sqrt(pivot);
      T weights[block];
      for (int i = 1; j + i < top + block; i++) weights[i] = row[j + i] / pivot;
      for (int k = top - top % lanes<V>; k < end; k += lanes<V>) {
        const V part = read<V>(row + k);
        write(row + k, share * part);
        for (int i = 1; i < block && j + i < top + block; i++)
          write(row + 2 * m * i + k, read<V>(row + 2 * m * i + k) - weights[i] * part);
      }
      if ((product *= pivot) > 1e200) logarithm += std::log(product), product = 1;
    }
    return (logarithm + std::log(product)) / 2;
  }

  // Sets `matrix` to A⁻¹, and returns half of log det A.
  T invert(T scale) {
    const T half_log_det = factor(scale, true);
    symmetric_product<T>(matrix, m, 1, work + m, work + m, 2 * m, n, nullptr, 0, true);
    return half_log_det;
  }

  // Sets `matrix` to √scale A^(−1/2), by a Chebyshev series that is exact to round-off. Summed as
  // by Paterson and Stockmeyer (1973), degree d takes about 2 √d products.
  void inverse_root(T scale) {
    const double reach = std::max(double(scale * bound), 1e-4);
    double c[most_degree + most_powers + 2] = {};
    const int degree = series(reach, std::sqrt(double(scale)), c);
    const int powers = std::clamp(int(std::sqrt(degree + 1.0) + 0.5), 2, most_powers);
    const auto power = [&](int k) { return work + (k - 1) * m * m; };  // T_k of G, put on [−1, 1]
    const auto add_identity = [&](T* to, T weight) {
      for (int i = 0; i < n; i++) to[i * m + i] += weight;
    };
    const T stretch = 2 * scale / reach;
    for (int e = 0; e < m * m; e++) work[e] = stretch * gram[e];
    add_identity(work, -1);
    for (int k = 2; k <= powers; k++) {
      const Term<T> first{-1, work};
      symmetric_product<T>(power(k), m, 2, power(k / 2), power(k - k / 2), m, n, &first, k % 2);
      if (k % 2 == 0) add_identity(power(k), -1);
    }
    // Clenshaw's recurrence in the highest power, whose coefficients are sums of the lower ones.
    // The first sum may reach the highest power itself, which saves a product.
    const int last = (degree - 1) / powers;
    T* turns[2] = {matrix, power(powers + 1)};
    for (int j = last; j >= 0; j--) {
      Term<T> terms[most_powers];
      for (int i = 1; i < powers; i++) {
        const double coefficient = c[j * powers + i];
        terms[i - 1] = {T(j ? 2 * coefficient : coefficient), power(i)};
        if (j) c[j * powers - i] -= coefficient;
      }
      T* out = turns[j % 2];
      terms[powers - 1] = {-1, out};
      if (j == last) {
        const double coefficient = c[(j + 1) * powers];
        terms[powers - 1] = {T(j ? 2 * coefficient : coefficient), power(powers)};
        if (j) c[(j - 1) * powers] -= coefficient;
      }
      symmetric_product<T>(out, m, j ? 2 : 1, power(powers), turns[1 - j % 2], m, j < last ? n : 0,
                           terms, powers - (j + 1 == last));
      add_identity(out, c[j * powers]);
    }
  }

 private:
  // The rows of [A − I, I] from `top` on, less what the finished rows explain of them.
  void start_block(int top, T scale, bool with_inverse) {
    using V = Wide<T>;
    T* rows = work + 2 * m * top;
    for (int i = 0; i < block; i++) {
      T* row = rows + 2 * m * i;
      for (int k = top - top % lanes<V>; k < m; k += lanes<V>)
        write(row + k, scale * read<V>(gram + (top + i) * m + k));
      if (with_inverse) std::fill(row + m, row + 2 * m, T(0)), row[m + top + i] = 1;
    }
    for_spans<T, 3>(top, with_inverse ? m + top : m, [=](int column, auto width) {
      V sums[block][width()];
      const int zeros = std::max(0, column - m);  // U⁻ᵀ is lower triangular.
      const T* above = work + 2 * m * zeros;
      tile_product(sums, above + top, 2 * m, above + column, 2 * m, top - zeros);
      for_tile<block, width()>([&](int i, int j) {
        T* place = rows + 2 * m * i + column + j * lanes<V>;
        write(place, read<V>(place) - sums[i][j]);
      });
    });
  }

  // The coefficients of size · (1 + x)^(−1/2) on [0, reach], and their degree. They fall like a
  // power of `ratio`, and obey a recurrence that is stable downward.
  static int series(double reach, double size, double* c) {
    const double root = std::sqrt(1 + reach), ratio = (root - 1) / (root + 1);
    // The first one left out is about 2 / √(π degree) of that power, so a few roundings.
    const double needed = std::log(8.0 * std::numeric_limits<T>::epsilon()) / std::log(ratio);
    const int degree = std::clamp(int(needed), 1, most_degree);
    double sum = c[degree] = 1;
    for (int k = degree; k > 0; k--) {
      c[k - 1] = (k * (ratio + 1 / ratio) * c[k] - (k + 0.5) * c[k + 1]) * (1 / (k - 0.5));
      sum += k > 1 ? c[k - 1] : c[0] / 2;
    }
    c[0] /= 2;
    size /= sum;
    for (int k = 0; k <= degree; k++) c[k] *= k % 2 ? -size : size;
    return degree;
  }
};
