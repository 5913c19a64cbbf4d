// The row sweep. sweep.py defines it.
#pragma once

#include "rows.h"
#include "threads.h"

namespace invjax {

template <class T>
struct SweepArrays {
  const int32_t* order;
  const T *gain, *offset, *x;
  int64_t gain_stride;  // 0 when all vectors share one gain
  const T *lower, *upper;  // null without bounds
  const uint8_t* mask;     // null without a mask
  bool transposed;
  T *x_out, *dots;
  uint8_t* unclipped;  // null unless it is to be recorded
};

INVJAX_BEGIN_INLINED

template <class Cpu, int W, bool kSpaced, class T, class Index>
void Mask(const Row<T, Index>& row, const uint8_t* mask, const Image<T, W, kSpaced> x) {
  using R = Registers<T, W, Cpu>;
  for (int64_t e = 0; e < row.size; ++e) {
    for (int p = 0; p < R::kCount; ++p) R::Of(x[row.column[e]])[p] *= T(mask[e]);
  }
}

template <class Cpu, int W, bool kSpaced, class T, class Index>
void AddAndClip(const Row<T, Index> row, Lanes<T, W>& times, const T* lower, const T* upper,
                uint8_t* unclipped, const Image<T, W, kSpaced> x) {
  using R = Registers<T, W, Cpu>;
  using Part = typename R::Part;
  Part factor[R::kCount];
  for (int p = 0; p < R::kCount; ++p) factor[p] = R::Of(times)[p];
  for (int64_t e = 0; e < row.size; ++e) {
    const Index j = row.column[e];
    const T value = row.value[e];
    const Part low = lower[j] - Part{}, high = upper[j] - Part{};
#pragma GCC unroll 4
    for (int p = 0; p < R::kCount; ++p) {
      const Part free = R::Of(x[j])[p] + value * factor[p];
      const Part raised = free < low ? low : free;
      R::Of(x[j])[p] = raised > high ? high : raised;
      if constexpr (W == 1) {
        if (unclipped) unclipped[e] = !(free < low) & !(free > high);
      }
    }
  }
}

// A vector with no gain and no offset only wants its dot products. Lanes are not worth testing.
template <class V>
bool IsZero(const V& step) {
  if constexpr (std::is_floating_point_v<V>) return step == 0;
  return false;
}

// Sweeps vectors first ... first + count - 1.
template <class Cpu, int W, bool kSpaced, class T, class Index>
bool SweepBlock(const Csr<T, Index> A, const SweepArrays<T> s, int64_t first, int64_t count) {
  const int64_t m = A.rows, n = A.columns;
  const Scratch<T, W, kSpaced> scratch(n);
  if (!scratch.data) return false;
  const Image<T, W, kSpaced> x = scratch[0];
  x.Load(s.x + first * n, n, count);

  const auto row_at = [&](int64_t visit) -> int64_t {
    return s.order[s.transposed ? m - 1 - visit : visit];
  };
  const int64_t run = A.RowsPerCheck();
  int64_t first_checked = 0, end_checked = 0;
  for (int64_t visit = 0; visit < m; ++visit) {
    const int64_t i = row_at(visit);
    if (i < first_checked || i >= end_checked) {
      if (i < 0 || i >= m) return false;
      // If the visits walk up or down the rows, check several of those ahead.
      const int64_t ahead = row_at(std::min(m, visit + run) - 1);
      const int64_t last = ahead >= 0 && ahead < m && std::abs(ahead - i) < run ? ahead : i;
      first_checked = std::min(i, last), end_checked = std::max(i, last) + 1;
      if (!A.Holds(first_checked, end_checked)) return false;
    }
    const Row<T, Index> row = A[i];
    const int64_t start = A.indptr[i];
    Lanes<T, W> dot, gain, offset;
    Gather<T, W>(gain, s.gain + first * s.gain_stride + i, s.gain_stride, count);
    Gather<T, W>(offset, s.offset + first * m + i, m, count);

    if (s.mask && s.transposed) Mask<Cpu>(row, s.mask + start, x);
    row.template Dot<Cpu>(x, dot);
    Lanes<T, W> step = offset - gain * dot;
    if (s.lower) {
      uint8_t* unclipped = s.unclipped ? s.unclipped + start : nullptr;
      AddAndClip<Cpu>(row, step, s.lower, s.upper, unclipped, x);
    } else if (!IsZero(step)) {
      row.template AddTo<Cpu, true>(x, step);
    }
    if (s.mask && !s.transposed) Mask<Cpu>(row, s.mask + start, x);
    Scatter<T, W>(dot, s.dots + first * m + i, m, count);
  }

  for (int64_t j = 0; j < n; ++j) Scatter<T, W>(x[j], s.x_out + first * n + j, n, count);
  return true;
}

INVJAX_END_INLINED

// One row waits for the last, so only the vectors can be shared among threads.
template <class T, class Index, class Pool>
bool Sweep(Pool& pool, const Csr<T, Index>& A, const SweepArrays<T>& s, int64_t vectors) {
  const int64_t threads = A.entries * vectors < (1 << 17) ? 1 : std::max<int64_t>(pool.num_threads(), 1);
  int64_t width = kMostLanes<T>;
  while (width > 4 && width * threads >= 2 * vectors) width /= 2;
  // ART's pair is a sweep and a product. Apart, each has a cache to itself and the product only reads.
  if (vectors == 2 && threads > 1) width = 1;
  return ParallelFor(pool, threads, (vectors + width - 1) / width, [&](int64_t block) {
    const int64_t first = block * width, count = std::min(width, vectors - first);
    return WithLanes<T>(count, A.columns, [&](auto lanes, auto spaced) {
      return Vectorized<decltype(lanes)::value * sizeof(T)>([&](auto cpu) INVJAX_INLINED {
        return SweepBlock<decltype(cpu), decltype(lanes)::value, decltype(spaced)::value>(
            A, s, first, count);
      });
    });
  });
}

}  // namespace invjax
