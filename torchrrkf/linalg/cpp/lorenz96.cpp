// One time step of `models/lorenz96.py`, on short arcs whose four slopes stay in the first cache.
//
// An arc has a halo, of which each slope uses up two cells on the left and one on the right.

#include "square.h"

using N = int64_t;
constexpr int longest = 128, behind = 8, ahead = 4;
constexpr int stride = longest + 32;  // The last vector of a line may overshoot.
constexpr int rings_at_once = 4;      // A slope would otherwise wait for the stores of the last.

// Takes the slope at `point` into `total`, and leaves the next point, or the step's end, in `next`.
template <int stage, class T>
inline void take_slope(const T* start, const T* point, T* total, T* next, int length, T forcing,
                       T time_step) {
  using V = Wide<T>;
  for (int i = 2 * stage + 2; i < behind + length + 3 - stage; i += lanes<V>) {
    const V shear = read<V>(point + i + 1) - read<V>(point + i - 2);
    const V slope = shear * read<V>(point + i - 1) + (forcing - read<V>(point + i));
    if constexpr (stage < 3) {
      write(total + i, stage ? read<V>(total + i) + 2 * slope : slope);
      write(next + i, read<V>(start + i) + time_step / (stage < 2 ? 2 : 1) * slope);
    } else {
      write(next + i, read<V>(start + i) + time_step / 6 * (read<V>(total + i) + slope));
    }
  }
}

// The rings take the `forcings` in turn, over and over.
template <class T>
void step(const T* states, const T* forcings, T* out, N rings, N size, N forcing_count, T time_step,
          int threads) {
  const N arcs = (size + longest - 1) / longest, groups = (rings + rings_at_once - 1) / rings_at_once;
  for_items<T>(groups * arcs, threads, 4 * rings_at_once * stride, [=](N item, T* scratch) {
    const N first = item / arcs * rings_at_once, from = item % arcs * longest;
    const int count = std::min<N>(rings_at_once, rings - first), length = std::min<N>(longest, size - from);
    const auto line = [=](int ring, int kind) { return scratch + (4 * ring + kind) * stride; };
    const auto wrapped = [=](N i) {
      while (i < 0) i += size;
      while (i >= size) i -= size;
      return i;
    };
    T forcing[rings_at_once];
    for (int r = 0; r < count; r++) {
      const T* state = states + (first + r) * size;
      forcing[r] = forcings[forcing_count > 1 ? (first + r) % forcing_count : 0];
      for (int i = 0; i < behind; i++) line(r, 0)[i] = state[wrapped(from - behind + i)];
      std::copy_n(state + from, length, line(r, 0) + behind);
      for (int i = length; i < length + ahead; i++) line(r, 0)[behind + i] = state[wrapped(from + i)];
    }
    const auto each = [&](auto take, int point, int next) {
      for (int r = 0; r < count; r++)
        take(line(r, 0), line(r, point), line(r, 1), line(r, next), length, forcing[r], time_step);
    };
    each(take_slope<0, T>, 0, 2), each(take_slope<1, T>, 2, 3);
    each(take_slope<2, T>, 3, 2), each(take_slope<3, T>, 2, 3);
    for (int r = 0; r < count; r++) std::copy_n(line(r, 3) + behind, length, out + (first + r) * size + from);
  });
}

#define EXPORT(T)                                                                          \
  extern "C" void step_##T(const T* states, const T* forcings, T* out, N rings, N size,    \
                           N forcing_count, double time_step, N threads) {                 \
    step<T>(states, forcings, out, rings, size, forcing_count, time_step, threads);        \
  }
EXPORT(float)
EXPORT(double)
