// The part of a cycle that the data's values do not touch: the factor, and the gains.
#pragma once

#include "linear_problem.h"

// A matrix that knows where its rows are zero.
template <class C>
struct Map {
  Rows<C> rows;
  std::vector<Span> spans;
  int width;

  Map(Store& store, int height, int width)
      : rows(store.zeros<C>(height, width)), spans(height), width(width) {}

  void read(const Tracks& tracks, Name name, int64_t step) {
    tracks.read_matrix<C>(name, step, width, rows);
    for (int i = 0; i < rows.height; i++) spans[i] = nonzero_span(rows.entries(i), width);
  }
  template <int keep, int sign>
  void times(Rows<double> out, Rows<double> vectors) const {
    for (int i = 0; i < rows.height; i++)
      combine<keep, sign>(out[i], rows.entries(i), spans[i], vectors);
  }
};

template <class C>
class Factor {
  const Problem& problem;
  const Tracks& tracks;
  Store store;
  const int n = problem.size, p = problem.sensors, packs = packs_for<C>(n);
  const int inputs = problem[INPUTS] ? problem[INPUTS].columns : 0;
  const int longest = std::max<int>({3 * n, p, int(problem[PROCESS_NOISE].rows), int(problem[SENSOR_NOISE].rows)});
  Rows<C> zeros(int height, int width) { return store.zeros<C>(height, width); }
  C* vector(int length) { return store.vector<C>(length); }

 public:
  // A smoother's augmented state, the ξ of the last factor, has the columns from `past` on.
  const int past = packs * per_pack<C>, width = problem.smooths ? 2 * past : n;
  const bool correlated = problem[SENSOR_NOISE].event_axes == 2;
  const int coupled = correlated ? p : 0;
  bool gives_up = false;  // whether the ordinary loop must take over
  bool exact = false;     // whether some sensor has no noise
  bool repeated = false;  // whether this cycle was the last one again

  Map<C> dynamics{store, n, n}, drive{store, n, inputs};
  Map<C> sensors{store, p, n}, feedthrough{store, p, inputs}, white_sensors{store, p, n};
  Rows<C> factor = zeros(n, n), variance = zeros(1, n), innovation_variance = zeros(1, p);
  Rows<C> joint = zeros(n, width), moved = zeros(n, width), gains = zeros(p, width);
  Rows<C> mixing = zeros(coupled, coupled);  // the lower Cholesky factor of the present sensors' R
  C *present = vector(p), *weights = vector(p), *precisions = vector(p), *spreads = vector(p);
  C constant{};  // what the likelihood has beside the innovations
  C inflated{};  // the first state's multiplier in this cycle

  Factor(const Problem& problem, const Tracks& tracks) : problem(problem), tracks(tracks) {}

  void start() {
    tracks.read_matrix<C>(START_FACTOR, 0, n, factor);
    std::fill(spreads, spreads + p, C{});
    if (problem[INFLATION]) tracks.read_matrix<C>(INFLATION, 0, n, inflation);
    triangular = true, settled = false;
    for (int i = 0; i < n; i++) triangular &= nonzero_span(factor.entries(i), n).first >= i;
  }

  // `move` counts the forecasts, and is −1 without one. `y` has NaN in the gaps.
  void cycle(int64_t step, int64_t move, Rows<double> y) {
    const bool other_transition = move >= 0 && read_transition(move);
    const bool other_sensors = read_sensors(step, y);
    if ((repeated = settled && !other_transition && !other_sensors)) return;
    if (move >= 0) forecast();
    else joint.clear(), state().copy(factor);
    column_squares(variance.entries(0), state());
    if (exact || problem[INNOVATION_VARIANCE]) expect_innovations();
    if (exact || other_sensors) whiten();
    analyse();
    conclude();
  }

  // Beside a wide prior, real pivots lie below float32's round-off. So only what is given in
  // float32, a noise's rows, is judged by that.
  void triangulate(Rows<C> upper, Rows<C> rows, const C* least = nullptr) {
    fold(upper, rows, 64 * epsilon<Pack>, least, first_work, second_work);
  }

 private:
  // A forecast rounds the narrow directions by the size of the wide ones. So the data may narrow a
  // standard deviation only so many times, which leaves nine digits, or six for float32.
  const double widest = problem.single ? 1e10 : 1e7;

  bool triangular = false, settled = false;
  Rows<C> transposed = zeros(n, n), process = zeros(n, n), inflation = zeros(1, n);
  Rows<C> noise = zeros(coupled, coupled), kept = zeros(coupled, coupled);
  Rows<C> spare = zeros(longest, std::max(n, coupled)), noise_variance = zeros(1, p);
  C *seen = vector(n), *marginals = vector(p), *noise_std = vector(p), *used_std = vector(p);
  C *first_work = vector(longest), *second_work = vector(longest), *process_floors = vector(n);

  Rows<C> state() const { return joint.columns(0, packs); }
  bool is_due(Name name, int64_t step) const { return problem[name] && (!step || problem[name].timed); }

  // The Cholesky factor of a covariance that is given by its variances, or by any rows.
  void read_root(Name name, int64_t step, Rows<C> upper) {
    const int size = upper.height;
    upper.clear();
    if (problem[name].event_axes < 2) {
      tracks.read_matrix<C>(name, step, size, [&](int, int j) -> C& { return upper(j, j); });
      for (int j = 0; j < size; j++) upper(j, j) = root(upper(j, j));
      return;
    }
    const Rows<C> rows = spare.rows(0, problem[name].rows).columns(0, upper.packs);
    rows.clear();
    tracks.read_matrix<C>(name, step, size, rows);
    bool ready = rows.height == size;
    for (int i = 0; ready && i < size; i++)
      ready = nonzero_span(rows.entries(i), size).first == i && !any(rows(i, i) <= 0);
    ready ? upper.copy(rows) : fold<C>(upper, rows, 64 * problem.epsilon(), nullptr, first_work, second_work);
  }

  // These two return whether the factor's cycle may differ from the last.
  bool read_transition(int64_t move) {
    if (is_due(DRIVE, move)) drive.read(tracks, DRIVE, move);
    if (is_due(PROCESS_NOISE, move)) {
      read_root(PROCESS_NOISE, move, process);
      if (problem.single) column_squares(process_floors, process);
      for (int j = 0; problem.single && j < n; j++) process_floors[j] *= 4096 * problem.epsilon() * problem.epsilon();
    }
    if (is_due(DYNAMICS, move)) {
      dynamics.read(tracks, DYNAMICS, move);
      for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) transposed(j, i) = dynamics.rows(i, j);
    }
    return is_due(DYNAMICS, move) || is_due(PROCESS_NOISE, move);
  }

  bool read_sensors(int64_t step, Rows<double> y) {
    if (is_due(FEEDTHROUGH, step)) feedthrough.read(tracks, FEEDTHROUGH, step);
    if (is_due(SENSORS, step)) sensors.read(tracks, SENSORS, step);
    if (is_due(SENSOR_NOISE, step) && correlated) {
      read_root(SENSOR_NOISE, step, noise);
      column_squares(noise_variance.entries(0), noise);
    } else if (is_due(SENSOR_NOISE, step)) {
      tracks.read_matrix<C>(SENSOR_NOISE, step, p, noise_variance);
      exact = false;
      for (int j = 0; j < p; j++) noise_std[j] = root(noise_variance(0, j)), exact |= any(noise_std[j] == 0);
    }
    bool other = is_due(SENSORS, step) || is_due(SENSOR_NOISE, step);
    for (int j = 0; j < p; j++) {
      const C value = *reinterpret_cast<C*>(y[j]), now = value == value ? all_of<C>(1) : C{};
      other |= any(now != present[j]), present[j] = now;
    }
    return other;
  }

  void forecast() {
    const Rows<C> images = problem.compresses ? moved : joint;
    multiply(images, factor, transposed, triangular);
    if (problem.smooths) {
      images.columns(packs, packs).clear();
      for (int i = 0; i < n; i++) images(i, past + i) = all_of<C>(1);
    }
    if (!(triangular = problem.compresses)) return;
    joint.set([&](int i, int v) { return v < packs ? process[i][v] : Pack{}; });
    triangulate(joint, moved, process_floors);
  }

  C variance_of(const Map<C>& map, int j) {
    apply(seen, state(), map.rows[j], map.spans[j]);
    C sum{};
    for (int i = 0; i < n; i++) sum += seen[i] * seen[i];
    return sum;
  }

  void expect_innovations() {
    for (int j = 0; j < p; j++) innovation_variance(0, j) = variance_of(sensors, j) + noise_variance(0, j);
  }

  // Puts the sensors that are present in units of their noise, and zeroes the others.
  void whiten() {
    if (correlated) leave_out_missing();
    for (int j = 0; j < p; j++) {
      C std = correlated ? mixing(j, j) : noise_std[j];
      if (exact) std = std == 0 ? floor_of(j) : std;
      used_std[j] = present[j] == 0 ? all_of<C>(1) : std, weights[j] = present[j] / used_std[j];
      Pack* row = white_sensors.rows[j];
      for (int v = 0; v < packs; v++) row[v] = sensors.rows[j][v];
      if (correlated) combine<1, -1>(row, mixing.entries(j), {0, j}, white_sensors.rows);
      for (int v = 0; v < packs; v++) row[v] *= weights[j];
      white_sensors.spans[j] = correlated ? Span{0, n} : sensors.spans[j];
    }
  }

  // An exact sensor's noise, as in precise/exact_sensors.py. It must not read what is known.
  C floor_of(int j) {
    const C spread = root(innovation_variance(0, j));
    const auto reads = (noise_std[j] == 0) & (present[j] != 0);
    gives_up |= any(reads & (spread <= std::max(1000 * problem.epsilon(), 1 / widest) * spreads[j]));
    spreads[j] = reads ? spread : spreads[j];
    return 16 * problem.epsilon() * spread;
  }

  // A missing sensor becomes an independent one, and its row of R's factor is folded into the rest.
  void leave_out_missing() {
    const Pack* mask = reinterpret_cast<Pack*>(present);
    const Rows<C> rows = spare.columns(0, kept.packs);
    int count = 0;
    for (int j = 0; j < p; j++) {
      for (int v = 0; v < kept.packs; v++) {
        const Pack own = noise[j][v] * mask[v];
        kept[j][v] = present[j] * own, rows[count][v] = (1 - present[j]) * own;
      }
      kept(j, j) += 1 - present[j], count += any(present[j] == 0);
    }
    if (count) triangulate(kept, rows.rows(0, count));
    for (int i = 0; i < p; i++)
      for (int j = i; j < p; j++) mixing(j, i) = kept(i, j);
  }

  // Sensors go one at a time, which is accurate however precise they are, unless those before one
  // have left it only a tiny part of its variance. That is the work of linalg/stiff.py.
  void analyse() {
    const double limit = exact && problem.single ? 1.4e4 : 2.4e9;  // epsilon to the power −0.6
    C total{};
    for (int k = 0; k < n; k++) total += variance(0, k);
    for (int j = 0; j < p; j++) {
      const C* row = white_sensors.rows.entries(j);
      C length{};
      for (int k = white_sensors.spans[j].first; k < white_sensors.spans[j].end; k++) length += row[k] * row[k];
      marginals[j] = j && any(length * total > limit) ? variance_of(white_sensors, j) : C{};
    }
    LogProduct<C> determinant;
    C count{};
    for (int j = 0; j < p; j++) {
      if (!any(present[j] != 0)) continue;
      apply(seen, state(), white_sensors.rows[j], white_sensors.spans[j]);
      const C found = observe(joint, seen, gains[j], first_work, second_work);
      // A sensor of a narrow combination of wide states would read the factor's round-off.
      const C* row = white_sensors.rows.entries(j);
      C terms{};
      for (int k = white_sensors.spans[j].first; k < white_sensors.spans[j].end; k++) terms += row[k] * row[k] * variance(0, k);
      const auto blurred = terms * (problem.epsilon() * problem.epsilon()) > 1e-3 * found;
      const auto too_wide = ((found > widest * widest) | blurred) & (noise_variance(0, j) > 0);
      gives_up |= any((marginals[j] > limit * found) | too_wide | (found > 1e40));
      precisions[j] = 1 / found, count += present[j];
      determinant.times(found * used_std[j] * used_std[j]);
    }
    constant = determinant.total() + count * 1.8378770664093453;  // log 2π
    inflated = all_of<C>(1);
    if (!problem[INFLATION]) return;
    inflated = count > 0 ? inflation(0, 0) : inflated;
    for (int i = 0; i < n; i++)
      for (int k = 0; k < n; k++) joint(i, k) *= count > 0 ? inflation(0, k) : all_of<C>(1);
  }

  // A factor that moves only by round-off stays as it was. Until something changes, each later cycle
  // then repeats this one to the bit, and can be skipped.
  void conclude() {
    if (problem.single) round_to_single(state());
    const auto stays = barely_differs(state(), factor) & (all_of<C>(triangular) != 0);
    settled = !any(stays == 0);
    if (!any(stays)) factor.copy(state());
    else
      for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) factor(i, j) = stays ? factor(i, j) : joint(i, j);
    column_squares(variance.entries(0), factor);
  }
};
