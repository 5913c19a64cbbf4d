// Transposing an array in blocks that fit the cache.
#pragma once

#include "rows.h"
#include "threads.h"

namespace invjax {

// to[j * to_stride + i] = from[i * from_stride + j], for i < rows and j < columns.
// Rows that lie a power of two apart share a cache set, so each cache line is touched only once.
template <class T>
void TransposeBlock(const T* from, int64_t from_stride, T* to, int64_t to_stride, int64_t rows,
                    int64_t columns) {
  constexpr int kSide = kMostLanes<T>, L = 16 / sizeof(T);
  const int64_t whole_rows = rows - rows % kSide, whole_columns = columns - columns % kSide;
  for (int64_t i = 0; i < whole_rows; i += kSide) {
    for (int64_t j = 0; j < whole_columns; j += kSide) {
      T block[kSide][kSide];
      for (int a = 0; a < kSide; ++a) {
        const T* line = from + (i + a) * from_stride + j;
        Prefetch(line, kSide * from_stride * sizeof(T));
        std::memcpy(block[a], line, kCacheLine);
      }
      for (int b = 0; b < kSide; ++b) {
        T* line = to + (j + b) * to_stride + i;
        Prefetch(line, kCacheLine);
        for (int a = 0; a < kSide; a += L) {
          Store(line + a, Collect<T>([&](int k) { return block[a + k][b]; }));
        }
      }
    }
  }
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = i < whole_rows ? whole_columns : 0; j < columns; ++j) {
      to[j * to_stride + i] = from[i * from_stride + j];
    }
  }
}

// Transposes each of `count` matrices that lie one after another.
template <class T, class Pool>
void Transpose(Pool& pool, const T* from, T* to, int64_t count, int64_t rows, int64_t columns) {
  // A task's rows and columns lie on few enough pages for the CPU to remember their addresses.
  constexpr int64_t kSide = 256;
  const int64_t down = (rows + kSide - 1) / kSide, across = (columns + kSide - 1) / kSide;
  const int64_t threads = std::min<int64_t>(count * rows * columns / (2 * kSide * kSide), pool.num_threads());
  ParallelFor(pool, threads, count * down * across, [&](int64_t task) {
    const int64_t first = task / (down * across) * rows * columns;
    const int64_t i = task / across % down * kSide, j = task % across * kSide;
    TransposeBlock(from + first + i * columns + j, columns, to + first + j * rows + i, rows,
                   std::min(kSide, rows - i), std::min(kSide, columns - j));
    return true;
  });
}

}  // namespace invjax
