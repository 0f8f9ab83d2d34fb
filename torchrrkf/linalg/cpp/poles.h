// The inverse root as a sum of inverses: 1/√x = Σ weights[j] / (x + shifts[j]) for x from 1 to a bound.
//
// This is Zolotarev's approximation, as the midpoint rule of Hale, Higham and Trefethen (2008). Its
// relative error is 4 exp(−2π² count / log(16 bound)), so a few poles reach the last digit.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

struct Poles {
  static constexpr int at_once = 4, most = 40;
  int count;
  double bound, shifts[most], weights[most];

  // Jacobi's elliptic functions come from the arithmetic-geometric mean.
  Poles(int count, double error) : count(count) {
    using Wide = long double;
    constexpr int levels = 10;
    const Wide pi = std::acos(Wide(-1));
    bound = std::max<double>(2, std::exp(2 * pi * pi * count / std::log(4 / error)) / 16);
    Wide mean = 1, geometric = 1 / std::sqrt(Wide(bound)), ratios[levels];
    for (Wide& ratio : ratios) {
      const Wide sum = mean + geometric;
      ratio = (mean - geometric) / sum, geometric = std::sqrt(mean * geometric), mean = sum / 2;
    }
    for (int j = 0; j < count; j++) {
      Wide angle = std::ldexp(pi * (2 * j + 1) / (4 * count), levels);
      for (int k = levels - 1; k >= 0; k--) angle = (angle + std::asin(ratios[k] * std::sin(angle))) / 2;
      const Wide sn = std::sin(angle), cn = std::cos(angle), dn = std::sqrt(cn * cn + sn * sn / bound);
      shifts[j] = sn * sn / (cn * cn), weights[j] = dn / (cn * cn * mean * count);
    }
  }

  // The fewest that give the precision of T up to `bound`, which is at most 1/√ε.
  template <class T>
  static const Poles& up_to(T bound) {
    static const std::vector<Poles> table = [] {
      const double error = std::numeric_limits<T>::epsilon();
      std::vector<Poles> made{Poles(error < 1e-10 ? 2 * at_once : at_once, error)};
      while (made.back().count < most && made.back().bound < 1 / std::sqrt(error))
        made.emplace_back(made.back().count + at_once, error);
      return made;
    }();
    for (const Poles& poles : table)
      if (poles.bound >= bound) return poles;
    return table.back();
  }
};
