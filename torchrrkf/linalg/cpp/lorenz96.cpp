// One time step of `models/lorenz96.py`, on short arcs whose four slopes stay in the first cache.
//
// Each lane holds an arc, with a halo of which each slope uses up two cells on the left and one on
// the right.

#include "exports.h"
#include "square.h"

using N = int64_t;
constexpr int longest = 128, behind = 8, ahead = 4;

// Takes the slope at `point` into `total`, and leaves the next point, or the step's end, in `next`.
template <int stage, class V>
inline void take_slope(const V* start, const V* point, V* total, V* next, int length, V forcing,
                       Scalar<V> time_step) {
  const int first = 2 * stage + 2;
  V far = point[first - 2], near = point[first - 1], here = point[first];
  for (int i = first; i < behind + length + 3 - stage; i++) {
    const V front = point[i + 1], slope = (front - far) * near + (forcing - here);
    if constexpr (stage < 3) {
      total[i] = stage ? total[i] + 2 * slope : slope;
      next[i] = start[i] + time_step / (stage < 2 ? 2 : 1) * slope;
    } else {
      next[i] = start[i] + time_step / 6 * (total[i] + slope);
    }
    far = near, near = here, here = front;
  }
}

// The rings take the `forcings` in turn, over and over.
template <class T>
void step(const T* states, const T* forcings, T* out, N rings, N size, N forcing_count, T time_step,
          int threads) {
  using V = Wide<T>;
  const N arcs = (size + longest - 1) / longest;
  const int length = (size + arcs - 1) / arcs, line = behind + length + ahead;
  for_groups<V>(rings * arcs, threads, 4 * line, [=](Group<V> group, V* start) {
    V *total = start + line, *odd = total + line, *even = odd + line, forcing;
    const T* source[lanes<V>];
    T* target[lanes<V>];
    for (int l = 0; l < lanes<V>; l++) {
      const N arc = group.first + std::min(l, group.count - 1), ring = arcs > 1 ? arc / arcs : arc;
      const N from = std::min((arc - ring * arcs) * length, size - length);  // The last overlaps.
      const T* state = states + ring * size;
      forcing[l] = forcings[forcing_count > 1 ? ring % forcing_count : 0];
      source[l] = state + from, target[l] = out + ring * size + from;
      for (int i = 0; arcs > 1 && i < behind + ahead; i++) {
        const int place = i < behind ? i : i + length;
        const N cell = from - behind + place;
        start[place][l] = state[cell < 0 ? cell + size : cell < size ? cell : cell - size];
      }
    }
    Group<V>::gather(start + behind, source, length);
    if (arcs == 1) {  // A whole ring is its own halo.
      for (int i = behind; i-- > 0;) start[i] = start[i + length];
      for (int i = behind + length; i < line; i++) start[i] = start[i - length];
    }
    const int span = lanes<V> * length;
    const N later = group.first * length + 2 * span;
    Upcoming<T, 2> next;
    if (later + span <= rings * size) next = {{states + later, out + later}, {span, span}, span / 4};
    next.fetch_part(), take_slope<0>(start, start, total, odd, length, forcing, time_step);
    next.fetch_part(), take_slope<1>(start, odd, total, even, length, forcing, time_step);
    next.fetch_part(), take_slope<2>(start, even, total, odd, length, forcing, time_step);
    next.fetch_part(), take_slope<3>(start, odd, total, even, length, forcing, time_step);
    group.scatter(target, even + behind, length);
  });
}

EXPORT(step, step<T>)
