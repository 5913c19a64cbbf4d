// One row of a CSR matrix against W interleaved vectors: the inner loops of both kernels.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>

#include "cpu.h"

namespace invjax {
INVJAX_BEGIN_INLINED

template <class T, int W>
struct LanesOf {
  typedef T type __attribute__((vector_size(W * sizeof(T))));
};
template <class T>
struct LanesOf<T, 1> {
  using type = T;
};
// Entry j of W vectors side by side, so that one matrix entry serves them all in one instruction.
template <class T, int W>
using Lanes = typename LanesOf<T, W>::type;

constexpr int kCacheLine = 64;
template <class T>
constexpr int kMostLanes = kCacheLine / sizeof(T);

// Entry 0 of `count` vectors that lie `stride` apart. The other lanes are 0.
template <class T, int W>
void Gather(Lanes<T, W>& to, const T* from, int64_t stride, int64_t count) {
  if constexpr (W == 1) {
    to = *from;
  } else {
    Lanes<T, W> lanes = {};
#pragma GCC unroll 16
    for (int k = 0; k < W; ++k) lanes[k] = k < count ? from[k * stride] : T(0);
    to = lanes;
  }
}

template <class T, int W>
void Scatter(const Lanes<T, W>& from, T* to, int64_t stride, int64_t count) {
  if constexpr (W == 1) {
    *to = from;
  } else {
#pragma GCC unroll 16
    for (int k = 0; k < W; ++k) {
      if (k < count) to[k * stride] = from[k];
    }
  }
}

// W lanes as several of the CPU's own vectors. GCC keeps a wider vector in memory, not in registers.
template <class T, int W, class Cpu>
struct Registers {
  static constexpr int kLanes = std::min<int>(W, Cpu::kBytes / sizeof(T)), kCount = W / kLanes;
  using Part = Lanes<T, kLanes>;
  static Part* Of(Lanes<T, W>& lanes) { return reinterpret_cast<Part*>(&lanes); }
};

// A view of W interleaved vectors. If kSpaced, it skips a cache line after every 512 entries: a
// ray that walks down an image 256 pixels wide would otherwise hit the same few cache sets.
template <class T, int W, bool kSpaced>
struct Image {
  static int64_t Slot(uint64_t j) { return kSpaced ? j + (j >> 9) * (kMostLanes<T> / W) : j; }
  Lanes<T, W>& operator[](uint64_t j) const { return data[Slot(j)]; }

  // Calls copy(slot, j) for first <= j < last, in runs that the compiler can vectorize.
  template <class Copy>
  static void ForSlots(int64_t first, int64_t last, const Copy& copy) {
    for (int64_t from = first, to; from < last; from = to) {
      to = std::min(last, (from | 511) + 1);
      for (int64_t j = from, shift = Slot(from) - from; j < to; ++j) copy(j + shift, j);
    }
  }

  void Load(const T* from, int64_t n, int64_t count) const {
    ForSlots(0, n, [&](int64_t slot, int64_t j) { Gather<T, W>(data[slot], from + j, n, count); });
  }

  Lanes<T, W>* data;
};

// Uninitialised memory for some images of n entries. `data` is null if there was none to be had.
template <class T, int W, bool kSpaced>
struct Scratch {
  explicit Scratch(int64_t n, int64_t images = 1)
      : stride(Image<T, W, kSpaced>::Slot(n) + 2 * kMostLanes<T>),
        data(static_cast<Lanes<T, W>*>(::operator new(
            images * stride * W * sizeof(T), std::align_val_t(kCacheLine), std::nothrow))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { ::operator delete(data, std::align_val_t(kCacheLine)); }
  Image<T, W, kSpaced> operator[](int64_t i) const { return {data + i * stride}; }

  const int64_t stride;
  Lanes<T, W>* const data;
};

template <class T, class Index>
struct Row {
  const T* value;
  const Index* column;
  int64_t size;

  // The matrix streams from memory, and the CPU's own prefetcher does not look far enough ahead.
  // Prefetching past the end of an array is harmless.
  void Prefetch(int64_t e) const {
    __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(value + e) + 8192));
    __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(column + e) + 8192));
  }

  template <class Cpu, int W, bool kSpaced>
  void Dot(const Image<T, W, kSpaced> x, Lanes<T, W>& result) const {
    using R = Registers<T, W, Cpu>;
    // Several sums, so that one addition need not wait for the last.
    constexpr int kSums = R::kCount > 2 ? 2 : 4;
    typename R::Part sums[kSums][R::kCount] = {};
    const auto add = [&](int sum, int64_t e) {
      const auto* parts = R::Of(x[column[e]]);
#pragma GCC unroll 4
      for (int p = 0; p < R::kCount; ++p) sums[sum][p] += value[e] * parts[p];
    };
    int64_t e = 0;
    for (; e + 8 <= size; e += 8) {
      Prefetch(e);
#pragma GCC unroll 8
      for (int k = 0; k < 8; ++k) add(k % kSums, e + k);
    }
    Prefetch(e);
    for (; e < size; ++e) add(0, e);
#pragma GCC unroll 4
    for (int p = 0; p < R::kCount; ++p) {
      auto total = sums[0][p] + sums[1][p];
      if constexpr (kSums == 4) total += sums[2][p] + sums[3][p];
      R::Of(result)[p] = total;
    }
  }

  template <class Cpu, int W, bool kSpaced>
  void AddTo(const Image<T, W, kSpaced> x, Lanes<T, W>& times) const {
    using R = Registers<T, W, Cpu>;
    typename R::Part factor[R::kCount];
#pragma GCC unroll 4
    for (int p = 0; p < R::kCount; ++p) factor[p] = R::Of(times)[p];
    const auto add = [&](Lanes<T, W>& target, T a) {
#pragma GCC unroll 4
      for (int p = 0; p < R::kCount; ++p) R::Of(target)[p] += a * factor[p];
    };
    int64_t e = 0;
    for (; e + 8 <= size; e += 8) {
      Prefetch(e);
      // Read before the first store, which the compiler must assume could change them.
      T a[8];
      Lanes<T, W>* target[8];
#pragma GCC unroll 8
      for (int k = 0; k < 8; ++k) a[k] = value[e + k], target[k] = &x[column[e + k]];
#pragma GCC unroll 8
      for (int k = 0; k < 8; ++k) add(*target[k], a[k]);
    }
    Prefetch(e);
    for (; e < size; ++e) add(x[column[e]], value[e]);
  }
};

// The arrays come from the user. `Holds` must pass before a row is read.
template <class T, class Index>
struct Csr {
  const T* values;
  const Index* indices;  // unsigned, so that one comparison rejects negative indices too
  const int32_t* indptr;
  int64_t rows, columns, entries;

  // Whether rows first ... last - 1 exist, and stay inside the arrays and the columns.
  bool Holds(int64_t first, int64_t last) const {
    if (first < 0 || last > rows || indptr[first] < 0 || indptr[last] > entries) return false;
    bool ordered = true;
    for (int64_t i = first; i < last; ++i) ordered &= indptr[i] <= indptr[i + 1];
    if (!ordered) return false;
    Index largest = 0;
    for (int64_t e = indptr[first], end = indptr[last]; e < end; ++e) {
      largest = std::max(largest, indices[e]);
    }
    return largest < columns;
  }

  Row<T, Index> operator[](int64_t i) const {
    return {values + indptr[i], indices + indptr[i], indptr[i + 1] - indptr[i]};
  }

  // Calls visit(i) once for each first <= i < last. Checking a few rows at a time finds them in the
  // cache. Rows that are `period` apart, as `FindPeriod` gives it, are visited close together.
  template <class Visit>
  bool ForRows(int64_t first, int64_t last, int64_t period, const Visit& visit) const {
    constexpr int64_t kRowsPerCheck = 8, kPeriodsPerBand = 16;
    for (int64_t band = first; band < last; band += kPeriodsPerBand * period) {
      const int64_t end = std::min(last, band + kPeriodsPerBand * period);
      for (int64_t offset = 0; offset < std::min(period, end - band); offset += kRowsPerCheck) {
        for (int64_t from = band + offset; from < end; from += period) {
          const int64_t to = std::min(end, from + std::min(kRowsPerCheck, period - offset));
          if (!Holds(from, to)) return false;
          for (int64_t i = from; i < to; ++i) visit(i);
        }
      }
    }
    return true;
  }

  // Where piece p of `pieces` starts, so that all have about as many entries.
  int64_t Split(int64_t p, int64_t pieces) const {
    if (p == 0 || p == pieces) return p == 0 ? 0 : rows;
    const int64_t target = int64_t{indptr[rows]} * p / pieces;
    int64_t low = 0, high = rows;
    while (low < high) {
      const int64_t middle = (low + high) / 2;
      indptr[middle] < target ? low = middle + 1 : high = middle;
    }
    return low;
  }
};

INVJAX_END_INLINED

// Calls body(lanes, spaced), two constants that choose the `Image` for `count` vectors of n entries.
template <class T, int W = 1, class Body>
bool WithLanes(int64_t count, int64_t n, const Body& body) {
  if constexpr (W < kMostLanes<T>) {
    if (count > W) return WithLanes<T, 2 * W>(count, n, body);
  }
  const std::integral_constant<int, W> lanes;
  // Spacing costs a tenth of the time, and only a round width needs it.
  const bool spaced = n % 64 == 0 && (W <= 4 || !HasLargeCaches());
  return spaced ? body(lanes, std::true_type{}) : body(lanes, std::false_type{});
}

}  // namespace invjax
