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

template <int W, class T>
Lanes<T, W> Load(const T* from) {
  Lanes<T, W> value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class T, class Value>
void Store(T* to, const Value& value) {
  std::memcpy(to, &value, sizeof value);
}

// read(0), read(1), ... as a vector of 16 bytes, the widest that separate loads fill cheaply.
template <class T, class Read>
Lanes<T, 16 / sizeof(T)> Collect(const Read& read) {
  if constexpr (sizeof(T) == 4) {
    return Lanes<T, 4>{read(0), read(1), read(2), read(3)};
  } else {
    return Lanes<T, 2>{read(0), read(1)};
  }
}

// Asks for what lies `bytes` further on. Prefetching past the end of an array is harmless.
inline void Prefetch(const void* at, int64_t bytes) {
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(at) + bytes));
}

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
  void Prefetch(int64_t e) const {
    invjax::Prefetch(value + e, 8192);
    invjax::Prefetch(column + e, 8192);
  }

  // The columns of entries e ... e + 7. The loops are short of loads, so each load takes two.
  void EightColumns(int64_t e, uint64_t* j) const {
    constexpr int kBits = 8 * sizeof(Index), kLow = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;
#pragma GCC unroll 4
    for (int k = 0; k < 8; k += 2) {
      std::conditional_t<kBits == 16, uint32_t, uint64_t> two;
      std::memcpy(&two, column + e + k, sizeof two);
      j[k + kLow] = static_cast<Index>(two), j[k + 1 - kLow] = two >> kBits;
    }
  }

  // With one vector, the lanes are neighbouring entries of the row.
  template <class Cpu, bool kSpaced>
  void Dot(const Image<T, 1, kSpaced> x, T& result) const {
    result = 0;
    if (size < 8) {
      Prefetch(0);
      for (int64_t e = 0; e < size; ++e) result += value[e] * x[column[e]];
      return;
    }
    constexpr int L = 16 / sizeof(T);
    using V = Lanes<T, L>;
    V sums[8 / L] = {};
    const auto add_eight = [&](int64_t e, const auto& kept) {
      Prefetch(e);
      uint64_t j[8];
      EightColumns(e, j);
#pragma GCC unroll 4
      for (int k = 0; k < 8; k += L) {
        const V read = Collect<T>([&](int l) { return x[j[k + l]]; });
        sums[k / L] += kept(k, Load<L>(value + e + k) * read);
      }
    };
    int64_t e = 0;
    for (; e + 8 < size; e += 8) add_eight(e, [](int, V terms) { return terms; });
    // The last eight, less those already added. A loop over the rest would be mispredicted.
    using Int = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
    static constexpr Int kIsNew[] = {0, 0, 0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1};
    add_eight(size - 8, [&](int k, V terms) {
      return (V)((Lanes<Int, L>)terms & Load<L>(kIsNew + (size - e) + k));
    });
    V total = sums[0] + sums[1];
    if constexpr (L == 2) total += sums[2] + sums[3];
    result = total[0] + total[1];
    if constexpr (L == 4) result += total[2] + total[3];
  }

  template <class Cpu, int W, bool kSpaced, std::enable_if_t<(W > 1), int> = 0>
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

  T Squares() const {
    constexpr int L = 16 / sizeof(T);
    Lanes<T, L> sums[8 / L] = {};
    int64_t e = 0;
    for (; e + 8 <= size; e += 8) {
      Prefetch(e);
#pragma GCC unroll 4
      for (int k = 0; k < 8; k += L) sums[k / L] += Load<L>(value + e + k) * Load<L>(value + e + k);
    }
    T total = 0;
    for (; e < size; ++e) total += value[e] * value[e];
    for (int k = 0; k < 8; ++k) total += sums[k / L][k % L];
    return total;
  }

  // kIsCached says that the row has just been read.
  template <class Cpu, bool kIsCached = false, int W, bool kSpaced>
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
      if (!kIsCached) Prefetch(e);
      // Read before the first store, which the compiler must assume could change them.
      T a[8];
      uint64_t j[8];
      EightColumns(e, j);
#pragma GCC unroll 8
      for (int k = 0; k < 8; ++k) a[k] = value[e + k];
#pragma GCC unroll 8
      for (int k = 0; k < 8; ++k) add(x[j[k]], a[k]);
    }
    if (!kIsCached) Prefetch(e);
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

  // How many rows to check at once: enough to pay for the loops, and few enough to be prefetched.
  int64_t RowsPerCheck() const { return std::clamp<int64_t>(2048 * rows / (entries + 1), 8, 256); }

  // Calls visit(i) once for each first <= i < last. Rows that are `period` apart, as `FindPeriod`
  // gives it, are visited close together.
  template <class Visit>
  bool ForRows(int64_t first, int64_t last, int64_t period, const Visit& visit) const {
    constexpr int64_t kPeriodsPerBand = 16;
    const int64_t run = period < rows ? 8 : RowsPerCheck();
    for (int64_t band = first; band < last; band += kPeriodsPerBand * period) {
      const int64_t end = std::min(last, band + kPeriodsPerBand * period);
      for (int64_t offset = 0; offset < std::min(period, end - band); offset += run) {
        for (int64_t from = band + offset; from < end; from += period) {
          const int64_t to = std::min(end, from + std::min(run, period - offset));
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
