// Running a task with the widest vector instructions that this CPU has.
#pragma once

#include <cstdlib>
#include <string_view>

// The library is compiled for the platform's baseline. `flatten` copies a task, and all that it
// calls, into a function that may use newer instructions. Clang's copies only the first level of
// calls, so there the inner loops must stand between these two marks.
#if defined(__clang__)
#define INVJAX_BEGIN_INLINED \
  _Pragma("clang attribute push(__attribute__((always_inline)), apply_to = function)")
#define INVJAX_END_INLINED _Pragma("clang attribute pop")
#define INVJAX_INLINED __attribute__((always_inline))  // for one lambda
#else
#define INVJAX_BEGIN_INLINED
#define INVJAX_END_INLINED
#define INVJAX_INLINED
#endif

namespace invjax {

// An instruction set: its name, the size of its vectors, and a way to run a task with it.
struct Baseline {
  static constexpr const char* kName = "baseline";
  static constexpr int kBytes = 16;
  template <class Task>
  __attribute__((noinline)) static bool Run(const Task& task) {
    return task();
  }
};

#if defined(__x86_64__)
struct Avx2 {
  static constexpr const char* kName = "avx2";
  static constexpr int kBytes = 32;
  template <class Task>
  __attribute__((flatten, target("avx2,fma"))) static bool Run(const Task& task) {
    return task();
  }
};

struct Avx512 {
  static constexpr const char* kName = "avx512";
  static constexpr int kBytes = 64;
  template <class Task>
  __attribute__((flatten, target("avx512f,avx512vl,avx512bw,avx512dq,avx2,fma"))) static bool Run(
      const Task& task) {
    return task();
  }
};

// The size of the widest vectors that the CPU has and INVJAX_INSTRUCTIONS allows.
inline int WidestBytes() {
  const char* setting = std::getenv("INVJAX_INSTRUCTIONS");
  const std::string_view most = setting ? setting : "";
  if (most == Baseline::kName || !__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) {
    return Baseline::kBytes;
  }
  const bool wide = __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
                    __builtin_cpu_supports("avx512dq");
  return wide && most != Avx2::kName ? Avx512::kBytes : Avx2::kBytes;
}
#endif

// Calls body with the best instruction set for vectors of at most kBytes. AVX-512 is kept for those
// that need it, since on some Intel CPUs a few of its instructions slow down all the others.
template <int kBytes = 64, class Body>
bool WithCpu(const Body& body) {
#if defined(__x86_64__)
  static const int bytes = WidestBytes();
  if constexpr (kBytes > Avx2::kBytes) {
    if (bytes == Avx512::kBytes) return body(Avx512{});
  }
  if (bytes >= Avx2::kBytes) return body(Avx2{});
#endif
  return body(Baseline{});
}

// CPUs with AVX-512 have larger and quicker caches, so less is gained by working around them.
inline bool HasLargeCaches() {
  return WithCpu([](auto cpu) { return cpu.kBytes == 64; });
}

// Runs task(cpu) with the best instruction set for vectors of at most kBytes.
template <int kBytes = 64, class Task>
bool Vectorized(const Task& task) {
  return WithCpu<kBytes>(
      [&](auto cpu) { return cpu.Run([&]() INVJAX_INLINED { return task(cpu); }); });
}

}  // namespace invjax
