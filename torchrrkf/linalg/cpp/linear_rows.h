// Row operations for the loop of linear.cpp, on one matrix or on one matrix in each SIMD lane.
//
// An entry of type C is a double or a Pack. Either way a row is a whole number of Packs, and
// C times Pack is what it should be, so one text serves both.
#pragma once

#include <vector>

#include "lanes.h"

#if defined(__AVX512F__)
using Pack = Vector<double, 64>::type;
#elif defined(__AVX__)
using Pack = Vector<double, 32>::type;
#else
using Pack = Vector<double, 16>::type;
#endif

template <class C> constexpr int lanes_in = sizeof(C) / sizeof(double);
template <class C> constexpr int per_pack = sizeof(Pack) / sizeof(C);
template <class C> int packs_for(int entries) { return (entries + per_pack<C> - 1) / per_pack<C>; }
template <class C> double& lane(C& x, int l) { return reinterpret_cast<double*>(&x)[l]; }
template <class C> C all_of(double value) { return C{} + value; }
inline double root(double x) { return std::sqrt(x); }

template <class C>
C sum_of_entries(Pack x) {
  if constexpr (per_pack<C> == 1) return x;
  else {
    for (int half = lanes<Pack> / 2; half; half /= 2)
      for (int l = 0; l < half; l++) x[l] += x[l + half];
    return x[0];
  }
}

// A view of rows, each of `packs` Packs.
template <class C>
struct Rows {
  Pack* data = nullptr;
  int height = 0, packs = 0;
  int64_t stride = 0;

  Pack* operator[](int i) const { return data + i * stride; }
  C* entries(int i) const { return reinterpret_cast<C*>((*this)[i]); }
  C& operator()(int i, int j) const { return entries(i)[j]; }
  Rows columns(int first, int count) const { return {data + first, height, count, stride}; }
  Rows rows(int first, int count) const { return {(*this)[first], count, packs, stride}; }
  template <class Value>
  void set(Value value) const {
    for (int i = 0; i < height; i++)
      for (int v = 0; v < packs; v++) (*this)[i][v] = value(i, v);
  }
  void clear() const { set([](int, int) { return Pack{}; }); }
  void copy(Rows from) const { set([=](int i, int v) { return from[i][v]; }); }
};

// Owns the memory of many Rows.
class Store {
  struct Slot { Pack value; };
  std::vector<std::unique_ptr<Slot[]>> blocks;
  int64_t left = 0;  // in the last block, which small matrices share

 public:
  [[gnu::noinline]] Pack* untouched(int64_t count) {
    if (blocks.empty() || count > left) {
      left = std::max<int64_t>(count, 256);
      blocks.push_back(std::unique_ptr<Slot[]>(new Slot[left + 1]));
    }
    return &blocks.back()[left -= count].value;
  }
  template <class C>
  [[gnu::noinline]] Rows<C> zeros(int height, int width) {
    const int packs = packs_for<C>(width);
    const int64_t count = int64_t(height) * packs;
    return {static_cast<Pack*>(std::memset(untouched(count), 0, count * sizeof(Pack))), height, packs, packs};
  }
  template <class C> C* vector(int length) { return zeros<C>(1, length).entries(0); }
};

// Calls work(count, v) on runs of Packs that stay in registers. `count` is a constant.
template <class Work>
[[gnu::always_inline]] inline void in_runs(int first, int end, Work work) {
  for (; first + 4 <= end; first += 4) work(std::integral_constant<int, 4>{}, first);
  if (first + 2 <= end) work(std::integral_constant<int, 2>{}, first), first += 2;
  if (first < end) work(std::integral_constant<int, 1>{}, first);
}

struct Span { int first, end; };

// out = keep out + sign Σ weights[k] rows[k], over the k of `span`.
template <int keep, int sign, class C, class R>
[[gnu::always_inline]] inline void combine(Pack* out, const C* weights, Span span, Rows<R> rows) {
  in_runs(0, rows.packs, [&](auto count, int v) {
    Pack sums[count];
    for (int c = 0; c < count; c++) sums[c] = keep ? out[v + c] : Pack{};
    for (int k = span.first; k < span.end; k++)
      for (int c = 0; c < count; c++) sums[c] += double(sign) * weights[k] * rows[k][v + c];
    for (int c = 0; c < count; c++) out[v + c] = sums[c];
  });
}

template <class C>
Span nonzero_span(const C* entries, int length) {
  Span span{0, length};
  while (span.first < length && !any(entries[span.first] != 0)) span.first++;
  while (span.end > span.first && !any(entries[span.end - 1] != 0)) span.end--;
  return span;
}

template <class C>
[[gnu::noinline]] void multiply(Rows<C> out, Rows<C> left, Rows<C> right, bool upper_left) {
  in_runs(0, right.packs, [&](auto count, int v) {
    for (int i = 0; i < left.height; i += 2) {
      const int other = std::min(i + 1, left.height - 1);  // Two rows share each load.
      Pack first[count] = {}, second[count] = {};
      for (int k = upper_left ? i : 0; k < right.height; k++)
        for (int c = 0; c < count; c++)
          first[c] += left(i, k) * right[k][v + c], second[c] += left(other, k) * right[k][v + c];
      for (int c = 0; c < count; c++) out[i][v + c] = first[c], out[other][v + c] = second[c];
    }
  });
}

// out[i] = rows[i] · vector, where the vector is zero outside `span`.
template <class C>
void apply(C* out, Rows<C> rows, const Pack* vector, Span span) {
  const int first = span.first / per_pack<C>, end = packs_for<C>(span.end);
  for (int i = 0; i < rows.height; i++) {
    Pack sum{};
    for (int v = first; v < end; v++) sum += rows[i][v] * vector[v];
    out[i] = sum_of_entries<C>(sum);
  }
}

template <class C>
[[gnu::noinline]] void column_squares(C* out, Rows<C> rows) {
  in_runs(0, rows.packs, [&](auto count, int v) {
    Pack sums[count] = {};
    for (int i = 0; i < rows.height; i++)
      for (int c = 0; c < count; c++) sums[c] += rows[i][v + c] * rows[i][v + c];
    for (int c = 0; c < count; c++) reinterpret_cast<Pack*>(out)[v + c] = sums[c];
  });
}

// Householder reflections fold `rows` into the triangle `upper`, whose further columns follow.
// A column whose square has fallen to its `floor` depends on those before it: its row stays zero.
template <class C>
void fold_block(Rows<C> upper, Rows<C> rows, const C* floors, C* __restrict x) {
  for (int j = 0; j < upper.height; j++) {
    C even{}, odd{};
    for (int i = 0; i < rows.height; i++) {
      x[i] = rows(i, j);
      std::swap(even, odd), even += x[i] * x[i];
    }
    const C pivot = upper(j, j), squared = pivot * pivot + (even + odd);
    const auto idle = (pivot == 0) & (squared <= floors[j]);
    if (!any(idle == 0)) continue;
    const C norm = root(squared), head = pivot + norm, weight = idle ? C{} : 1 / (norm * head);
    Pack* top = upper[j];
    in_runs((j + 1) / per_pack<C>, upper.packs, [&](auto count, int v) {
      Pack shares[count];
      for (int c = 0; c < count; c++) shares[c] = head * top[v + c];
      for (int i = 0; i < rows.height; i++)
        for (int c = 0; c < count; c++) shares[c] += x[i] * rows[i][v + c];
      for (int c = 0; c < count; c++) shares[c] *= weight, top[v + c] = head * shares[c] - top[v + c];
      for (int i = 0; i < rows.height; i++)
        for (int c = 0; c < count; c++) rows[i][v + c] -= x[i] * shares[c];
    });
    for (int k = j - j % per_pack<C>; k < j; k++) upper(j, k) = C{};
    upper(j, j) = idle ? C{} : norm;
  }
}

// So many rows at a time as stay in the cache. Further columns must start as zero and the identity.
template <class C>
[[gnu::noinline]] void fold(Rows<C> upper, Rows<C> rows, double tolerance, const C* least, C* floors, C* work) {
  const int own = packs_for<C>(upper.height), blocks = (rows.height + 19) / 20;
  column_squares(floors, rows.columns(0, own));
  for (int j = 0; j < upper.height; j++) floors[j] = tolerance * tolerance * floors[j] + (least ? least[j] : C{}) + tiny<Pack>;
  for (int block = 1, first = 0; block <= blocks; block++) {
    const int end = int64_t(rows.height) * block / blocks;
    const int reach = std::min(upper.packs, own + packs_for<C>(end));
    fold_block(upper.columns(0, reach), rows.rows(first, end - first), floors, work);
    first = end;
  }
}

// Takes in one sensor of unit noise by the closed form of Carlson (1973), which subtracts nothing
// large. `seen` is the factor as it sees it. Returns the innovation's variance, and writes the gain.
template <class C>
C observe(Rows<C> factor, C* __restrict seen, Pack* gain, C* __restrict own, C* __restrict share) {
  C variance = all_of<C>(1);
  int height = factor.height;
  while (height && !any(seen[height - 1] != 0)) height--;
  for (int i = height - 1; i >= 0; i--) {
    const C below = variance;
    variance += seen[i] * seen[i];
    const C scale = 1 / root(below * variance);
    own[i] = below * scale, share[i] = seen[i] * scale;
  }
  const C precision = 1 / variance;
  in_runs(0, factor.packs, [&](auto count, int v) {
    Pack sums[count] = {};
    for (int i = height - 1; i >= 0; i--)
      for (int c = 0; c < count; c++) {
        const Pack before = factor[i][v + c];
        factor[i][v + c] = own[i] * before - share[i] * sums[c];
        sums[c] += seen[i] * before;
      }
    for (int c = 0; c < count; c++) gain[v + c] = sums[c] * precision;
  });
  return variance;
}

// Whether two triangles differ by round-off: pivots beside themselves, the rest beside its column.
template <class C>
auto barely_differs(Rows<C> now, Rows<C> before) {
  constexpr double tolerance = 16 * epsilon<Pack>;
  auto close = C{} == 0;
  for (int j = 0; j < now.height && any(close); j++)
    close &= magnitude(now(j, j) - before(j, j)) <= tolerance * now(j, j);
  for (int j = 0; j < now.height && any(close); j++) {
    C size{};
    for (int i = 0; i <= j; i++) size = larger(size, magnitude(now(i, j)));
    for (int i = 0; i < now.height; i++) close &= magnitude(now(i, j) - before(i, j)) <= tolerance * size;
  }
  return close;
}

// The logarithm of a long product, for the price of few.
template <class C>
class LogProduct {
  C logarithm{}, product = all_of<C>(1);

 public:
  void times(C value) {
    product *= value;
    if (any((product > 1e100) | (product < 1e-100))) total();
  }
  C total() {
    for (int l = 0; l < lanes_in<C>; l++) lane(logarithm, l) += std::log(lane(product, l));
    product = all_of<C>(1);
    return logarithm;
  }
};

// What a cycle hands on is what a stored state would hold, so a resumed run equals a whole one.
template <class C>
void round_to_single(Rows<C> rows) {
  using Half = Vector<float, sizeof(Pack) / 2>::type;
  rows.set([=](int i, int v) {
    return __builtin_convertvector(__builtin_convertvector(rows[i][v], Half), Pack);
  });
}
