// The square-root Kalman filter and smoother of a linear system, over all steps in one call.
//
// It follows engine/cycle.py and engine/smoothers.py, and computes in double precision. Tracks that
// share a covariance run beside one Factor<double>; others get one lane each of a Factor<Pack>.

// Vectors are spelled out here, so these would only take time to build.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-tree-loop-vectorize", "no-unswitch-loops", "no-split-loops", "no-version-loops-for-strides", "no-tree-loop-distribute-patterns")
#endif

#include "linear_factor.h"

namespace {

template <class C>
class Run {
  const Problem& problem;
  Stop& stop;
  Tracks tracks;
  Store store;
  Factor<C> shared{problem, tracks};
  const int n = problem.size, p = problem.sensors, packs = packs_for<double>(tracks.capacity);
  Rows<double> vectors(int length) { return store.zeros<double>(length, tracks.capacity); }

  Rows<double> mean = vectors(n), next = vectors(n), errors = vectors(p), white = vectors(p);
  Rows<double> inputs = vectors(shared.drive.width), likelihood = vectors(1), total = vectors(1);
  Rows<double> shift = vectors(shared.width);  // of the mean, and then of the smoother's augmented state
  Pack magnitudes{};                           // of all results, to see an overflow

  // What the smoother keeps: for each step its vectors, and the number of its link.
  struct Link { Rows<C> factor, matrix, rest; C* inflated; };
  const int own_packs = shared.factor.packs;
  const int64_t kept = problem.smooths ? problem.steps : 0, link_size = 3 * n * own_packs + 1;
  Pack *kept_links = store.untouched(kept * link_size), *kept_vectors = store.untouched(kept * 2 * n * packs);
  std::vector<int64_t> numbers = std::vector<int64_t>(kept);

  Link link(int64_t step) const {
    const Rows<C> all{kept_links + numbers[step] * link_size, 3 * n, own_packs, own_packs};
    return {all.rows(0, n), all.rows(n, n), all.rows(2 * n, n), all.entries(3 * n)};
  }
  Rows<double> filtered(int64_t step) const { return {kept_vectors + step * 2 * n * packs, n, packs, packs}; }
  Rows<double> shift_of_past(int64_t step) const { return filtered(step).rows(n, n); }

  // The steps between two checks of `stop` take about a million operations, or one step takes more.
  const int64_t between_checks = 1 + 1000000 / (100 + int64_t(n + p) * (n + p) * (n + tracks.capacity));
  int64_t unchecked = 0;
  void count_step() {
    if (++unchecked == between_checks) unchecked = 0, stop.check();
  }

 public:
  Run(const Problem& problem, int capacity, Stop& stop) : problem(problem), stop(stop), tracks(problem, capacity) {}

  // False if the ordinary loop must take over.
  bool operator()(int64_t first, int count) {
    tracks.choose(first, count);
    tracks.read_vectors(START_MEAN, 0, mean);
    shared.start(), total.clear(), magnitudes = Pack{};
    for (int64_t step = 0; step < problem.steps; step++) {
      count_step();
      const int64_t move = step - !problem.forecasts;
      tracks.read_vectors(Y, step, errors);
      shared.cycle(step, move, errors);
      if (move >= 0) forecast(step);
      compare(step);
      analyse(step);
      note(mean), note(inputs), note(shared.variance), note(likelihood);
      if (shared.gives_up || overflowed()) return false;
      problem.smooths ? keep(step) : record(step, mean, shared.factor, shared.variance);
    }
    tracks.write_vectors(END_MEAN, 0, mean);
    tracks.write_matrix(END_FACTOR, 0, shared.factor);
    tracks.write_vectors(TOTAL, 0, total);
    if (problem.smooths) smooth();
    return !overflowed();
  }

 private:
  template <class R>
  void note(Rows<R> values) {
    Pack sum{};
    for (int i = 0; i < values.height; i++)
      for (int v = 0; v < values.packs; v++) sum += magnitude(values[i][v]);
    magnitudes += sum;
  }
  bool overflowed() const { return any((magnitudes < (problem.single ? 1e36 : 1e300)) == 0); }

  void forecast(int64_t step) {
    shared.dynamics.template times<0, 1>(next, mean);
    std::swap(mean, next);
    if (!problem[DRIVE]) return;
    step ? tracks.read_vectors(INPUTS, step - 1, inputs) : tracks.read_vectors(PENDING, 0, inputs);
    shared.drive.template times<1, 1>(mean, inputs);
  }

  void compare(int64_t step) {
    const Rows<double> predicted = white;
    shared.sensors.template times<0, 1>(predicted, mean);
    if (problem[FEEDTHROUGH]) {
      tracks.read_vectors(INPUTS, step, inputs);
      shared.feedthrough.template times<1, 1>(predicted, inputs);
    }
    for (int j = 0; shared.exact && j < p; j++)  // An exact sensor's spread must exceed round-off.
      for (int v = 0; v < packs; v++) {
        const Pack noise = 1000 * problem.epsilon() * magnitude(predicted[j][v]);
        shared.gives_up |= any((noise >= shared.spreads[j]) & (Pack{} + shared.spreads[j] > 0));
      }
    errors.set([&](int j, int v) { return errors[j][v] - predicted[j][v]; });
    tracks.write_vectors(FORECAST_MEAN, step, mean);
    tracks.write_vectors(INNOVATION, step, errors);
    tracks.write_matrix(INNOVATION_VARIANCE, step, shared.innovation_variance);
    for (int j = 0; j < p; j++) {
      const Pack weight = Pack{} + shared.weights[j];
      if (shared.correlated) combine<1, -1>(errors[j], shared.mixing.entries(j), {0, j}, white);
      for (int v = 0; v < packs; v++) white[j][v] = weight == 0 ? Pack{} : errors[j][v] * weight;
    }
  }

  void analyse(int64_t step) {
    const Map<C>& sensors = shared.white_sensors;
    Pack* distance = likelihood[0];
    shift.clear(), likelihood.clear();
    for (int j = 0; j < p; j++) {
      if (!any(shared.present[j] != 0)) continue;
      Pack* innovations = white[j];
      combine<1, -1>(innovations, sensors.rows.entries(j), sensors.spans[j], shift);
      const C precision = shared.precisions[j], *gain = shared.gains.entries(j);
      in_runs(0, packs, [&](auto count, int v) {
        Pack own[count];
        for (int c = 0; c < count; c++) own[c] = innovations[v + c], distance[v + c] += own[c] * own[c] * precision;
        for (int i = 0; i < shift.height; i++)
          for (int c = 0; c < count; c++) shift[i][v + c] += gain[i] * own[c];
      });
    }
    mean.set([&](int i, int v) { return mean[i][v] + shift[i][v]; });
    if (problem.single) round_to_single(mean);
    for (int v = 0; v < packs; v++) total[0][v] += distance[v] = 0 - (distance[v] + shared.constant) / 2;
    tracks.write_vectors(LOG_LIKELIHOOD, step, likelihood);
  }

  void record(int64_t step, Rows<double> means, Rows<C> factor, Rows<C> variance) {
    tracks.write_vectors(MEAN, step, means);
    tracks.write_matrix(VARIANCE, step, variance);
    tracks.write_matrix(FACTOR, step, factor);
  }

  // The ξ before this cycle is its shift, plus the ξ after it times `matrix`, plus the `rest`.
  void keep(int64_t step) {
    numbers[step] = step ? numbers[step - 1] + !shared.repeated : 0;
    filtered(step).copy(mean), shift_of_past(step).copy(shift.rows(shared.past, n));
    if (shared.repeated) return;
    const Link made = link(step);
    made.factor.copy(shared.factor), *made.inflated = shared.inflated;
    made.matrix.copy(shared.joint.columns(own_packs, own_packs));
    made.rest.copy(shared.moved.columns(own_packs, own_packs));
  }

  // The smoothed ξ of a step has the mean `shift` and the factor `spread`.
  const int smoothed = problem.smooths ? n : 0;
  Rows<C> spread = store.zeros<C>(smoothed, n), last = store.zeros<C>(smoothed, n);
  Rows<C> stacked = store.zeros<C>(3 * smoothed, n), turned = store.zeros<C>(smoothed, n);
  Rows<C> factor = store.zeros<C>(smoothed, n), tied = store.zeros<C>(smoothed, n);

  void smooth() {
    Rows<double> own = shift.rows(0, n), other = shift.rows(shared.past, n);
    own.clear(), spread.clear();
    for (int i = 0; i < n; i++) spread(i, i) = all_of<C>(1);
    bool settled = false;
    for (int64_t step = problem.steps - 1; step >= 0; step--) {
      count_step();
      const Link now = link(step);
      const bool same = step + 1 < problem.steps && numbers[step] == numbers[step + 1];
      if (!same) settled = false, prepare(now);
      if (!settled) multiply(factor, spread, now.factor, true), column_squares(shared.variance.entries(0), factor);
      for (int i = 0; i < n; i++) combine<1, 1>(filtered(step)[i], turned.entries(i), {0, n}, own);
      note(filtered(step)), note(shared.variance);
      record(step, filtered(step), factor, shared.variance);
      if (!step) break;
      other.copy(shift_of_past(step));
      for (int i = 0; i < n; i++) combine<1, 1>(other[i], tied.entries(i), {0, n}, own);
      std::swap(own, other);
      if (!settled) settled = step_back(now);
    }
  }

  // Inflation counts as added noise, so only this share of a factor is tied to the past.
  static C tie_of(const Link& link) { return *link.inflated > 1 ? 1 / *link.inflated : all_of<C>(1); }

  void prepare(const Link& now) {
    const C tie = tie_of(now);
    for (int i = 0; i < n; i++)
      for (int j = 0; j < n; j++) turned(j, i) = now.factor(i, j), tied(j, i) = tie * now.matrix(i, j);
  }

  // Returns whether the spread has moved by no more than round-off.
  bool step_back(const Link& now) {
    multiply(stacked, spread, now.matrix, true);
    stacked.rows(n, n).copy(now.rest);
    if (problem[INFLATION]) {
      const C tie = tie_of(now), loose = root(1 - tie * tie);
      stacked.rows(0, n).set([&](int i, int v) { return tie * stacked[i][v]; });
      stacked.rows(2 * n, n).set([&](int i, int v) { return loose * now.matrix[i][v]; });
    }
    std::swap(spread, last), spread.clear();
    shared.triangulate(spread, stacked.rows(0, (problem[INFLATION] ? 3 : 1 + problem.compresses) * n));
    return !any(barely_differs(spread, last) == 0);
  }
};

// Runs the tracks in jobs of at most `each`, none of which crosses the end of a `block`.
template <class C>
bool run_all(const Problem& problem, int64_t block, int each) {
  const int64_t per_block = (block + each - 1) / each, jobs = problem.tracks / block * per_block;
  const int capacity = packs_for<double>(each) * lanes<Pack>;
  const int64_t work = problem.tracks * problem.steps * problem.size * (problem.size + problem.sensors);
  std::atomic<bool> done{true};
  std::atomic<int64_t> taken{0};
  const int parts = work < 50000 || jobs == 1 ? 1 : problem.threads;
  in_parts(parts, work > 20000000, [&](int, Stop& stop) {
    try {
      Run<C> run(problem, capacity, stop);
      for (int64_t job; done && (job = taken++) < jobs;) {
        const int64_t within = job % per_block * each;
        if (!run(job / per_block * block + within, std::min<int64_t>(each, block - within))) done = false;
      }
    } catch (const std::bad_alloc&) {
      done = false;  // The ordinary loop may need less, and raises if it does not.
    }
  });
  return done;
}

template <class T>
bool have_same_gaps(const T* y, int64_t tracks, int64_t length, int /* threads */) {
  for (const T* own = y + length; own < y + tracks * length; own += length) {
    using V = typename Vector<T, sizeof(Pack)>::type;
    const auto differ = [](auto a, auto b) { return (a == a) != (b == b); };
    auto found = V{} != 0;
    int64_t e = 0;
    for (; e + lanes<V> <= length; e += lanes<V>) found |= differ(read<V>(y + e), read<V>(own + e));
    for (; e < length; e++) found[0] |= differ(y[e], own[e]);
    if (any(found)) return false;
  }
  return true;
}

bool run(const Problem& problem) {
  // Beyond this size, a matrix in each lane outgrows the cache, and rows fill the lanes anyway.
  if (problem.size <= 24 && problem.sharing < lanes<Pack> && problem.tracks > 2 * problem.sharing)
    return run_all<Pack>(problem, problem.tracks, lanes<Pack>);
  // Each job computes the factor again. So many tracks make that cheap, and still fit in the cache.
  const int64_t most = std::max(128, 16 * problem.size), blocks = problem.tracks / problem.sharing;
  const int64_t parts = std::max((problem.sharing + most - 1) / most, problem.threads / blocks);
  const int64_t each = packs_for<double>((problem.sharing + parts - 1) / parts) * lanes<Pack>;
  return run_all<double>(problem, problem.sharing, each);
}

template <class T>
bool run(Table table) { return run(Problem(table, std::is_same_v<T, float>)); }

}  // namespace

EXPORT(have_same_gaps, have_same_gaps<T>)
EXPORT(run, run<T>)
