// One small matrix at a time, with neighbouring columns in a vector, so that it stays in the first
// cache. Matrices are padded with zeros to whole tiles.
#pragma once

#include "lanes.h"

#if defined(__AVX512F__)
template <class T> using Wide = typename Vector<T, 8 * sizeof(T)>::type;
#elif defined(__AVX__)
template <class T> using Wide = typename Vector<T, 32>::type;
#else
template <class T> using Wide = typename Vector<T, 16>::type;
#endif

template <class T>
constexpr int padded(int size) {
  constexpr int unit = std::max(4, lanes<Wide<T>>);
  return (size + unit - 1) / unit * unit;
}

// Calls work(item, scratch) on every item, in parallel. The scratch starts as zeros. Work that may
// take long has a third parameter, the `Stop`.
template <class T, class Work>
void for_items(int64_t items, int threads, size_t scratch_size, Work work) {
  struct Slot { Wide<T> value; };
  in_shares(items, threads, [=](int64_t first, int64_t end, Stop& stop) {
    const std::unique_ptr<Slot[]> slots(new Slot[scratch_size / lanes<Wide<T>> + 1]());
    T* scratch = reinterpret_cast<T*>(slots.get());
    for (int64_t item = first; item < end; item++) {
      if constexpr (std::is_invocable_v<Work, int64_t, T*>) work(item, scratch);
      else work(item, scratch, stop);
      if (item % 128 == 127) stop.check();
    }
  });
}

// Covers the columns from `start` to `end` by calls of work(column, width), where the constant
// `width` counts at most `most` vectors.
template <class T, int most, class Work>
__attribute__((always_inline)) inline void for_spans(int start, int end, const Work& work) {
  constexpr int size = lanes<Wide<T>>;
  for (start &= -size; end - start > (most - 1) * size; start += most * size) {
    if (most == 3 && end - start == 4 * size) break;  // Two and two keep the multipliers busier.
    work(start, std::integral_constant<int, most>{});
  }
  if constexpr (most > 1) for_spans<T, most - 1>(start, end, work);
}

// sums = aᵀ b, over `inner` rows of both.
template <class V, int height, int width, class T>
__attribute__((always_inline)) inline void tile_product(V (&sums)[height][width], const T* a,
                                                        int a_step, const T* b, int b_step, int inner) {
  for_tile<height, width>([&](int i, int j) { sums[i][j] = V{}; });
  for (int k = 0; k < inner; k++, a += a_step, b += b_step) {
    V right[width];
    for_tile<1, width>([&](int, int j) { right[j] = in_register(read<V>(b + j * lanes<V>)); });
    for_tile<height, width>([&](int i, int j) { sums[i][j] += a[i] * right[j]; });
  }
}

// out = Σ weights[k · step] rows[k], in the columns from `start` to `end`.
template <class T>
void combine_rows(T* out, const T* weights, int step, const T* rows, int stride, int count,
                  int start, int end) {
  using V = Wide<T>;
  for_spans<T, 6>(start, end, [=](int column, auto width) {
    V sums[1][width()];
    tile_product(sums, weights, step, rows + column, stride, count);
    for_tile<1, width()>([&](int, int j) { write(out + column + j * lanes<V>, sums[0][j]); });
  });
}

template <class T>
inline T dot(const T* a, const T* b, int length) {
  using V = Wide<T>;
  V sums{};
  for (int k = 0; k < length; k += lanes<V>) sums += read<V>(a + k) * read<V>(b + k);
  for (int half = lanes<V> / 2; half; half /= 2)
    for (int l = 0; l < half; l++) sums[l] += sums[l + half];
  return sums[0];
}

// row += share · other
template <class T>
inline void add_multiple(T* row, T share, const T* other, int start, int end) {
  using V = Wide<T>;
  for (int k = start - start % lanes<V>; k < end; k += lanes<V>)
    write(row + k, read<V>(row + k) + share * read<V>(other + k));
}

template <class T>
inline void transpose_tile(const T* from, int64_t from_step, T* to, int to_step) {
  using V = Wide<T>;
  V tile[lanes<V>];
  for (int l = 0; l < lanes<V>; l++) tile[l] = read<V>(from + l * from_step);
  transpose(tile);
  for (int l = 0; l < lanes<V>; l++) write(to + l * to_step, tile[l]);
}

template <class T>
void transpose_block(const T* from, int64_t from_step, T* to, int to_step, int rows, int columns) {
  constexpr int size = lanes<Wide<T>>;
  const bool tiled = rows >= size && columns >= size;
  for (int i = 0; !tiled && i < rows; i++)
    for (int j = 0; j < columns; j++) to[j * to_step + i] = from[i * from_step + j];
  for (int top = 0; tiled && top < rows; top += size)
    for (int left = 0; left < columns; left += size) {
      const int i = std::min(top, rows - size), j = std::min(left, columns - size);
      transpose_tile(from + i * from_step + j, from_step, to + j * to_step + i, to_step);
    }
}

template <class T>
struct Term {
  T weight;
  const T* matrix;
};

// out = scale · aᵀ b + Σ terms, for a result (m, m) that is known to be symmetric. The operands
// have `inner` rows, `step` apart. A term may be `out` itself. `lower` says that b is lower
// triangular.
template <class T>
void symmetric_product(T* out, int m, T scale, const T* a, const T* b, int step, int inner,
                       const Term<T>* terms = nullptr, int count = 0, bool lower = false) {
  using V = Wide<T>;
  constexpr int size = lanes<V>, height = 4;
  for (int top = 0; top < m; top += height)
    for_spans<T, 3>(top, m, [=](int column, auto width) {
      V sums[height][width()];
      const int zeros = lower ? column : 0, corner = top * m + column;
      tile_product(sums, a + zeros * step + top, step, b + zeros * step + column, step, inner - zeros);
      for_tile<height, width()>([&](int i, int j) { sums[i][j] *= scale; });
      for (const Term<T>* term = terms; term < terms + count; term++)
        for_tile<height, width()>([&](int i, int j) {
          sums[i][j] += term->weight * read<V>(term->matrix + corner + i * m + j * size);
        });
      for_tile<height, width()>([&](int i, int j) { write(out + corner + i * m + j * size, sums[i][j]); });
    });
  for (int i = 0; i < m; i += size)
    for (int j = i + size; j < m; j += size) transpose_tile(out + i * m + j, m, out + j * m + i, m);
}
