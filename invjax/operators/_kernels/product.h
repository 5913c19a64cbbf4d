// y = A x and x = A' y, for `count` vectors that lie one after another.
#pragma once

#include "period.h"
#include "rows.h"
#include "threads.h"

namespace invjax {

// Below this many entries a thread costs more to wake than it saves.
constexpr int64_t kEntriesPerThread = 1 << 16;
// A x walks each thread's share of the rows forward and A' y walks it backward, piece by piece.
// Solvers alternate the two, so each starts on what the other left in the cache.
constexpr int64_t kPiecesPerThread = 16;
// Up to this size of the image, visiting the rows out of order loses more than it gains.
inline int64_t CachedImageBytes() { return HasLargeCaches() ? 4 << 20 : 1 << 20; }

template <int W, bool kSpaced, class T, class Index, class Pool>
bool Forward(Pool& pool, int64_t threads, const Csr<T, Index>& A, int64_t period, const T* x,
             T* y, int64_t count) {
  const Scratch<T, W, kSpaced> scratch(A.columns);
  if (!scratch.data) return false;
  const Image<T, W, kSpaced> image = scratch[0];
  Vectorized<W * sizeof(T)>(
      [&](auto) INVJAX_INLINED { return image.Load(x, A.columns, count), true; });
  // More pieces than threads, so that a thread that wakes late holds nobody up.
  const int64_t pieces = threads == 1 ? 1 : kPiecesPerThread * threads;
  return ParallelFor(pool, threads, pieces, [&](int64_t turn) {
    const int64_t p = turn % threads * kPiecesPerThread + turn / threads;
    return Vectorized<W * sizeof(T)>([&](auto cpu) INVJAX_INLINED {
      const int64_t first = A.Split(p, pieces), last = A.Split(p + 1, pieces);
      return A.ForRows(first, last, period, [&](int64_t i) INVJAX_INLINED {
        Lanes<T, W> dot;
        A[i].template Dot<decltype(cpu)>(image, dot);
        Scatter<T, W>(dot, y + i, A.rows, count);
      });
    });
  });
}

// Each thread adds its rows into an image of its own, and the images are summed in a fixed order.
template <int W, bool kSpaced, class T, class Index, class Pool>
bool Transposed(Pool& pool, int64_t threads, const Csr<T, Index>& A, int64_t period,
                const T* y, T* x, int64_t count) {
  const int64_t n = A.columns;
  const int64_t pieces = std::clamp<int64_t>(A.entries / (2 * n), 1, threads);
  const Scratch<T, W, kSpaced> images(n, pieces);
  if (!images.data) return false;
  const auto accumulate = [&](int64_t p) {
    return Vectorized<W * sizeof(T)>([&](auto cpu) INVJAX_INLINED {
      const Image<T, W, kSpaced> image = images[p];
      std::memset(image.data, 0, images.stride * W * sizeof(T));
      const auto add = [&](int64_t i) INVJAX_INLINED {
        Lanes<T, W> factor;
        Gather<T, W>(factor, y + i, A.rows, count);
        A[i].template AddTo<decltype(cpu)>(image, factor);
      };
      const int64_t each = threads == 1 ? 1 : kPiecesPerThread, all = each * pieces;
      for (int64_t part = (p + 1) * each; part > p * each; --part) {
        if (!A.ForRows(A.Split(part - 1, all), A.Split(part, all), period, add)) return false;
      }
      return true;
    });
  };
  const int64_t slices = std::clamp<int64_t>(pieces * n * W / (4 * kEntriesPerThread), 1, threads);
  const auto sum = [&](int64_t s) {
    return Vectorized<W * sizeof(T)>([&](auto) INVJAX_INLINED {
      Image<T, W, kSpaced>::ForSlots(n * s / slices, n * (s + 1) / slices, [&](int64_t slot, int64_t j) {
        Lanes<T, W> total = images[0].data[slot];
        for (int64_t p = 1; p < pieces; ++p) total += images[p].data[slot];
        Scatter<T, W>(total, x + j, n, count);
      });
      return true;
    });
  };
  return ParallelFor(pool, threads, pieces, accumulate) && ParallelFor(pool, threads, slices, sum);
}

template <class T, class Index, class Pool>
bool Product(Pool& pool, const Csr<T, Index>& A, bool transposed, const T* in, T* out,
             int64_t vectors) {
  const int64_t in_size = transposed ? A.rows : A.columns;
  const int64_t out_size = transposed ? A.columns : A.rows;
  const int64_t blocks = (vectors + kMostLanes<T> - 1) / kMostLanes<T>;
  const int64_t threads = std::clamp<int64_t>(A.entries * blocks / kEntriesPerThread, 1,
                                              std::max<int64_t>(pool.num_threads(), 1));
  const int64_t image_bytes = A.columns * std::min<int64_t>(vectors, kMostLanes<T>) * sizeof(T);
  const int64_t period = image_bytes > CachedImageBytes() ? FindPeriod(A.indptr, A.rows) : A.rows;
  // With blocks enough to go round evenly, a thread takes whole blocks and shares nothing.
  const bool by_block = vectors % (threads * kMostLanes<T>) == 0 || blocks >= 4 * threads;
  return ParallelFor(pool, by_block ? threads : 1, blocks, [&](int64_t block) {
    const int64_t first = block * kMostLanes<T>;
    const int64_t count = std::min<int64_t>(kMostLanes<T>, vectors - first);
    return WithLanes<T>(count, A.columns, [&](auto lanes, auto spaced) {
      constexpr int W = decltype(lanes)::value;
      constexpr bool kSpaced = decltype(spaced)::value;
      const auto run = transposed ? Transposed<W, kSpaced, T, Index, Pool>
                                  : Forward<W, kSpaced, T, Index, Pool>;
      return run(pool, by_block ? 1 : threads, A, period, in + first * in_size,
                 out + first * out_size, count);
    });
  });
}

// The sum of the squares of each row.
template <class T, class Index, class Pool>
bool RowSquares(Pool& pool, const Csr<T, Index>& A, T* out) {
  const int64_t threads = std::clamp<int64_t>(A.entries / kEntriesPerThread, 1,
                                              std::max<int64_t>(pool.num_threads(), 1));
  return ParallelFor(pool, threads, threads, [&](int64_t p) {
    return Vectorized<sizeof(T)>([&](auto) INVJAX_INLINED {
      return A.ForRows(A.Split(p, threads), A.Split(p + 1, threads), A.rows,
                       [&](int64_t i) INVJAX_INLINED { out[i] = A[i].Squares(); });
    });
  });
}

}  // namespace invjax
