// The loops over sensors of serial.py, which names their arguments.

#include "exports.h"
#include "square.h"

using N = int64_t;

// A sensor's turn is its padded anomalies, with zero for the mean, and then its increment.
template <class T>
void prepare_turn(T* turn, const T* ensemble, int size, int m) {
  std::fill(turn, turn + 2 * m, T(0));
  std::copy_n(ensemble, size - 1, turn);
  const T variance = 1 + dot(turn, turn, m), share = -1 / (variance + std::sqrt(variance));
  for (int k = 0; k < size - 1; k++) turn[m + k] = share * ensemble[k];
  turn[m + size - 1] = -ensemble[size - 1] / variance;
}

template <class T>
inline void take_turn(T* ensemble, const T* turn, T weight, int m) {
  if (weight != 0) add_multiple(ensemble, weight * dot(ensemble, turn, m), turn + m, 0, m);
}

template <class T>
void sensors_in_turn(const T* ensembles, const N* later, const T* weights, T* out, N items, N count,
                     int size, N reach, N weights_step, int threads) {
  const int m = padded<T>(size);
  for_items<T>(items, threads, (count + 2) * m, [=](N item, T* own, Stop& stop) {
    T* turn = own + count * m;
    std::fill(own, turn, T(0));
    for (N i = 0; i < count; i++) std::copy_n(ensembles + (item * count + i) * size, size, own + i * m);
    for (N i = 0; i < count; i++) {
      if (i % 256 == 255) stop.check();
      std::copy_n(own + i * m, size, out + (item * count + i) * size);
      prepare_turn(turn, own + i * m, size, m);
      for (N e = i * reach; e < (i + 1) * reach; e++)
        take_turn(own + later[e] * m, turn, weights[item * weights_step + e], m);
    }
  });
}

template <class T>
void states_in_turn(const T* ensembles, const T* turns, const N* sensors, const T* weights, T* out,
                    N items, N states, N times, int size, N count, N reach, N weights_step,
                    int threads) {
  constexpr int block = 16;  // Variables side by side, since each must wait for its last sensor.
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
      std::copy_n(ensembles + (item * total + first + i) * size, size, own + i * m);
      starts[i] = (first + i) / times * reach;
    }
    for (N e = 0; e < reach; e++)
      for (int i = 0; i < height; i++)
        take_turn(own + i * m, turn + sensors[starts[i] + e] * 2 * m, taper[starts[i] + e], m);
    for (int i = 0; i < height; i++)
      std::copy_n(own + i * m, size, out + (item * total + first + i) * size);
  });
}

EXPORT(sensors_in_turn, sensors_in_turn<T>)
EXPORT(states_in_turn, states_in_turn<T>)
