// One row of a CSR matrix against W interleaved vectors: the inner loops of both kernels.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>

namespace invjax {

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

// Calls body with the smallest lane count, as a constant, that holds `count` vectors.
template <class T, int W = 1, class Body>
bool WithLanes(int64_t count, const Body& body) {
  if constexpr (W < kMostLanes<T>) {
    if (count > W) return WithLanes<T, 2 * W>(count, body);
  }
  return body(std::integral_constant<int, W>{});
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

// Uninitialised memory on cache lines. `data` is null if there was none to be had.
template <class T, int W>
struct Scratch {
  explicit Scratch(int64_t size)
      : data(static_cast<Lanes<T, W>*>(
            ::operator new(size * W * sizeof(T), std::align_val_t(kCacheLine), std::nothrow))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { ::operator delete(data, std::align_val_t(kCacheLine)); }
  Lanes<T, W>* const data;
};

template <class T, class Index>
struct Row {
  const T* value;
  const Index* column;
  int64_t size;

  template <int W>
  void Dot(const Lanes<T, W>* x, Lanes<T, W>& result) const {
    int64_t e = 0;
    if constexpr (W == 1) {
      // With one vector, the lanes hold consecutive entries of the row.
      Lanes<T, 4> low = {}, high = {}, a, b;
      for (; e + 8 <= size; e += 8) {
        const Index* j = column + e;
        std::memcpy(&a, value + e, sizeof a);
        std::memcpy(&b, value + e + 4, sizeof b);
        low += a * Lanes<T, 4>{x[j[0]], x[j[1]], x[j[2]], x[j[3]]};
        high += b * Lanes<T, 4>{x[j[4]], x[j[5]], x[j[6]], x[j[7]]};
      }
      T rest = 0;
      for (; e < size; ++e) rest += value[e] * x[column[e]];
      low += high;
      result = rest + ((low[0] + low[2]) + (low[1] + low[3]));
    } else {
      // Four sums, so that one addition need not wait for the last.
      Lanes<T, W> s0 = {}, s1 = {}, s2 = {}, s3 = {};
      for (; e + 4 <= size; e += 4) {
        s0 += value[e] * x[column[e]];
        s1 += value[e + 1] * x[column[e + 1]];
        s2 += value[e + 2] * x[column[e + 2]];
        s3 += value[e + 3] * x[column[e + 3]];
      }
      for (; e < size; ++e) s0 += value[e] * x[column[e]];
      result = (s0 + s1) + (s2 + s3);
    }
  }

  template <int W>
  void AddTo(Lanes<T, W>* x, const Lanes<T, W>& times) const {
    const Lanes<T, W> factor = times;
    const T* const a = value;
    const Index* const j = column;
    const int64_t count = size;
#pragma GCC unroll 4
    for (int64_t e = 0; e < count; ++e) x[j[e]] += a[e] * factor;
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

  // Calls visit(i) for first <= i < last. Checking a few rows at a time finds them in the cache.
  template <class Visit>
  bool ForRows(int64_t first, int64_t last, const Visit& visit) const {
    constexpr int64_t kRowsPerCheck = 16;
    for (int64_t from = first; from < last; from += kRowsPerCheck) {
      const int64_t to = std::min(last, from + kRowsPerCheck);
      if (!Holds(from, to)) return false;
      for (int64_t i = from; i < to; ++i) visit(i);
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

}  // namespace invjax
