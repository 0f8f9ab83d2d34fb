// How a kernel gets its arguments from runtime/native/calling.py, which has checked them.
//
// They come as one table of 64-bit words: the `Interpreter`, the operands' addresses, the declared
// sizes and numbers, and the number of threads. The layouts of any strided operands follow.
#pragma once

#include <tuple>

#include "lanes.h"

struct Table {
  const int64_t* next;

  // A structure must consist of addresses and 64-bit integers. A `Table` gets all that is left.
  template <class A>
  A take() {
    if constexpr (std::is_same_v<A, Table>) return *this;
    else if constexpr (std::is_integral_v<A>) return A(*next++);
    else if constexpr (std::is_same_v<A, float>) return float(take<double>());
    else {
      constexpr size_t word = sizeof(int64_t);
      static_assert(sizeof(A) % word == 0);
      A value;
      std::memcpy(&value, next, sizeof value);
      next += sizeof value / word;
      return value;
    }
  }
};

template <class Result, class... A>
int call(Result (*kernel)(A...), const int64_t* words) {
  Table table{words};
  const std::tuple<std::decay_t<A>...> arguments{table.take<std::decay_t<A>>()...};
  if constexpr (std::is_void_v<Result>) return std::apply(kernel, arguments), 0;
  else return std::apply(kernel, arguments);
}

// One or two matrices run on the narrowest vectors, which waste least on idle lanes. Their number
// follows the addresses.
template <class... A>
int call(void (*narrow)(A...), void (*wide)(A...), const int64_t* words) {
  return call(words[(std::is_pointer_v<A> + ...)] <= 2 ? narrow : wide, words);
}

constexpr int no_memory = -1;

// Python calls with its lock held, and afterwards raises what a signal's handler has left.
template <class Work>
int without_python(const int64_t* words, Work work) {
  const Interpreter* python = Table{words}.take<const Interpreter*>();
  if (interpreter != python) interpreter = python;
  void* const thread = python->release_lock();
  int result = 0;
  try {
    result = work(words + 1);
  } catch (const Stopped&) {
  } catch (const std::exception&) {
    result = no_memory;
  }
  python->restore_lock(thread);
  return result;
}

#define EXPORT_FOR(type, name, ...)                                                            \
  extern "C" int name##_##type(const int64_t* words) {                                         \
    using T = type;                                                                            \
    return without_python(words, [](const int64_t* own) { return call(__VA_ARGS__, own); });   \
  }
// Exports a function that depends on the type T as NAME_float and NAME_double.
#define EXPORT(name, ...) EXPORT_FOR(float, name, __VA_ARGS__) EXPORT_FOR(double, name, __VA_ARGS__)
// The same for a template <class V, class T> that takes a matrix in each lane of V.
#define EXPORT_IN_LANES(name) EXPORT(name, name<Narrowest<T>, T>, name<Widest<T>, T>)
