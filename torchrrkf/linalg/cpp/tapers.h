// Gaspari and Cohn's weights of the sensors that may lie near each place.
#pragma once

#include "nearby.h"

// See taper_candidates in local.py.
template <class T>
struct Candidates {
  const T *centres, *sites, *periods, *scales;  // the scales are the two half-widths and the radius
  const int64_t* spans;
  const void* pool;
  int64_t* indices;
  T* weights;
  int64_t places, width, axes, vertical, split, index_bytes, threads;
};

template <class V>
V gaspari_cohn(V r) {
  using T = Scalar<V>;
  const V far = r < 1 ? V{} + 1 : r < 2 ? r : V{} + 2, rest = (2 - far) * (2 - far);
  const V inner = 1 + r * r * (T(-5) / 3 + r * (T(5) / 8 + r * (T(1) / 2 - r / 4)));
  return r <= 1 ? inner : rest * rest * (far * (far + 2) - T(1) / 2) / (12 * far);
}

template <class V, class T = Scalar<V>>
void taper(const Candidates<T>& given) {
  const int width = given.width, axes = given.axes;
  const T half_width = given.scales[0], half_height = given.scales[1], radius = given.scales[2];
  const int parts = given.places * width > 8192 ? given.threads : 1;
  in_parts(parts, false, [=, &given](int64_t part, Stop& stop) {
    const Buffer<V> across(width / lanes<V>), upward(width / lanes<V>);
    T *squares = reinterpret_cast<T*>(+across), *heights = reinterpret_cast<T*>(+upward);
    // The parts take runs of 64 places in turn.
    for (int64_t place = 64 * part; place < given.places; place += place % 64 < 63 ? 1 : 64 * parts - 63) {
      if (place % 64 == 63) stop.check();
      const int64_t start = given.spans[2 * place];
      const int count = given.spans[2 * place + 1], vectors = (count + lanes<V> - 1) / lanes<V>;
      int64_t* indices = given.indices + place * width;
      if (given.index_bytes == 2) std::copy_n((const int16_t*)given.pool + start, count, indices);
      else std::copy_n((const int32_t*)given.pool + start, count, indices);
      std::fill(indices + count, indices + width, 0);
      std::fill_n(+across, vectors, V{}), std::fill_n(+upward, vectors, V{});
      for (int axis = 0; axis < axes; axis++) {
        const T centre = given.centres[place * axes + axis], period = given.periods[axis];
        const T* sites = given.sites + axis;
        T* __restrict sums = axis == given.vertical ? heights : squares;
        for (int j = 0; j < count; j++) {
          T offset = centre - sites[indices[j] * axes];
          if (period > 0) offset -= period * std::nearbyint(offset / period);
          sums[j] += offset * offset;
        }
      }
      for (int v = 0; v < vectors; v++) {
        V distance = root(across[v]);
        for (int l = 0; radius > 0 && l < lanes<V>; l++)
          distance[l] = 2 * radius * std::asin(std::min<T>(1, distance[l] / (2 * radius)));
        V weight = gaspari_cohn(distance / half_width);
        if (given.split) weight *= gaspari_cohn(root(upward[v]) / half_height);
        across[v] = root(weight);
      }
      T* weights = given.weights + place * width;
      std::fill(std::copy_n(squares, count, weights), weights + width, 0);
    }
  });
}
