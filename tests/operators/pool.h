// Threads for the kernels, in place of XLA's.
#pragma once

#include <cstdint>
#include <thread>
#include <vector>

struct Pool {
  ~Pool() {
    for (std::thread& thread : threads) thread.join();
  }
  int64_t num_threads() const { return 3; }
  template <class Task>
  void Schedule(Task&& task) {
    threads.emplace_back(std::forward<Task>(task));
  }
  std::vector<std::thread> threads;
};
