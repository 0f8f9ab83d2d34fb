// The local analysis, from the sensors' table to the new ensemble in one pass, a place per SIMD lane.

#include "exports.h"
#include "tapers.h"
#include "transform.h"

// See update_places in local.py.
template <class T>
struct Fields {
  const T* factor;
  T *moved, *shift;
  bool* reached;
  const int64_t* states;
  const T *shares, *common;
  T* pooled;
  int64_t size, times, most, commons;
};

template <class V>
class Update {
  using T = Scalar<V>;
  static constexpr int size = lanes<V>, at_once = 30;  // columns
  static constexpr int ahead = 3, line = 64 / sizeof(T);  // for prefetching: members, and numbers
  const Surroundings<T>& around;
  const Fields<T>& fields;
  const int members, length;
  Nearby<V> near;
  Transform<V> transform;
  const bool many;  // whether it pays to form the transform's matrix
  const Buffer<V> columns, change, matrix;
  int64_t offsets[at_once][size];
  int64_t lines[at_once * size];  // an offset in each line of the cache that they touch
  int touched;
  bool adjacent[at_once];
  V shares[at_once], used;

 public:
  Update(const Surroundings<T>& around, const Fields<T>& fields)
      : around(around), fields(fields), members(around.members), length(members + 1), near(around),
        transform(near, members, 1 + std::min(around.members, around.width)),
        many(fields.most * fields.times + fields.commons > 3 * members / 2), columns(at_once * length),
        change(at_once * length), matrix(many ? members * length : 0) {}

  void operator()(int64_t item, Group<V> group) {
    used = V{};
    if (near.gather(item, group)) {
      transform.factorize();
      near.mark(item, group, transform.bound);
      used = transform.bound > near.limit() ? V{} : near.observed;
      if (many && !near.dual) form_matrix();
    }
    const int64_t total = fields.most * fields.times;
    for (int64_t start = 0; start < total; start += at_once) {
      const int count = std::min<int64_t>(at_once, total - start);
      locate(item, group, start, count), load(item, count), solve(count), store(item, group, count);
    }
    for (int64_t start = 0; start < fields.commons; start += at_once)
      pool(item, group, start, std::min<int64_t>(at_once, fields.commons - start));
  }

 private:
  void form_matrix() {
    for (int start = 0; start < members; start += at_once) {
      const int count = std::min(at_once, members - start);
      std::fill_n(+columns, count * length, V{});
      for (int c = 0; c < count; c++) columns[c * length + 1 + start + c] += 1;
      transform.apply(columns, matrix + start * length, count);
    }
  }

  void solve(int count) {
    if (near.order && many && !near.dual)
      multiply<V>(columns + 1, {length, 1}, +matrix, {length, 1}, +change, count, members, length, false);
    else if (near.order)
      transform.apply(columns, change, count);
    for (int i = 0; any(used == 0) && i < count * length; i++) change[i] = used == 0 ? V{} : change[i];
  }

  void locate(int64_t item, Group<V> group, int64_t start, int count) {
    for (int c = 0; c < count; c++) {
      const int64_t time = (start + c) / fields.most, slot = (start + c) % fields.most;
      adjacent[c] = true;
      for (int l = 0; l < size; l++) {
        const int64_t place = around.first + group.first + std::min(l, group.count - 1);
        const int64_t state = fields.states ? fields.states[place * fields.most + slot] : place;
        offsets[c][l] = time * fields.size + state, adjacent[c] &= offsets[c][l] == offsets[c][0] + l;
        shares[c][l] = fields.shares ? fields.shares[place * fields.most + slot] : 1;
        if (near.observed[l]) fields.reached[item * fields.size + state] = true;
      }
    }
    touched = 0;
    for (int l = 0; l < size; l++)
      for (int c = 0; c < count; c++)
        if (!adjacent[c] && (!c || offsets[c][l] / line != offsets[c - 1][l] / line))
          lines[touched++] = offsets[c][l];
  }

  void prefetch(const T* row) const {
    for (int k = 0; k < touched; k++) __builtin_prefetch(row + lines[k]);
  }

  // Member by member, since each has its own row in memory.
  void load(int64_t item, int count) {
    for (int i = 0; i < members; i++) {
      const T* row = fields.factor + (item * members + i) * fields.size * fields.times;
      if (i + ahead < members) prefetch(row + ahead * fields.size * fields.times);
      for (int c = 0; c < count; c++) columns[c * length + 1 + i] = take(row, c);
    }
  }

  void store(int64_t item, Group<V> group, int count) {
    const int64_t width = fields.size * fields.times;
    for (int i = 0; i < length; i++) {
      T* row = i ? fields.moved + (item * members + i - 1) * width : fields.shift + item * width;
      if (i + ahead < length) prefetch(fields.moved + (item * members + i + ahead - 1) * width);
      for (int c = 0; c < count; c++) {
        const V before = fields.shares ? take(row, c) : i ? columns[c * length + i] : V{};
        const V after = before + shares[c] * change[c * length + i];
        if (adjacent[c]) write(row + offsets[c][0], after);
        else
          for (int l = 0; l < size; l++)
            if (l < group.count) row[offsets[c][l]] = after[l];
      }
    }
  }

  V take(const T* row, int c) const {
    if (adjacent[c]) return read<V>(row + offsets[c][0]);
    V entry;
    for (int l = 0; l < size; l++) entry[l] = row[offsets[c][l]];
    return entry;
  }

  void pool(int64_t item, Group<V> group, int64_t start, int count) {
    const T* from = fields.common + (item * fields.commons + start) * members;
    for (int c = 0; c < count; c++)
      for (int i = 0; i < members; i++) columns[c * length + 1 + i] = V{} + from[c * members + i];
    solve(count);
    for (int l = 0; l < group.count; l++) {
      T* to = fields.pooled + ((item * around.places + group.first + l) * fields.commons + start) * length;
      for (int i = 0; i < count * length; i++) to[i] = change[i][l];
    }
  }
};

// Each place is a sensor, predicted from those in its list by elimination in their Gram matrix.
template <class V>
class Predict {
  using T = Scalar<V>;
  const Surroundings<T>& around;
  T* const results;
  const int members;
  Nearby<V> near;
  const Buffer<V> own, seen;

 public:
  Predict(const Surroundings<T>& around, T* results)
      : around(around), results(results), members(around.members), near(around), own(members + 1),
        seen(members + 1) {}

  void operator()(int64_t item, Group<V> group) {
    near.gather(item, group);
    const int n = near.order, size = n + 1, length = members + 1;
    group.load(own, around.whitened + (item * around.sensors + around.first) * length, length, length);
    V error = own[0], squares{}, explained{};
    for (int i = 1; i < length; i++) squares += own[i] * own[i];
    if (near.dual && n)
      multiply<V>(own + 1, {0, 1}, near.panel + near.span, {near.span, 1}, seen + 1, 1, members, n, false);
    V *__restrict target = near.dual ? +seen : +own, *__restrict border = near.gram;
    for (int k = 1; k < size; k++) {
      const V *pivot = near.gram + k * size, inverse = 1 / (1 + pivot[k]);
      const V first = target[k] * inverse, second = border[k] * inverse;
      error -= first * border[k], explained += first * target[k];
      for (int i = k + 1; i < size; i++) {
        V* __restrict row = near.gram + i * size;
        const V share = pivot[i] * inverse;
        target[i] -= first * pivot[i], border[i] -= second * pivot[i];
        for (int j = i; j < size; j++) row[j] -= share * pivot[j];
      }
    }
    const V both[] = {error, 1 + (near.dual ? squares - explained : explained)};
    group.store(results + 2 * item * around.places, both, 2);
    near.mark(item, group, near.dual && n ? near.trace + squares : near.trace);
  }
};

using N = int64_t;

template <class T>
void update(const T* whitened, const bool* present, const N* indices, const T* weights, bool* left,
            const N* states, const T* shares, const T* factor, T* moved, T* shift, bool* reached,
            const T* common, T* pooled, N size, N times, N most, N commons, Extents extents) {
  const Surroundings<T> around{extents, whitened, present, indices, weights, left};
  const Fields<T> fields{factor, moved, shift, reached, states, shares, common, pooled, size, times, most, commons};
  for_places<Widest<T>, Update<Widest<T>>>(around, fields);
}

template <class T>
void predict(const T* whitened, const bool* present, const N* indices, const T* weights, bool* left,
             T* results, Extents extents) {
  const Surroundings<T> around{extents, whitened, present, indices, weights, left};
  for_places<Widest<T>, Predict<Widest<T>>>(around, results);
}

EXPORT(update, update<T>)
EXPORT(predict, predict<T>)
EXPORT(taper, taper<Widest<T>>)
