// Products of small matrices.
#pragma once

#include "lanes.h"

struct Steps {  // from one row, and from one column, to the next
  int row, column;
};

// The sums of a tile stay in registers. With `spread`, `a` holds plain numbers and a vector of `b`
// or `c` holds neighbouring columns of one matrix; otherwise every entry is a vector.
template <class V, int height, int width, class T>
void multiply_tile(const T* a, Steps of_a, const T* b, Steps of_b, T* c, int inner, int columns) {
  constexpr bool spread = !std::is_same_v<T, V>;
  V sums[height][width];
  for_tile<height, width>([&](int i, int j) { sums[i][j] = V{}; });
  for (int k = 0; k < inner; k++, a += of_a.column, b += of_b.row) {
    V right[width];
    for (int j = 0; j < width; j++)
      if constexpr (spread) right[j] = in_register(read<V>(b + j * lanes<V>));
      else right[j] = in_register(b[j * of_b.column]);
    for_tile<height, width>([&](int i, int j) { sums[i][j] += a[i * of_a.row] * right[j]; });
  }
  for_tile<height, width>([&](int i, int j) {
    if constexpr (spread) write(c + i * columns + j * lanes<V>, sums[i][j]);
    else c[i * columns + j] = sums[i][j];
  });
}

// c = a b, from row `i` on. `upper` may skip the lower triangle. `next` may be an `Upcoming`.
template <class V, int height = 5, class T, class Next = std::nullptr_t>
void multiply(const T* a, Steps of_a, const T* b, Steps of_b, T* c, int rows, int inner,
              int columns, bool upper, Next next = {}, int i = 0) {
  constexpr int span = sizeof(V) / sizeof(T);
  for (; i + height <= rows; i += height) {
    const T* left = a + i * of_a.row;
    T* out = c + i * columns;
    for (int end = columns; end > upper * i; end -= 2 * span) {
      const bool wide = end > upper * i + span && columns >= 2 * span;
      const int j = std::max(0, end - (1 + wide) * span);  // The first tile may overlap the next.
      if constexpr (std::is_class_v<Next>) next.fetch_part();
      (wide ? multiply_tile<V, height, 2, T> : multiply_tile<V, height, 1, T>)(
          left, of_a, b + j * of_b.column, of_b, out + j, inner, columns);
    }
  }
  if constexpr (height > 1)
    multiply<V, height - 1>(a, of_a, b, of_b, c, rows, inner, columns, upper, next, i);
}

template <class T>
void mirror_upper(T* matrix, int size) {
  for (int i = 0; i < size; i++)
    for (int j = 0; j < i; j++) matrix[i * size + j] = matrix[j * size + i];
}

template <class V>
void transpose_matrix(const Scalar<V>* from, Scalar<V>* to, int rows, int columns) {
  constexpr int size = lanes<V>;
  for (int top = 0; top < rows; top += size)
    for (int left = 0; left < columns; left += size) {
      const int i = std::min(top, rows - size), j = std::min(left, columns - size);
      V tile[size];
      for (int l = 0; l < size; l++) tile[l] = read<V>(from + (i + l) * columns + j);
      transpose(tile);
      for (int l = 0; l < size; l++) write(to + (j + l) * rows + i, tile[l]);
    }
}

// Either operand may be stored transposed.
template <class V, class T>
void product(const T* left, const T* right, T* out, int64_t items, int rows, int inner, int columns,
             bool left_turned, bool right_turned, int threads) {
  const int left_size = rows * inner, right_size = inner * columns, size = rows * columns;
  const Steps of_left = left_turned ? Steps{1, rows} : Steps{inner, 1};
  const bool gram = left == right && rows == columns && left_turned != right_turned;
  if (columns >= 2 * lanes<V> && (inner >= lanes<V> || !right_turned))
    // A row fills the vectors, so each matrix is taken alone and stays in the first cache.
    return for_groups<V>(items, threads, right_size, [=](Group<V> group, V* scratch) {
      for (int64_t item = group.first; item < group.first + group.count; item++) {
        const T *a = left + item * left_size, *b = right + item * right_size;
        T* c = out + item * size;
        const int part = item + 1 < items ? 10 * lanes<V> : 0;  // as much as a tile
        const Upcoming<T, 3> next{{a + left_size, b + right_size, c + size}, {left_size, right_size, size}, part};
        if (right_turned) transpose_matrix<V>(b, (T*)scratch, columns, inner), b = (T*)scratch;
        multiply<V>(a, of_left, b, {columns, 1}, c, rows, inner, columns, gram, next);
        if (gram) mirror_upper(c, rows);
      }
    });
  for_groups<V>(items, threads, left_size + right_size + size, [=](Group<V> group, V* a) {
    V *b = gram ? a : a + left_size, *c = a + left_size + right_size;
    group.load(a, left, left_size, left_size);
    if (!gram) group.load(b, right, right_size, right_size);
    const Steps of_right = right_turned ? Steps{1, inner} : Steps{columns, 1};
    multiply<V>(a, of_left, b, of_right, c, rows, inner, columns, gram);
    if (gram) mirror_upper(c, rows);
    group.store(out, c, size);
  });
}
