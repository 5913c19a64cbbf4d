// Running a loop on XLA's threads, with the widest vector instructions that this CPU has.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>

namespace invjax {

// An instruction set: the size of its vectors, and a way to run a task with it.
struct Baseline {
  static constexpr int kBytes = 16;
  template <class Task>
  static bool Run(const Task& task) {
    return task();
  }
};

// The library is compiled for the platform's baseline. `flatten` copies the task, and all that it
// calls, into a function that may use newer instructions.
#if defined(__x86_64__)
struct Avx2 {
  static constexpr int kBytes = 32;
  template <class Task>
  __attribute__((flatten, target("avx2,fma"))) static bool Run(const Task& task) {
    return task();
  }
};

struct Avx512 {
  static constexpr int kBytes = 64;
  template <class Task>
  __attribute__((flatten, target("avx512f,avx512vl,avx512bw,avx512dq,avx2,fma"))) static bool Run(
      const Task& task) {
    return task();
  }
};
#endif

// Calls body with the best instruction set that this CPU has.
template <class Body>
bool WithCpu(const Body& body) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq")) {
    return body(Avx512{});
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return body(Avx2{});
#endif
  return body(Baseline{});
}

template <class Task>
bool Vectorized(const Task& task) {
  return WithCpu([&](auto cpu) { return cpu.Run(task); });
}

// Runs task(0) ... task(count - 1) on at most `threads` threads; true if every one returns true.
// The caller takes tasks too and waits only for those already running, so a pool whose threads
// are all busy, perhaps in this same function, cannot deadlock.
template <class Pool, class Task>
bool ParallelFor(Pool& pool, int64_t threads, int64_t count, const Task& task) {
  if (threads <= 1 || count <= 1) {
    bool ok = true;
    for (int64_t i = 0; i < count && ok; ++i) ok = task(i);
    return ok;
  }
  struct Shared {
    std::atomic<int64_t> next{0}, finished{0};
    std::atomic<bool> ok{true};
  };
  // A thread that starts late finds no task left, and touches only what it shares in owning.
  auto shared = std::make_shared<Shared>();
  auto work = [shared, count, run = &task] {
    for (int64_t i; (i = shared->next.fetch_add(1)) < count;) {
      if (!(*run)(i)) shared->ok = false;
      shared->finished.fetch_add(1);
    }
  };
  for (int64_t i = 1; i < std::min(threads, count); ++i) pool.Schedule(decltype(work)(work));
  work();
  while (shared->finished.load() < count) std::this_thread::yield();
  return shared->ok;
}

}  // namespace invjax
