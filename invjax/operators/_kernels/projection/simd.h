// Vectors of W numbers, in the compiler's own portable types.
#pragma once

#include <limits>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "../rows.h"

namespace invjax {
INVJAX_BEGIN_INLINED

// 0, 1, ... W - 1.
template <class T, int W>
Lanes<T, W> Count() {
  static constexpr T kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return Load<W>(kNumbers);
}

// These give `bound` for a NaN.
template <class V>
V AtLeast(const V& value, const V& bound) {
  return value > bound ? value : bound;
}
template <class V>
V AtMost(const V& value, const V& bound) {
  return value < bound ? value : bound;
}
inline int64_t Clamped(double value, int64_t low, int64_t high) {
  return static_cast<int64_t>(AtMost<double>(AtLeast<double>(value, low), high));
}

// Results go by reference here, because how a vector is returned depends on the instruction set.
template <class V>
void Smaller(V& out, const V& a, const V& b) {
  out = AtMost(a, b);
}

// out[l] = values[index[l] % W].
template <class V, class Ints>
void Permute(V& out, const V& values, const Ints& index) {
#if defined(__clang__)
  out = __builtin_shufflevector(values, __builtin_convertvector(index, decltype(values < values)));
#else
  out = __builtin_shuffle(values, __builtin_convertvector(index, decltype(values < values)));
#endif
}

INVJAX_END_INLINED

// With AVX2, GCC does not find these instructions by itself.
#if defined(__x86_64__)
#define INVJAX_AVX2 __attribute__((target("avx2"))) inline void
INVJAX_AVX2 Smaller(Lanes<float, 8>& out, const Lanes<float, 8>& a, const Lanes<float, 8>& b) {
  out = _mm256_min_ps(a, b);
}
INVJAX_AVX2 Smaller(Lanes<double, 4>& out, const Lanes<double, 4>& a, const Lanes<double, 4>& b) {
  out = _mm256_min_pd(a, b);
}
INVJAX_AVX2 Permute(Lanes<double, 4>& out, const Lanes<double, 4>& values,
                    const Lanes<int32_t, 4>& index) {  // as pairs of floats
  const __m256i twice = _mm256_cvtepu32_epi64(_mm_add_epi32((__m128i)index, (__m128i)index));
  const __m256i pairs = _mm256_shuffle_epi32(twice, 0xA0) | _mm256_set1_epi64x(int64_t{1} << 32);
  out = (__m256d)_mm256_permutevar8x32_ps((__m256)values, pairs);
}
#undef INVJAX_AVX2
#endif

INVJAX_BEGIN_INLINED

// Operations on vectors of W numbers that C++ has no operator for.
template <class T, int W>
struct Simd {
  using V = Lanes<T, W>;
  using Ints = Lanes<int32_t, W>;
  using Int = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  using Bits = Lanes<Int, W>;

  // Without the addition, GCC 12 fills the lanes one by one.
  static V All(T value) { return value + V{}; }
  static V Abs(const V& value) { return (V)((Bits)value & std::numeric_limits<Int>::max()); }
  static V Min(const V& a, const V& b) {
    V least;
    Smaller(least, a, b);
    return least;
  }
  static Ints Truncate(const V& value) { return __builtin_convertvector(value, Ints); }
  static V Real(const Ints& value) { return __builtin_convertvector(value, V); }

  // A whole number at most 1 below `value`. Adding the large constant rounds the fraction away.
  static V Floor(const V& value) {
    constexpr T kLarge = sizeof(T) == 4 ? 0x1.8p23 : 0x1.8p52;
    return (value - T(0.5) + kLarge) - kLarge;
  }

  static Ints Clamp(const V& value, const V& low, const V& high) {
    return Truncate(AtMost(AtLeast(value, low), high));
  }

  // window[index % W], in each lane.
  static V Pick(const T* window, const Ints& index) {
    V picked;
    Permute(picked, Load<W>(window), index);
    return picked;
  }

  // How far apart the lanes' positions may be, with a margin for rounding at each end.
  static constexpr double kMargin = 1.0 / 128, kSpan = W - 1 - 2 * kMargin;
  // How many lanes fit in a window if their positions are `spacing` apart.
  static int Fitting(double spacing) { return Clamped(1 + kSpan / spacing, 1, W); }
};

INVJAX_END_INLINED
}  // namespace invjax
