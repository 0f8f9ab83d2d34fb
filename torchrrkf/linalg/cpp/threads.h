// Work on several threads, which a signal or a lack of memory can end.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <exception>
#include <new>
#include <thread>

// What a kernel needs of Python, in the order of `_INTERPRETER` in runtime/native/calling.py.
struct Interpreter {
  void* (*release_lock)();
  void (*restore_lock)(void*);
  int (*take_lock)();
  void (*return_lock)(int);
  int (*run_signal_handlers)();
  unsigned long (*this_thread)();
  unsigned long main_thread;
};
static std::atomic<const Interpreter*> interpreter;

// A signal's handler has raised an exception, which Python holds; or another thread has failed.
struct Stopped {};

// Tells the threads of one loop whether to go on.
class Stop {
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds interval{200};
  Clock::time_point last_look{};  // the main thread's alone

 public:
  std::atomic<bool> interrupted{false}, out_of_memory{false};

  // Throws `Stopped`. It costs a reading of the clock, so a quick loop calls it only now and then.
  [[gnu::noinline]] void check() {
    look_for_signals();
    if (interrupted || out_of_memory) throw Stopped{};
  }

  // Python runs handlers only in its main thread, which must take the interpreter's lock for it.
  void look_for_signals() {
    const Interpreter& python = *interpreter;
    if (python.this_thread() != python.main_thread || interrupted) return;
    const Clock::time_point now = Clock::now();
    if (last_look == Clock::time_point{}) last_look = now;
    if (now - last_look < interval) return;
    const int state = python.take_lock();
    interrupted = python.run_signal_handlers() != 0;
    python.return_lock(state);
    last_look = Clock::now();
  }
};

// Keeps the calling thread looking for signals, when it has ended its part before the others.
inline void await_parts(const std::atomic<int>& working, Stop& stop) {
  for (int64_t turn = 0; working; turn++) {
    if (turn < 10000) std::this_thread::yield();
    else std::this_thread::sleep_for(std::chrono::microseconds(50));
    stop.look_for_signals();
  }
}

// Calls work(part, stop) for each part, on a thread of its own. Parts are `uneven` if one may last
// far longer than another. No exception may leave an OpenMP region, so it is thrown again after it.
template <class Work>
void in_parts(int parts, bool uneven, Work work) {
  Stop stop;
  const auto attempt = [&](int part) __attribute__((noinline)) {
    try {
      work(part, stop);
    } catch (const Stopped&) {
    } catch (const std::exception&) {  // Only allocations throw one.
      stop.out_of_memory = true;
    }
  };
  if (parts == 1) attempt(0);
  else {
    std::atomic<int> working{parts};
    const std::thread::id caller = std::this_thread::get_id();
#pragma omp parallel num_threads(parts)
    {
#pragma omp for schedule(static, 1) nowait
      for (int part = 0; part < parts; part++) attempt(part), working--;
      if (uneven && std::this_thread::get_id() == caller) await_parts(working, stop);
    }
  }
  if (stop.interrupted) throw Stopped{};
  if (stop.out_of_memory) throw std::bad_alloc();
}

// Gives each thread an even share of `count` tasks, as work(first, end, stop).
template <class Work>
void in_shares(int64_t count, int threads, Work work) {
  const int parts = count > 1 ? threads : 1;
  const int64_t each = count / parts, rest = count % parts;
  in_parts(parts, false, [=](int64_t part, Stop& stop) {
    const int64_t first = part * each + std::min(part, rest), end = first + each + (part < rest);
    if (first < end) work(first, end, stop);
  });
}
