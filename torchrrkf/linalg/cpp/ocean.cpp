// The time steps of `models/qg.py`, one whole state to a thread, which keeps it in that core's cache.
//
// The tendency of q comes from stencils. A sine transform along x then leaves a tridiagonal system
// along y for each wave number, and its solution is the tendency of ψ. Odd waves are symmetric about
// the middle of a row and even ones antisymmetric, so folding the row halves the transform's work.

#include <vector>

#include "exports.h"

namespace {

constexpr int band = 6;  // Rows transformed at once: their 12 sums fill the registers.
constexpr double pi = 3.14159265358979323846;

// Zeros, aligned for vectors.
template <class T>
struct Array {
  struct alignas(64) Line { T values[64 / sizeof(T)]; };
  std::vector<Line> lines;
  explicit Array(int64_t size) : lines(size * sizeof(T) / 64 + 1) {}
  T* at(int64_t index = 0) { return reinterpret_cast<T*>(lines.data()) + index; }
  const T* at(int64_t index = 0) const { return reinterpret_cast<const T*>(lines.data()) + index; }
};

// What all states share. A row of the spectrum holds the odd waves, and from `width` on the even.
template <class T>
struct Basin {
  using V = Widest<T>;
  static constexpr int panel = 2 * lanes<V>;
  const int64_t points, inner = points - 2, half = (inner + 1) / 2;
  const int64_t width = (half + panel - 1) / panel * panel;
  Array<T> to_waves{2 * width * half}, to_cells{2 * width * half}, pivots{points * 2 * width};

  Basin(int64_t points, double froude) : points(points) {
    const int64_t cells = points - 1;
    const double area = 1.0 / (cells * cells);
    std::vector<double> sine(2 * cells), diagonal(2 * width, -4.0), pivot(2 * width);
    for (int64_t i = 0; i < 2 * cells; i++) sine[i] = std::sin(pi * i / cells);
    for (int64_t wave = 1; wave <= inner; wave++) {
      const int64_t side = (wave - 1) % 2, place = (wave - 1) / 2;
      diagonal[side * width + place] =
          -2 - froude * area - std::pow(2 * std::sin(pi / 2 * wave / cells), 2);
      for (int64_t i = 0, phase = 0; i < half; i++) {
        phase += wave - (phase + wave >= 2 * cells ? 2 * cells : 0);
        const bool middle = 2 * i + 1 == inner;  // The fold counts it twice.
        *to_waves.at(entry(side, i, place)) = sine[phase] * (middle ? 0.5 : 1);
        *to_cells.at(entry(side, place, i)) = sine[phase] * 2 / cells * area;
      }
    }
    for (int64_t y = 1; y <= inner; y++)
      for (int64_t k = 0; k < 2 * width; k++)
        *pivots.at(y * 2 * width + k) = pivot[k] = 1 / (diagonal[k] - pivot[k]);
  }

  // The matrices are stored in the order in which `transform` reads them.
  int64_t entry(int64_t side, int64_t row, int64_t column) const {
    return (side * width + column / panel * panel) * half + row * panel + column % panel;
  }

  // Multiplies each side of `band` rows by its own matrix.
  void transform(const T* rows, const T* matrices, T* out) const {
    const int64_t pitch = 2 * width, depth = half;
    for (int64_t column = 0; column < pitch; column += panel) {
      const T* side = rows + (column < width ? 0 : width);
      V left[band] = {}, right[band] = {};
      for (int64_t k = 0; k < depth; k++, matrices += panel) {
        const V first = read<V>(matrices), second = read<V>(matrices + lanes<V>);
#pragma GCC unroll 6
        for (int r = 0; r < band; r++) {
          left[r] += side[r * pitch + k] * first;
          right[r] += side[r * pitch + k] * second;
        }
      }
#pragma GCC unroll 6
      for (int r = 0; r < band; r++) {
        write(out + r * pitch + column, left[r]);
        write(out + r * pitch + column + lanes<V>, right[r]);
      }
    }
  }
};

// h² Δ of the row at `f`, in a field whose rows are `up` apart.
template <class T>
inline T laplacian(const T* f, int64_t up) {
  return (f[1] + f[-1]) + (f[up] + f[-up]) - 4 * f[0];
}

// 12 h² J(p, z), as Arakawa's sum over the eight neighbours.
template <class T>
inline T jacobian(const T* p, const T* z, int64_t up) {
  const T east = p[1], west = p[-1], north = p[up], south = p[-up];
  const T across = east - west, along = north - south;
  const T sides = z[up] * (p[up + 1] - p[up - 1] + across) - z[-up] * (p[-up + 1] - p[-up - 1] + across) +
                  z[-1] * (p[up - 1] - p[-up - 1] + along) - z[1] * (p[up + 1] - p[-up + 1] + along);
  return sides + (z[up + 1] * (east - north) + z[-up + 1] * (south - east) +
                  z[up - 1] * (north - west) + z[-up - 1] * (west - south));
}

// One thread's fields. Their boundaries stay zero.
template <class T>
struct Stepper {
  const Basin<T>& basin;
  const int64_t points = basin.points, inner = basin.inner, half = basin.half, width = basin.width;
  const int64_t pitch = 2 * width, size = points * points;
  Array<T> stage{size}, next{size}, vorticity{size}, smoothed{size}, line{points};
  Array<T> spectrum{(points + band) * pitch}, folded{band * pitch};

  void laplacian_row(const T* __restrict from, T* __restrict to, int64_t y) const {
    const int64_t up = points;
    for (int64_t i = y * up + 1; i < (y + 1) * up - 1; i++) to[i] = laplacian(from + i, up);
  }

  // ∂q/∂t along row y. J(ψ, ψ) is zero, so Δψ stands in for q.
  void tendency_row(const T* settings, int64_t y, T* __restrict out) const {
    const double cells = points - 1, squared = cells * cells;
    const T advection = settings[0] * squared * squared / 12, drift = cells / 2;
    const T friction = settings[1] * squared * squared * squared;
    const T forcing = settings[2] * -2 * pi * std::sin(2 * pi * y / cells);
    const int64_t up = points, first = y * up + 1, count = inner;
    const T *psi = stage.at(first), *zeta = vorticity.at(first), *twice = smoothed.at(first);
    for (int64_t i = 0; i < count; i++)
      out[i] = forcing - drift * (psi[i + 1] - psi[i - 1]) - friction * laplacian(twice + i, up) -
               advection * jacobian(psi + i, zeta + i, up);
  }

  // Northward: the tendency at `stage`, its transform, and the elimination.
  void eliminate(const T* settings) {
    for (int64_t y = 1; y <= 2; y++) laplacian_row(stage.at(), vorticity.at(), y);
    laplacian_row(vorticity.at(), smoothed.at(), 1);
    for (int64_t start = 1; start <= inner; start += band) {
      const int64_t end = std::min(start + band, inner + 1);
      for (int64_t y = start; y < end; y++) {
        if (y + 2 <= inner) laplacian_row(stage.at(), vorticity.at(), y + 2);
        if (y + 1 <= inner) laplacian_row(vorticity.at(), smoothed.at(), y + 1);
        tendency_row(settings, y, line.at());
        const T *west = line.at(), *east = line.at(inner - 1);
        T *odd = folded.at((y - start) * pitch), *even = odd + width;
        for (int64_t i = 0; i < half; i++) odd[i] = west[i] + east[-i], even[i] = west[i] - east[-i];
      }
      basin.transform(folded.at(), basin.to_waves.at(), spectrum.at(start * pitch));
      T* waves = spectrum.at();
      const T* pivots = basin.pivots.at();
      for (int64_t k = start * pitch; k < end * pitch; k++)
        waves[k] = (waves[k] - waves[k - pitch]) * pivots[k];
    }
  }

  // Southward: the substitution and the transform back. Calls use(first cell, ∂ψ/∂t) for each row.
  template <class Use>
  void substitute(Use use) {
    for (int64_t start = 1 + (inner - 1) / band * band; start >= 1; start -= band) {
      const int64_t end = std::min(start + band, inner + 1);
      for (int64_t y = std::min(end, inner) - 1; y >= start; y--) {
        T* waves = spectrum.at(y * pitch);
        const T* pivots = basin.pivots.at(y * pitch);
        for (int64_t k = 0; k < pitch; k++) waves[k] -= pivots[k] * waves[k + pitch];
      }
      basin.transform(spectrum.at(start * pitch), basin.to_cells.at(), folded.at());
      for (int64_t y = start; y < end; y++) {
        T *west = line.at(), *east = line.at(inner - 1);
        const T *odd = folded.at((y - start) * pitch), *even = odd + width;
        for (int64_t i = 0; i < half; i++) east[-i] = odd[i] - even[i];
        for (int64_t i = 0; i < half; i++) west[i] = odd[i] + even[i];
        use(y * points + 1, line.at());
      }
    }
  }

  void run(const T* state, const T* settings, T* psi, double time_step, int64_t steps, Stop& stop) {
    for (int64_t y = 1; y <= inner; y++)
      std::copy_n(state + y * points + 1, inner, stage.at(y * points + 1));
    std::copy_n(stage.at(), size, psi);
    std::copy_n(stage.at(), size, next.at());
    for (int64_t count = 0; count < 4 * steps; count++) {
      if (count % 16 == 3) stop.check();
      const int slope = count % 4;
      const T weight = time_step / (slope % 3 ? 3 : 6), reach = time_step / (slope < 2 ? 2 : 1);
      eliminate(settings);
      substitute([&](int64_t first, const T* __restrict change) {
        T *from = psi + first, *sum = next.at(first), *trial = stage.at(first);
        for (int64_t i = 0; i < inner; i++) sum[i] += weight * change[i];
        if (slope == 3) std::copy_n(sum, inner, from), std::copy_n(sum, inner, trial);
        else for (int64_t i = 0; i < inner; i++) trial[i] = from[i] + reach * change[i];
      });
    }
  }
};

// `settings` holds rossby, friction and wind for each state.
template <class T>
void advance(const T* states, const T* settings, T* out, int64_t items, int64_t points,
             double froude, double time_step, int64_t steps, int threads) {
  const Basin<T> basin(points, froude);
  std::atomic<int64_t> taken{0};
  in_parts(items > 1 ? threads : 1, steps * points * points > 1e7, [&](int, Stop& stop) {
    Stepper<T> stepper{basin};
    for (int64_t i; (i = taken++) < items;)
      stepper.run(states + i * stepper.size, settings + 3 * i, out + i * stepper.size, time_step, steps, stop);
  });
}

}  // namespace

EXPORT(advance, advance<T>)
