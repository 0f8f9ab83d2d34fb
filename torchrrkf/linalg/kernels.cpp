// Factorizations of many small matrices, one matrix per SIMD lane.
//
// LAPACK takes such a batch one matrix at a time and spends most of each call on overhead. Here the
// textbook algorithms run on vectors whose lanes are different matrices, so every instruction does
// useful work at any size. Lanes never mix: NaN in one matrix does not reach another.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <utility>

#if defined(__AVX512F__)
constexpr int widest = 64;
#elif defined(__AVX__)
constexpr int widest = 32;
#else
constexpr int widest = 16;
#endif

template <class T, int vector_bytes>
struct Kernels {
  typedef T V __attribute__((vector_size(vector_bytes)));
  static constexpr int lanes = vector_bytes / sizeof(T);
  static constexpr int block = 8;  // rows held in registers while a factor absorbs them
  static constexpr T epsilon = std::numeric_limits<T>::epsilon();
  static constexpr T tiny = 16 * std::numeric_limits<T>::min();
  static constexpr T nan = std::numeric_limits<T>::quiet_NaN();

  static V root(V x) {
    for (int l = 0; l < lanes; l++) x[l] = std::sqrt(x[l]);
    return x;
  }
  static V magnitude(V x) { return x < 0 ? -x : x; }
  template <class Mask>
  static bool any(Mask mask) {
    const Mask none{};
    return std::memcmp(&mask, &none, sizeof mask) != 0;
  }

  template <int half, int... i>
  static V interleave(V a, V b, std::integer_sequence<int, i...>) {
    return __builtin_shufflevector(a, b, (half * lanes / 2 + i / 2 + i % 2 * lanes)...);
  }
  static inline void transpose(V (&tile)[lanes]) {
    constexpr auto each = std::make_integer_sequence<int, lanes>{};
#pragma GCC unroll 4
    for (int width = 1; width < lanes; width *= 2) {
      V next[lanes];
#pragma GCC unroll 8
      for (int i = 0; i < lanes / 2; i++) {
        next[2 * i] = interleave<0>(tile[i], tile[i + lanes / 2], each);
        next[2 * i + 1] = interleave<1>(tile[i], tile[i + lanes / 2], each);
      }
#pragma GCC unroll 16
      for (int i = 0; i < lanes; i++) tile[i] = next[i];
    }
  }

  // The matrices that share a vector. Spare lanes repeat the last one.
  struct Group {
    int64_t first;
    int count;
    int64_t item(int lane) const { return first + std::min(lane, count - 1); }

    void load(V* to, const T* from, int64_t item_size, int length) const {
      const T* source[lanes];
      for (int l = 0; l < lanes; l++) source[l] = from + item(l) * item_size;
      for (int e = 0; length < lanes && e < length; e++)
        for (int l = 0; l < lanes; l++) to[e][l] = source[l][e];
      for (int start = 0; length >= lanes && start < length; start += lanes) {
        const int e = std::min(start, length - lanes);  // The last tile overlaps the one before.
        V tile[lanes];
        for (int l = 0; l < lanes; l++) std::memcpy(&tile[l], source[l] + e, sizeof(V));
        transpose(tile);
        for (int l = 0; l < lanes; l++) to[e + l] = tile[l];
      }
    }

    void store(T* to, const V* from, int length) const {
      const bool tiled = count == lanes && length >= lanes;
      for (int e = 0; !tiled && e < length; e++)
        for (int l = 0; l < count; l++) to[(first + l) * length + e] = from[e][l];
      for (int start = 0; tiled && start < length; start += lanes) {
        const int e = std::min(start, length - lanes);
        V tile[lanes];
        for (int l = 0; l < lanes; l++) tile[l] = from[e + l];
        transpose(tile);
        for (int l = 0; l < lanes; l++) std::memcpy(to + (first + l) * length + e, &tile[l], sizeof(V));
      }
    }
  };

  template <class Work>
  static void for_groups(int64_t items, int threads, size_t scratch_size, Work work) {
    struct Slot { V value; };
    const int64_t groups = (items + lanes - 1) / lanes;
#pragma omp parallel num_threads(threads) if (groups > 1)
    {
      const std::unique_ptr<Slot[]> scratch(new Slot[scratch_size]);
#pragma omp for schedule(static)
      for (int64_t g = 0; g < groups; g++)
        work(Group{g * lanes, int(std::min<int64_t>(lanes, items - g * lanes))}, &scratch[0].value);
    }
  }

  template <int height, int width>
  static void multiply_tile(const V* a, const V* b, V* c, const int (&steps)[4], int inner, int columns) {
    V sums[height][width] = {};
    for (int k = 0; k < inner; k++)
      for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j++)
          sums[i][j] += a[i * steps[0] + k * steps[1]] * b[k * steps[2] + j * steps[3]];
    for (int i = 0; i < height; i++)
      for (int j = 0; j < width; j++) c[i * columns + j] = sums[i][j];
  }

  template <int height>
  static void multiply_rows(const V* a, const V* b, V* c, const int (&steps)[4], int inner,
                            int columns, int j) {
    for (; j + 4 <= columns; j += 4)
      multiply_tile<height, 4>(a, b + j * steps[3], c + j, steps, inner, columns);
    for (; j < columns; j++) multiply_tile<height, 1>(a, b + j * steps[3], c + j, steps, inner, columns);
  }

  // `steps` are the row and column strides of a, then of b. `upper` skips the lower triangle.
  static void multiply(const V* a, const V* b, V* c, const int (&steps)[4], int rows, int inner,
                       int columns, bool upper) {
    int i = 0;
    for (; i + 4 <= rows; i += 4)
      multiply_rows<4>(a + i * steps[0], b, c + i * columns, steps, inner, columns, upper * i);
    for (; i < rows; i++)
      multiply_rows<1>(a + i * steps[0], b, c + i * columns, steps, inner, columns, upper * i);
  }

  // Either operand may be stored transposed.
  static void product(const T* left, const T* right, T* out, int64_t items, int rows, int inner,
                      int columns, bool left_turned, bool right_turned, int threads) {
    const int left_size = rows * inner, right_size = inner * columns;
    const int steps[4] = {left_turned ? 1 : inner, left_turned ? rows : 1,
                          right_turned ? 1 : columns, right_turned ? inner : 1};
    for_groups(items, threads, left_size + right_size + rows * columns, [&](Group group, V* a) {
      const bool gram = left == right && rows == columns && left_turned != right_turned;
      V *b = gram ? a : a + left_size, *c = a + left_size + right_size;
      group.load(a, left, left_size, left_size);
      if (!gram) group.load(b, right, right_size, right_size);
      multiply(a, b, c, steps, rows, inner, columns, gram);
      for (int i = 0; gram && i < rows; i++)
        for (int j = 0; j < i; j++) c[i * rows + j] = c[j * rows + i];
      group.store(out, c, rows * columns);
    });
  }

  // Householder reflections fold `count` rows into the upper triangular `factor`, from pivot
  // `first` on. Entry (i, k) of the rows is at rows[i * width + k].
  template <int count>
  static void absorb(V* __restrict factor, V* __restrict rows, int first, int pivots, int width) {
    for (int j = first; j < pivots; j++) {
      V x[count], below{};
      for (int i = 0; i < count; i++) x[i] = rows[i * width + j], below += x[i] * x[i];
      if (!any(below != 0)) continue;
      V* row = factor + j * width;
      const V squared = row[j] * row[j] + below, norm = root(squared), head = row[j] + norm;
      const V weight = squared < tiny ? V{} : 1 / (norm * head);
      row[j] = squared < tiny ? V{} : norm;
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

  static void absorb_some(V* factor, V* rows, int count, int pivots, int width) {
    if (count == 1) return absorb<1>(factor, rows, 0, pivots, width);
    const int padded = count <= 2 ? 2 : count <= 4 ? 4 : block;
    std::fill(rows + count * width, rows + padded * width, V{});
    (padded == 2 ? absorb<2> : padded == 4 ? absorb<4> : absorb<block>)(factor, rows, 0, pivots, width);
  }

  static void cholesky_rows(const T* in, T* out, int64_t items, int height, int width, int pivots,
                            T tolerance, int threads) {
    for_groups(items, threads, (pivots + block + 1) * width, [=](Group group, V* factor) {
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
        const auto dependent = (row[j] <= tolerance * root(norms[j])) & (norms[j] - norms[j] == 0);
        if (!any(dependent)) continue;
        for (int k = j; k < width; k++) rows[k] = dependent ? row[k] : V{}, row[k] -= rows[k];
        absorb<1>(factor, rows, j + 1, pivots, width);
      }
      group.store(out, factor, pivots * width);
    });
  }

  // Entry (i, j) of the inverse of an upper triangle goes to corner[direction * (j * size + i)].
  // A zero pivot gives a zero row and column.
  template <int direction>
  static void invert(const V* factor, V* corner, V* reciprocals, int size) {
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

  static void transposed_inverse(const T* in, T* out, int64_t items, int size, int threads) {
    for_groups(items, threads, size * (2 * size + 1), [=](Group group, V* factor) {
      V* inverse = factor + size * size;
      group.load(factor, in, size * size, size * size);
      std::fill(inverse, inverse + size * size, V{});
      invert<1>(factor, inverse, inverse + size * size, size);
      group.store(out, inverse, size * size);
    });
  }

  static void inverse_root(const T* in, T* out, int64_t items, int size, int width, int threads) {
    const size_t scratch_size = size * (2 * size + block + std::min(width, 4 * lanes));
    for_groups(items, threads, scratch_size, [=](Group group, V* factor) {
      V *inverse = factor + size * size, *rows = inverse + size * size, *panel = rows + block * size;
      std::fill(factor, factor + 2 * size * size, V{});
      for (int i = 0; i < size; i++) factor[i * size + i] += 1;
      // The indices are reversed throughout, which makes the result upper triangular.
      for (int start = 0; start < width; start += 4 * lanes) {
        const int span = std::min(4 * lanes, width - start);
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

  // Householder's reduction of the upper triangle of `a`. Row i of `z` becomes column i of the
  // orthogonal transformation.
  static void tridiagonalize(V* __restrict a, V* __restrict z, V* diagonal, V* off, V* weights,
                             V* __restrict w, int n) {
    for (int k = 0; k < n; k++) {
      V* v = a + k * n;
      diagonal[k] = v[k], off[k] = weights[k] = V{};
      if (k == n - 1) break;
      V below{};
      for (int i = k + 2; i < n; i++) below += v[i] * v[i];
      const V head = v[k + 1], norm = root(head * head + below), image = head < 0 ? norm : -norm;
      const auto needed = below > epsilon * epsilon * epsilon;
      const V weight = weights[k] = needed ? 1 / (norm * (norm + magnitude(head))) : V{};
      off[k] = needed ? image : head;
      v[k + 1] = head - image;
      std::fill(w + k + 1, w + n, V{});
      V along{};
      for (int i = k + 1; i < n; i++) {
        const V* row = a + i * n;
        V sum = w[i] + row[i] * v[i];
        for (int j = i + 1; j < n; j++) sum += row[j] * v[j], w[j] += row[j] * v[i];
        w[i] = sum * weight, along += w[i] * v[i];
      }
      for (int i = k + 1; i < n; i++) w[i] -= along * weight / 2 * v[i];
      for (int i = k + 1; i < n; i++) {
        const V vi = v[i], wi = w[i];
        for (int j = i; j < n; j++) a[i * n + j] = a[i * n + j] - vi * w[j] - wi * v[j];
      }
    }
    std::fill(z, z + n * n, V{});
    for (int i = 0; i < n; i++) z[i * n + i] += 1;
    for (int i = 0; i < n; i += 2) {
      V *upper = z + i * n, *lower = i + 1 < n ? upper + n : w;  // two at a time; w is a spare
      for (int k = std::min(i, n - 3); k >= 0; k--) {
        const V* v = a + k * n;
        V first{}, second{};
        for (int j = k + 1; j < n; j++) first += upper[j] * v[j], second += lower[j] * v[j];
        first *= weights[k], second *= weights[k];
        for (int j = k + 1; j < n; j++) upper[j] -= first * v[j], lower[j] -= second * v[j];
      }
    }
  }

  template <int count>
  static void rotate(V* __restrict z, const V* cosines, const V* sines, int top, int n) {
    V carried[count];
    for (int c = 0; c < count; c++) carried[c] = z[(n - 1) * n + c];
    for (int i = n - 2; i >= top; i--)
      for (int c = 0; c < count; c++) {
        const V above = z[i * n + c];
        z[(i + 1) * n + c] = sines[i] * above + cosines[i] * carried[c];
        carried[c] = cosines[i] * above - sines[i] * carried[c];
      }
    for (int c = 0; c < count; c++) z[top * n + c] = carried[c];
  }

  // QL iteration (Bowdler, Martin, Reinsch and Wilkinson 1968). The shift is explicit, so a sweep
  // may cross a zero and each lane may work on an eigenvalue of its own.
  static void diagonalize(V* z, V* d, V* e, V* cosines, V* sines, int n) {
    int found[lanes] = {};
    for (int sweep = 0;; sweep++) {
      V upper{}, lower{}, coupling = V{} + 1;
      int top = n - 1;
      for (int l = 0; l < lanes; l++) {
        int& k = found[l];
        for (; k < n - 1 && std::abs(e[k][l]) <= epsilon; k++) e[k][l] = 0;
        if (k == n - 1) continue;
        if (sweep > 30 * n) d[0][l] = nan;
        top = std::min(top, k), upper[l] = d[k][l], lower[l] = d[k + 1][l], coupling[l] = e[k][l];
      }
      if (top == n - 1 || sweep > 30 * n) return;
      const V gap = (lower - upper) / (2 * coupling), reach = root(gap * gap + 1);
      const V shift = upper - coupling / (gap < 0 ? gap - reach : gap + reach);
      V p = d[n - 1] - shift, c = V{} + 1, s{};
      for (int i = n - 2; i >= top; i--) {
        const V off = magnitude(e[i]) > epsilon ? e[i] : V{}, here = d[i] - shift;
        const V g = c * off, h = c * p, squared = p * p + off * off, r = root(squared);
        const V inverse = 1 / r;
        e[i + 1] = s * r;
        sines[i] = s = squared > tiny ? off * inverse : V{};
        cosines[i] = c = squared > tiny ? p * inverse : V{} + 1;
        p = c * here - s * g;
        d[i + 1] = h + s * (c * g + s * here) + shift;
      }
      e[top] = s * p, d[top] = c * p + shift;
      int k = 0;
      for (; k + 4 <= n; k += 4) rotate<4>(z + k, cosines, sines, top, n);
      for (; k < n; k++) rotate<1>(z + k, cosines, sines, top, n);
    }
  }

  // Destroys the upper triangle of `a`. Returns NaN in the lanes that are not finite, else zero.
  static V spectrum(V* a, V* z, V* d, V* work, int n) {
    V scale{}, poison{};
    for (int i = 0; i < n; i++)
      for (int j = i; j < n; j++) {
        const V size = magnitude(a[i * n + j]);
        scale = size > scale ? size : scale, poison += size - size;
      }
    const V shrink = scale > tiny ? 1 / scale : V{};
    for (int i = 0; i < n; i++)
      for (int j = i; j < n; j++) a[i * n + j] = poison == 0 ? a[i * n + j] * shrink : V{};
    tridiagonalize(a, z, d, work, work + n, work + 2 * n, n);
    diagonalize(z, d, work, work + n, work + 2 * n, n);
    for (int i = 0; i < n; i++) d[i] *= scale;
    return poison + (d[0] - d[0]);
  }

  // Item: a target row, then n rows W. See symmetric_update in updates.py.
  static void symmetric_update(const T* in, T* transforms, T* densities, T* roots, T* vectors,
                               int64_t items, int n, int width, int threads) {
    const int size = n + 1, most = std::min(width, 64);
    for_groups(items, threads, size * (3 * size + most + 4), [=](Group group, V* gram) {
      V *a = gram + size * size, *z = a + size * size, *d = z + size * size, *work = d + size;
      V* panel = work + 3 * size;
      std::fill(gram, gram + size * size, V{});
      for (int start = 0; start < width; start += most) {
        const int span = std::min(most, width - start), steps[4] = {span, 1, 1, span};
        if (span == width) group.load(panel, in, size * width, size * width);
        for (int i = 0; span < width && i < size; i++)
          group.load(panel + i * span, in + int64_t(i) * width + start, int64_t(size) * width, span);
        multiply(panel, panel, a, steps, size, span, size, true);
        for (int i = 0; i < size; i++)
          for (int j = i; j < size; j++) gram[i * size + j] += a[i * size + j];
      }
      for (int i = 0; i < n; i++)
        for (int j = i; j < n; j++) a[i * n + j] = gram[(i + 1) * size + j + 1];
      const V poison = spectrum(a, z, d, work, n);
      V *weights = a, *result = a + n, density = -gram[0] / 2 + poison;
      std::fill(weights, weights + n, poison);
      for (int i = 0; i < n; i++) {
        const V value = (d[i] > 0 ? d[i] : V{}) + 1;
        V along{};
        for (int k = 0; k < n; k++) along += z[i * n + k] * gram[k + 1];
        const V share = along / value;
        for (int k = 0; k < n; k++) weights[k] += share * z[i * n + k];
        density += along * share / 2, d[i] = root(value) + poison;
      }
      group.store(roots, d, n), group.store(vectors, z, n * n);
      for (int i = 0; i < n; i++) {
        const V shrink = 1 / root(d[i]);
        for (int k = 0; k < n; k++) z[i * n + k] *= shrink;
      }
      multiply(z, z, result, {1, n, n, 1}, n, n, n, true);
      for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) result[i * n + j] = result[j * n + i];
      group.store(transforms, a, size * n), group.store(densities, &density, 1);
    });
  }

  static void eigen(const T* in, T* values, T* vectors, int64_t items, int n, int threads) {
    for_groups(items, threads, n * (2 * n + 4), [=](Group group, V* a) {
      V *z = a + n * n, *d = z + n * n, *leaning = d + n;
      group.load(a, in, n * n, n * n);
      const V poison = spectrum(a, z, d, leaning, n);
      for (int k = 0; k < n; k++) leaning[k] = V{} + 1 / std::sqrt(T(k + 2));
      for (int i = 0; i < n; i++) {
        V lean{}, place{};
        for (int k = 0; k < n; k++) lean += z[i * n + k] * leaning[k];
        for (int k = 0; k < n; k++) place += (k < i ? d[k] >= d[i] : d[k] > d[i]) ? V{} + 1 : V{};
        const V sign = (lean < 0 ? V{} - 1 : V{} + 1) + poison, value = d[i] + poison;
        place = poison == 0 ? place : V{} + T(i);
        for (int l = 0; l < group.count; l++) {
          const int64_t row = (group.first + l) * n + int(place[l]);
          values[row] = value[l];
          for (int k = 0; k < n; k++) vectors[row * n + k] = z[i * n + k][l] * sign[l];
        }
      }
    });
  }
};

// One or two matrices run on the narrowest vectors, which waste least on idle lanes.
#define EXPORT_FOR(T, name, parameters, arguments)           \
  extern "C" void name##_##T parameters {                    \
    if (items <= 2) return Kernels<T, 16>::name arguments;   \
    Kernels<T, widest>::name arguments;                      \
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
EXPORT(eigen, (const T* in, T* values, T* vectors, N items, N n, N threads),
       (in, values, vectors, items, n, threads))
