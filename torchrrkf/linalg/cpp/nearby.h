// The tapered sensors around a few places, one place per lane, and their Gram matrix.
#pragma once

#include "products.h"

template <class V>
class Buffer {
  struct Slot { V value; };
  const std::unique_ptr<Slot[]> slots;

 public:
  explicit Buffer(size_t size) : slots(new Slot[size + 1]) {}
  operator V*() const { return &slots[0].value; }
};

// Shuffles are cheap only within pieces of 16 bytes, so a tile is read piece by piece.
template <class V> constexpr int piece = 16 / sizeof(Scalar<V>);

template <class V, int... i>
inline V pieces(const Scalar<V>* const* from, int offset, std::integer_sequence<int, i...>) {
  if constexpr (sizeof(V) == 16) return read<V>(*from + offset);
  else {
    using Half = typename Vector<Scalar<V>, sizeof(V) / 2>::type;
    constexpr auto each = std::make_integer_sequence<int, lanes<Half>>{};
    return __builtin_shufflevector(pieces<Half>(from, offset, each),
                                   pieces<Half>(from + lanes<Half>, offset, each), i...);
  }
}

template <int half, class V, int... i>
inline V unpack(V a, V b, std::integer_sequence<int, i...>) {
  constexpr int size = piece<V>;
  return __builtin_shufflevector(a, b, (i - i % size + (half * size + i % size) / 2 + i % 2 * lanes<V>)...);
}

// tile[e][l] = from[l][offset + e]
template <class V, int size>
inline void read_across(V (&tile)[size], const Scalar<V>* const* from, int offset) {
  constexpr auto each = std::make_integer_sequence<int, lanes<V>>{};
  for (int r = 0; r < size; r++) tile[r] = pieces<V>(from + r, offset, each);
  for (int width = 1; width < size; width *= 2) {
    V next[size];
    for (int r = 0; r < size / 2; r++) {
      next[2 * r] = unpack<0>(tile[r], tile[r + size / 2], each);
      next[2 * r + 1] = unpack<1>(tile[r], tile[r + size / 2], each);
    }
    for (int r = 0; r < size; r++) tile[r] = next[r];
  }
}

struct Extents {
  int64_t items, sensors, members, first, places, width, weights_step, threads;
};

// See update_places in local.py.
template <class T>
struct Surroundings : Extents {
  const T* whitened;
  const bool* present;
  const int64_t* indices;
  const T* weights;
  bool* left;  // the places whose Gram matrix is too ill-conditioned
};

// R is (members × sensors used), and d their innovations. `gram` is the upper triangle of
// [· (R d)ᵀ; · R Rᵀ]; or with fewer sensors than members that of the `dual`, [· dᵀ; · Rᵀ R].
template <class V>
class Nearby {
  using T = Scalar<V>;
  static constexpr int size = lanes<V>, longest = 127;
  const Surroundings<T>& around;
  const int members, side;
  const Buffer<V> scales, part;
  const std::unique_ptr<const T*[]> sources;

 public:
  const Buffer<V> panel, gram;  // the panel is [dᵀ; R], whole in the dual case
  int order, span;              // of the Gram matrix without its border; between the panel's rows
  bool dual;
  V observed, trace;

  explicit Nearby(const Surroundings<T>& around)
      : around(around), members(around.members), side(1 + std::min(around.members, around.width)),
        scales(around.width), part(side * side), sources(new const T*[around.width * size]),
        panel((members + 1) * (1 | std::min<int64_t>(around.width, std::max(longest, members)))),
        gram(side * side) {}

  // Beside an eigenvalue above this, the small ones are lost to round-off.
  static T limit() { return 1 / std::sqrt(epsilon<V>); }

  // Returns whether any of the places has an observation.
  bool gather(int64_t item, Group<V> group) {
    const int count = list(item, group), length = members + 1;
    dual = count < members, order = std::min(count, members), trace = V{};
    const int full = order + 1;
    if (dual && count) {
      fill(0, count);
      multiply<V>(panel + span, {1, span}, panel + span, {span, 1}, +part, count, members, count, true);
      gram[0] = V{};
      for (int i = 0; i < count; i++) {
        gram[i + 1] = panel[i];
        for (int j = i; j < count; j++) gram[(i + 1) * full + j + 1] = part[i * count + j];
      }
    }
    for (int start = 0; !dual && start < count; start += longest) {
      const int inner = std::min(longest, count - start);
      fill(start, inner);
      multiply<V>(+panel, {span, 1}, +panel, {1, span}, start ? +part : +gram, length, inner, length, true);
      for (int i = 0; start && i < length; i++)
        for (int j = i; j < length; j++) gram[i * length + j] += part[i * length + j];
    }
    for (int i = 1; i < full; i++) trace += gram[i * full + i];
    return count;
  }

  void mark(int64_t item, Group<V> group, V bound) const {
    for (int l = 0; l < group.count; l++)
      around.left[item * around.places + group.first + l] = bound[l] > limit();
  }

 private:
  // Keeps the sensors that have a weight and an observation, and pads to the longest list.
  int list(int64_t item, Group<V> group) {
    const int width = around.width, length = members + 1;
    const T* whitened = around.whitened + item * around.sensors * length;
    const bool* present = around.present ? around.present + item * around.sensors : nullptr;
    T* scale = reinterpret_cast<T*>(+scales);
    const T** source = sources.get();
    int counts[size] = {}, most = 0;
    for (int l = 0; l < group.count; l++) {
      const int64_t* indices = around.indices + (group.first + l) * width;
      const T* weights = around.weights + item * around.weights_step + (group.first + l) * width;
      int count = 0;
      for (int j = 0; j < width; j++) {
        source[count * size + l] = whitened + indices[j] * length, scale[count * size + l] = weights[j];
        count += (weights[j] != 0) & (!present || present[indices[j]]);
      }
      counts[l] = count, most = std::max(most, count);
    }
    for (int l = 0; l < size; l++) {
      observed[l] = counts[l] > 0;
      for (int j = counts[l]; j < most; j++) source[j * size + l] = whitened, scale[j * size + l] = 0;
    }
    return most;
  }

  void fill(int start, int count) {
    const int length = members + 1, step = span = count | 1;  // odd, or rows collide in the cache
    for (int j = 0; j < count; j++) {
      const T* from[size];
      std::copy_n(&sources[(start + j) * size], size, from);
      const V scale = scales[start + j];
      V* to = panel + j;
      int i = 0;
      for (; i + piece<V> <= length; i += piece<V>) {
        V tile[piece<V>];
        read_across(tile, from, i);
        for (int e = 0; e < piece<V>; e++) to[(i + e) * step] = tile[e] * scale;
      }
      for (; i < length; i++) {
        V entry;
        for (int l = 0; l < size; l++) entry[l] = from[l][i];
        to[i * step] = entry * scale;
      }
    }
  }
};

// Each thread makes a Worker, and calls it on groups of places. No group mixes experiments.
template <class V, class Worker, class... Arguments>
void for_places(const Surroundings<Scalar<V>>& around, const Arguments&... arguments) {
  const int64_t size = lanes<V>, groups = (around.places + size - 1) / size, total = around.items * groups;
  const int64_t share = 1 + total / (32 * around.threads);
  std::atomic<int64_t> taken{0};
  in_parts(total > 16 ? around.threads : 1, false, [&](int, Stop& stop) {
    Worker work(around, arguments...);
    for (int64_t start, done = 0; (start = taken.fetch_add(share)) < total;)
      for (int64_t g = start; g < std::min(start + share, total); g++) {
        const int64_t first = g % groups * size;
        work(g / groups, Group<V>{first, int(std::min(size, around.places - first))});
        if (++done % 8 == 0) stop.check();
      }
  });
}
