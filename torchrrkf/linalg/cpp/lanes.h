// Vectors whose lanes hold different matrices. Lanes never mix: NaN in one does not reach another.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>
#include <utility>

#include "threads.h"

template <class T, int bytes>
struct Vector {
  typedef T type __attribute__((vector_size(bytes)));
};

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif
template <class T> using Widest = typename Vector<T, vector_bytes>::type;
template <class T> using Narrowest = typename Vector<T, 16>::type;

template <class V> using Scalar = std::decay_t<decltype(V{}[0])>;
template <class V> constexpr int lanes = sizeof(V) / sizeof(Scalar<V>);
template <class V> constexpr Scalar<V> epsilon = std::numeric_limits<Scalar<V>>::epsilon();
template <class V> constexpr Scalar<V> tiny = 16 * std::numeric_limits<Scalar<V>>::min();

template <class V>
V root(V x) {
  for (int l = 0; l < lanes<V>; l++) x[l] = std::sqrt(x[l]);
  return x;
}
template <class V> V magnitude(V x) { return x < 0 ? -x : x; }
template <class V> V larger(V x, V y) { return x > y ? x : y; }
template <class Mask>
bool any(Mask mask) {
  const Mask none{};
  return std::memcmp(&mask, &none, sizeof mask) != 0;
}

template <class V>
V read(const Scalar<V>* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}
template <class V> void write(Scalar<V>* to, V value) { std::memcpy(to, &value, sizeof value); }

// GCC would load an operand again for each product that it is in, and so starve the multipliers.
template <class V>
inline V in_register(V value) {
#if defined(__AVX__) && !defined(__clang__)
  if constexpr (sizeof(V) <= __BIGGEST_ALIGNMENT__) asm("" : "+v"(value));
#endif
  return value;
}

// Calls work(i, j) on a tile. Unless all its loops are unrolled, GCC keeps a tile in memory.
template <int height, int width, class Work>
__attribute__((always_inline)) inline void for_tile(Work work) {
#pragma GCC unroll 8
  for (int i = 0; i < height; i++)
#pragma GCC unroll 8
    for (int j = 0; j < width; j++) work(i, j);
}

// Fetches the next item's arrays a part at a time, so that the wait falls beside the arithmetic.
template <class T, int count>
struct Upcoming {
  const T* arrays[count] = {};
  int sizes[count] = {}, part = 0;

  void fetch_part() {
    for (int k = 0; k < count; k++) {
      const int length = std::min(part, sizes[k]);
      for (int e = 0; e < length; e += 64 / sizeof(T)) {
        __builtin_prefetch(arrays[k] + e, 0, 2);
        asm volatile("");  // GCC may drop a loop that only fetches.
      }
      arrays[k] += length, sizes[k] -= length;
    }
  }
};

// Swaps the odd runs of `width` lanes in `a` with the even ones in `b`.
template <int width, class V, int... l>
inline void swap_runs(V& a, V& b, std::integer_sequence<int, l...>) {
  const V first = __builtin_shufflevector(a, b, (l & width ? lanes<V> + l - width : l)...);
  b = __builtin_shufflevector(a, b, (l & width ? lanes<V> + l : l + width)...);
  a = first;
}

template <int width = 1, class V, int size>
inline void transpose(V (&tile)[size]) {
  constexpr auto each = std::make_integer_sequence<int, size>{};
  if constexpr (width < size) {
#pragma GCC unroll 16
    for (int i = 0; i < size; i++)
      if (!(i & width)) swap_runs<width>(tile[i], tile[i | width], each);
    transpose<2 * width>(tile);
  }
}

// The matrices that share a vector. Spare lanes repeat the last one.
template <class V>
struct Group {
  using T = Scalar<V>;
  static constexpr int size = lanes<V>;
  int64_t first;
  int count;

  void load(V* to, const T* from, int64_t item_size, int length) const {
    const T* source[size];
    for (int l = 0; l < size; l++) source[l] = from + (first + std::min(l, count - 1)) * item_size;
    gather(to, source, length);
  }

  static void gather(V* to, const T* const* source, int length) {
    for (int e = 0; length < size && e < length; e++)
      for (int l = 0; l < size; l++) to[e][l] = source[l][e];
    for (int start = 0; length >= size && start < length; start += size) {
      const int e = std::min(start, length - size);  // The last tile overlaps the one before.
      V tile[size];
      for (int l = 0; l < size; l++) tile[l] = read<V>(source[l] + e);
      transpose(tile);
      for (int l = 0; l < size; l++) to[e + l] = tile[l];
    }
  }

  void store(T* to, const V* from, int length) const {
    T* target[size] = {};
    for (int l = 0; l < count; l++) target[l] = to + (first + l) * length;
    scatter(target, from, length);
  }

  void scatter(T* const* target, const V* from, int length) const {
    const bool tiled = count == size && length >= size;
    for (int e = 0; !tiled && e < length; e++)
      for (int l = 0; l < count; l++) target[l][e] = from[e][l];
    for (int start = 0; tiled && start < length; start += size) {
      const int e = std::min(start, length - size);
      V tile[size];
      for (int l = 0; l < size; l++) tile[l] = from[e + l];
      transpose(tile);
      for (int l = 0; l < size; l++) write(target[l] + e, tile[l]);
    }
  }
};

// Calls work(group, scratch) on every group, in parallel.
template <class V, class Work>
void for_groups(int64_t items, int threads, size_t scratch_size, Work work) {
  struct Slot { V value; };
  const int64_t size = lanes<V>, groups = (items + size - 1) / size;
  in_shares(groups, threads, [=](int64_t first, int64_t end, Stop& stop) {
    const std::unique_ptr<Slot[]> scratch(new Slot[scratch_size]);
    for (int64_t g = first; g < end; g++) {
      work(Group<V>{g * size, int(std::min(size, items - g * size))}, &scratch[0].value);
      if (g % 32 == 31) stop.check();
    }
  });
}
