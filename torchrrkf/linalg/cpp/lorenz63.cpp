// The time steps of `models/lorenz63.py`, on blocks of states that stay in the first cache.

#include "exports.h"
#include "square.h"

using N = int64_t;
constexpr int block = 32;

template <class T>
struct Point {
  T x, y, z;
  Point plus(T share, Point other) const {
    return {x + share * other.x, y + share * other.y, z + share * other.z};
  }
};

// `settings` are sigma, rho and beta, `settings_step` apart from one state's to the next.
template <class T>
void advance(const T* states, const T* settings, T* out, N count, N settings_step, T time_step,
             N steps, int threads) {
  for_items<T>((count + block - 1) / block, threads, 0, [=](N item, T*, Stop& stop) {
    const N first = item * block, last = std::min<N>(first + block, count) - 1;
    T now[3][block], own[3][block];
    for (int l = 0; l < block; l++)
      for (N k = 0, i = std::min(first + l, last); k < 3; k++)
        now[k][l] = states[3 * i + k], own[k][l] = settings[settings_step * i + k];
    for (N step = 0; step < steps; step++) {
      if (step % 65536 == 65535) stop.check();
      for (int l = 0; l < block; l++) {
        const auto slope = [&](Point<T> p) -> Point<T> {
          return {own[0][l] * (p.y - p.x), p.x * (own[1][l] - p.z) - p.y, p.x * p.y - own[2][l] * p.z};
        };
        const Point<T> start{now[0][l], now[1][l], now[2][l]}, a = slope(start);
        const Point<T> b = slope(start.plus(time_step / 2, a));
        const Point<T> c = slope(start.plus(time_step / 2, b));
        const Point<T> d = slope(start.plus(time_step, c));
        const Point<T> end = start.plus(time_step / 6, a.plus(2, b).plus(2, c).plus(1, d));
        now[0][l] = end.x, now[1][l] = end.y, now[2][l] = end.z;
      }
    }
    for (N i = first; i <= last; i++)
      for (int k = 0; k < 3; k++) out[3 * i + k] = now[k][i - first];
  });
}

EXPORT(advance, advance<T>)
