// Running a loop on XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>

namespace invjax {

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
