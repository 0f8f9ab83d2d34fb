// A run of linear.cpp as linalg/linear.py declares it.
#pragma once

#include "exports.h"
#include "linear_rows.h"

// In the order of the fields of `Given` and of `Wanted`.
enum Name {
  Y, INPUTS, PENDING, START_MEAN,
  START_FACTOR, DYNAMICS, DRIVE, PROCESS_NOISE, SENSORS, FEEDTHROUGH, SENSOR_NOISE, INFLATION,
  END_MEAN, END_FACTOR, TOTAL,
  MEAN, VARIANCE, FACTOR, LOG_LIKELIHOOD, FORECAST_MEAN, INNOVATION, INNOVATION_VARIANCE,
  NAMES
};

// A tensor (*batch, steps, rows, columns) with any strides. It may lack any of these axes.
struct Operand {
  void* data = nullptr;
  int event_axes = 0, batch_axes = 0;
  bool timed = false;
  const int64_t *shape = nullptr, *strides = nullptr;
  int64_t rows = 1, columns = 1, step_stride = 0, row_stride = 0, column_stride = 0;

  explicit operator bool() const { return data; }
  // These count the batch axes from the last.
  int64_t length(int axis) const { return axis < batch_axes ? shape[batch_axes - 1 - axis] : 1; }
  int64_t stride(int axis) const { return length(axis) > 1 ? strides[batch_axes - 1 - axis] : 0; }

  const int64_t* parse(const int64_t* table) {
    if (!data) return table;
    event_axes = table[0], timed = table[1];
    int axis = table[2];
    shape = table + 3, strides = shape + axis, table = strides + axis;
    batch_axes = axis - event_axes - timed;
    if (event_axes > 0) axis--, columns = shape[axis], column_stride = strides[axis];
    if (event_axes > 1) axis--, rows = shape[axis], row_stride = strides[axis];
    if (timed) axis--, step_stride = strides[axis];
    return table;
  }
};

struct Problem {
  bool single, forecasts, compresses, smooths;
  int threads, axes, size, sensors;
  int64_t steps, tracks = 1, sharing = 1;  // So many tracks in a row have one covariance.
  Operand operands[NAMES];
  std::vector<int> order;  // the batch axes, those along which the covariance is shared first

  Problem(Table table, bool single) : single(single) {
    for (Operand& operand : operands) operand.data = table.take<void*>();
    steps = table.take<int64_t>();
    for (bool* flag : {&forecasts, &compresses, &smooths}) *flag = table.take<bool>();
    threads = table.take<int>();
    for (Operand& operand : operands) table.next = operand.parse(table.next);
    axes = operands[END_MEAN].batch_axes, size = operands[END_MEAN].columns, sensors = operands[Y].columns;
    for (const bool shared : {true, false})
      for (int axis = 0; axis < axes; axis++)
        if ((operands[END_FACTOR].length(axis) == 1) == shared)
          order.push_back(axis), tracks *= length(axis), sharing *= shared ? length(axis) : 1;
  }

  const Operand& operator[](Name name) const { return operands[name]; }
  int64_t length(int axis) const { return operands[END_MEAN].length(axis); }
  double epsilon() const { return single ? 0x1p-23 : 0x1p-52; }
};

// Some consecutive tracks, and their places in each operand. Spare lanes repeat the last track.
class Tracks {
  const Problem& problem;
  std::vector<int64_t> places;

  template <class Work>
  void with(Name name, int64_t step, Work work) const {
    const Operand& it = problem[name];
    const int64_t* own = &places[name * capacity];
    if (problem.single) work(static_cast<float*>(it.data) + step * it.step_stride, own, it);
    else work(static_cast<double*>(it.data) + step * it.step_stride, own, it);
  }

 public:
  const int capacity;
  int count = 0;
  int64_t first = 0;

  Tracks(const Problem& problem, int capacity)
      : problem(problem), places(NAMES * capacity), capacity(capacity) {}

  void choose(int64_t from, int number) {
    first = from, count = number;
    std::fill(places.begin(), places.end(), 0);
    std::vector<int64_t> rest(capacity), index(capacity);
    for (int t = 0; t < capacity; t++) rest[t] = first + std::min(t, count - 1);
    for (const int axis : problem.order) {
      for (int t = 0; t < capacity; t++)
        index[t] = rest[t] % problem.length(axis), rest[t] /= problem.length(axis);
      for (int name = 0; name < NAMES; name++)
        if (const int64_t stride = problem.operands[name].stride(axis))
          for (int t = 0; t < capacity; t++) places[name * capacity + t] += index[t] * stride;
    }
  }

  // Each track's vector, as a column of `to`.
  void read_vectors(Name name, int64_t step, Rows<double> to) const {
    with(name, step, [&](auto* data, const int64_t* own, const Operand& it) {
      for (int j = 0; j < to.height; j++)
        for (int t = 0; t < capacity; t++) to(j, t) = data[own[t] + j * it.column_stride];
    });
  }

  // The matrix of as many tracks as C has lanes. Entry (i, j) goes to `to(i, j)`.
  template <class C, class To>
  void read_matrix(Name name, int64_t step, int columns, To to) const {
    with(name, step, [&](auto* data, const int64_t* own, const Operand& it) {
      for (int i = 0; i < it.rows; i++)
        for (int j = 0; j < columns; j++)
          for (int l = 0; l < lanes_in<C>; l++)
            lane(to(i, j), l) = data[own[l] + i * it.row_stride + j * it.column_stride];
    });
  }

  // Writes a result, if it is wanted. Results are contiguous.
  template <class Value>
  void write(Name name, int64_t step, Value value) const {
    if (!problem[name]) return;
    with(name, step, [&](auto* data, const int64_t* own, const Operand& it) {
      for (int t = 0; t < count; t++) {
        if (name == END_FACTOR && (first + t) % problem.sharing) continue;
        auto* out = data + own[t];
        __builtin_prefetch(out + 2 * it.step_stride, 1);  // The tracks are too many streams.
        for (int i = 0; i < it.rows; i++)
          for (int j = 0; j < it.columns; j++) *out++ = value(t, i, j);
      }
    });
  }
  void write_vectors(Name name, int64_t step, Rows<double> from) const {
    write(name, step, [=](int t, int, int j) { return from(j, t); });
  }
  template <class C>
  void write_matrix(Name name, int64_t step, Rows<C> from) const {
    write(name, step, [=](int t, int i, int j) { return lane(from(i, j), t % lanes_in<C>); });
  }
};
