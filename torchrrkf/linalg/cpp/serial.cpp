// The loops over sensors of serial.py, which names their arguments.

#include "square.h"

using N = int64_t;

// A sensor's turn is its padded anomalies, with zero for the mean, and then its move.
template <class T>
void prepare_turn(T* turn, const T* line, int size, int m) {
  std::fill(turn, turn + 2 * m, T(0));
  std::copy_n(line, size - 1, turn);
  const T variance = 1 + dot(turn, turn, m), share = -1 / (variance + std::sqrt(variance));
  for (int k = 0; k < size - 1; k++) turn[m + k] = share * line[k];
  turn[m + size - 1] = -line[size - 1] / variance;
}

template <class T>
inline void take_turn(T* line, const T* turn, T weight, int m) {
  if (weight != 0) add_multiple(line, weight * dot(line, turn, m), turn + m, 0, m);
}

template <class T>
void sensors_in_turn(const T* lines, const N* later, const T* weights, T* out, N items, N count,
                     int size, N reach, N weights_step, int threads) {
  const int m = padded<T>(size);
  for_items<T>(items, threads, (count + 2) * m, [=](N item, T* own) {
    T* turn = own + count * m;
    std::fill(own, turn, T(0));
    for (N i = 0; i < count; i++) std::copy_n(lines + (item * count + i) * size, size, own + i * m);
    for (N i = 0; i < count; i++) {
      std::copy_n(own + i * m, size, out + (item * count + i) * size);
      prepare_turn(turn, own + i * m, size, m);
      for (N e = i * reach; e < (i + 1) * reach; e++)
        take_turn(own + later[e] * m, turn, weights[item * weights_step + e], m);
    }
  });
}

template <class T>
void states_in_turn(const T* lines, const T* turns, const N* sensors, const T* weights, T* out,
                    N items, N states, N times, int size, N count, N reach, N weights_step,
                    int threads) {
  constexpr int block = 16;  // Lines side by side, since each must wait for its last sensor.
  const int m = padded<T>(size);
  const N total = states * times, blocks = (total + block - 1) / block;
  const std::unique_ptr<T[]> storage(new T[items * count * 2 * m]);
  T* prepared = storage.get();
  for_items<T>(items * count, threads, 0,
               [=](N i, T*) { prepare_turn(prepared + i * 2 * m, turns + i * size, size, m); });
  for_items<T>(items * blocks, threads, block * m, [=](N task, T* own) {
    const N item = task / blocks, first = task % blocks * block;
    const int height = std::min<N>(block, total - first);
    const T *taper = weights + item * weights_step, *turn = prepared + item * count * 2 * m;
    N starts[block];
    std::fill(own, own + block * m, T(0));
    for (int i = 0; i < height; i++) {
      std::copy_n(lines + (item * total + first + i) * size, size, own + i * m);
      starts[i] = (first + i) / times * reach;
    }
    for (N e = 0; e < reach; e++)
      for (int i = 0; i < height; i++)
        take_turn(own + i * m, turn + sensors[starts[i] + e] * 2 * m, taper[starts[i] + e], m);
    for (int i = 0; i < height; i++)
      std::copy_n(own + i * m, size, out + (item * total + first + i) * size);
  });
}

#define EXPORT(T)                                                                                  \
  extern "C" void sensors_in_turn_##T(const T* lines, const N* later, const T* weights, T* out,    \
                                      N items, N count, N size, N reach, N step, N threads) {      \
    sensors_in_turn(lines, later, weights, out, items, count, size, reach, step, threads);         \
  }                                                                                                \
  extern "C" void states_in_turn_##T(const T* lines, const T* turns, const N* sensors,             \
                                     const T* weights, T* out, N items, N states, N times, N size, \
                                     N count, N reach, N step, N threads) {                        \
    states_in_turn(lines, turns, sensors, weights, out, items, states, times, size, count, reach,  \
                   step, threads);                                                                 \
  }
EXPORT(float)
EXPORT(double)
