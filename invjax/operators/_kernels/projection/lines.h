// The inner loops of the projection: linear interpolation in lines of pixels, and its transpose.
//
// A gather instruction is slow on most CPUs, so none is used. Either the lanes of a vector are
// slices, which share every index, or they are neighbouring rays or pixels. Those read within one
// window of W values, which takes one load and one permutation.
//
// Every index is clamped before it is used, and every line has zeros on both sides for a clamped
// index to land in. So no geometry, however wrong, leads outside an array.
#pragma once

#include <cmath>
#include <utility>

#include "simd.h"

namespace invjax {
INVJAX_BEGIN_INLINED

constexpr int kMostSteps = 128;  // lines that one call may cross
constexpr int kMostTaps = 6;     // detectors that a pixel may read in AddShadows
constexpr int kLinePad = 32;     // zeros on each side of a line: a window and its taps fit in them

// Where a straight ray crosses each of `count` lines: between `cell` and the cell after it.
template <class T, int W>
struct Path {
  alignas(kCacheLine) int32_t cell[kMostSteps];
  alignas(kCacheLine) T fraction[kMostSteps];

  // Line i is crossed at start + i * slope, which is clamped to [low, high]. Cells are counted
  // from line 0, with `stride` cells to a line, and multiplied by `scale`.
  Path(double start, double slope, int count, int low, int high, int stride, int scale = 1) {
    using S = Simd<T, W>;
    // The whole part is kept apart, so that float32 spends its digits on the fraction.
    const double whole = std::floor(start);
    const auto lowest = S::All(low), highest = S::All(high);
    auto steps = Count<T, W>();
    auto lines = Count<int32_t, W>() * stride;
    for (int i = 0; i < count; i += W, steps += T(W), lines += W * stride) {
      const auto position = T(start - whole) + T(slope) * steps, below = S::Floor(position);
      // A weight that rounded below 0 would give a non-negative image a negative projection.
      Store(fraction + i, AtLeast(position - below, Lanes<T, W>{}));
      Store(cell + i, (S::Clamp(below + T(whole), lowest, highest) + lines) * scale);
    }
  }
};

// The sum along one ray through lines whose cells each hold L slices.
template <int L, class T, int W>
Lanes<T, L> SumAlong(const Path<T, W>& path, int count, const T* lines) {
  const auto sample = [&](int i) {
    const auto left = Load<L>(lines + path.cell[i]), right = Load<L>(lines + path.cell[i] + L);
    return left + path.fraction[i] * (right - left);
  };
  Lanes<T, L> sum = {};
  int i = 0;
  // Adding in pairs keeps one addition from waiting for the last.
  for (; i + 4 <= count; i += 4) sum += (sample(i) + sample(i + 1)) + (sample(i + 2) + sample(i + 3));
  for (; i < count; ++i) sum += sample(i);
  return sum;
}

// The transpose of SumAlong.
template <int L, class T, int W>
void AddAlong(const Path<T, W>& path, int count, T* lines, const Lanes<T, L> value) {
#pragma GCC unroll 4
  for (int i = 0; i < count; ++i) {
    T* left = lines + path.cell[i];
    const auto share = path.fraction[i] * value;
    Store(left, Load<L>(left) + (value - share));
    Store(left + L, Load<L>(left + L) + share);
  }
}

// The sums along W neighbouring rays through `count` lines of `size` cells. Ray l crosses line i
// at start + i * slope + offset[l] + i * spread[l]. The last two terms must stay within
// [0, W - 1) however they round, or a weight could be negative.
template <class T, int W>
Lanes<T, W> SumBundle(const T* lines, int stride, int size, int count, double start, double slope,
                      Lanes<T, W> offset, const Lanes<T, W> spread) {
  using S = Simd<T, W>;
  const Path<T, W> path(start, slope, count, -W - 1, size, stride);
  Lanes<T, W> sum = {};
#pragma GCC unroll 4
  for (int i = 0; i < count; ++i, offset += spread) {
    const auto position = path.fraction[i] + offset;
    const auto index = S::Truncate(position);
    const T* window = lines + path.cell[i];
    const auto left = S::Pick(window, index), right = S::Pick(window + 1, index);
    sum += left + (position - S::Real(index)) * (right - left);
  }
  return sum;
}

// A function of a pixel's row i and column j that is linear in both.
struct Plane {
  double first, per_row, per_column;
  double operator()(double i, double j) const { return first + i * per_row + j * per_column; }
  double Least(int rows, int columns) const {
    return first + std::min(0.0, (rows - 1) * per_row) + std::min(0.0, (columns - 1) * per_column);
  }
};

// Pixel (i, j) falls on the detector at the index center + across(i, j) / depth(i, j).
struct Shadows {
  double center;
  Plane across, depth;
};

// How a detector at distance d from a pixel's shadow is weighted.
enum class Weights {
  kInterpolate,  // max(0, 1 - d) / depth^2, as filtered back-projection needs
  kSameReach,    // max(0, reach - d * depth) / reach, the transpose of SumBundle
  kOwnReach,     // max(0, reaches[k] - d * depth), for values already divided by their reach
};

// What the pixels read. Row i of the pixels reads the line at values + i * stride.
template <class T>
struct Detectors {
  const T* values;
  int size, stride;
  int taps;  // enough to cover twice the reach over the depth
  T reach;
  const T* reaches;
};

// Adds to each pixel the weighted detectors around its shadow. Rows need W spare cells at the end.
// Without kDiverges the depth is taken as 1. kTaps is line.taps if that is 2, and otherwise 0.
template <int W, Weights kWeights, bool kDiverges, int kTaps, class T>
void AddShadowsWith(T* pixels, int stride, int rows, int columns, const Shadows& shadows,
                    const Detectors<T> line) {
  using S = Simd<T, W>;
  using V = Lanes<T, W>;
  const Plane across = shadows.across, depth = shadows.depth;
  const auto speed = [&](int i) {  // of the shadow along row i, times the depth squared
    return std::abs(across.per_column * depth(i, 0) - across(i, 0) * depth.per_column);
  };
  const double nearest = depth.Least(rows, columns);
  const int used = S::Fitting(std::max(speed(0), speed(rows - 1)) / (nearest * nearest));
  const int taps = kTaps ? kTaps : line.taps;
  const V same_reach = S::All(line.reach), lowest = S::All(-W - taps), highest = S::All(line.size);
  const T lead = T(0.5) * taps - 1;  // the first tap is at floor(shadow - lead)
  alignas(kCacheLine) int32_t cell[kMostSteps];
  alignas(kCacheLine) T shift[kMostSteps], row_across[kMostSteps], row_depth[kMostSteps];

  for (int j = 0; j < columns; j += used) {
    // Shadows are measured from that of pixel (0, j), so that float32 keeps its digits.
    const double origin = kDiverges ? across(0, j) / depth(0, j) : across(0, j);
    const double start = shadows.center + origin - lead, whole = std::floor(start);
    const T per_row = across.per_row - origin * depth.per_row;
    const T per_column = across.per_column - origin * depth.per_column;
    const T last = std::min(used, columns - j) - 1;
    const V lanes = AtMost(Count<T, W>(), S::All(last));
    const V lane_across = lanes * per_column, lane_depth = lanes * T(depth.per_column);
    // Lanes past the last repeat it, and are multiplied by 0.
    V factor = AtLeast(1 + lanes - Count<T, W>(), V{});
    if (kWeights == Weights::kSameReach) factor /= line.reach;

    V steps = Count<T, W>();
    auto lines = Count<int32_t, W>() * line.stride;
    for (int i = 0; i < rows; i += W, steps += T(W), lines += W * line.stride) {
      V near = steps * per_row, far = near + last * per_column;
      if (kDiverges) {
        const V depths = T(depth(0, j)) + steps * T(depth.per_row);
        Store(row_across + i, near);
        Store(row_depth + i, depths);
        near /= depths;
        far /= depths + last * T(depth.per_column);
      }
      const V below = S::Floor(AtMost(near, far) + T(start - whole));
      Store(shift + i, T(start - whole) + (kDiverges ? -below : near - below));
      Store(cell + i, S::Clamp(below + T(whole), lowest, highest) + lines);
    }

    T* out = pixels + j;
#pragma GCC unroll 2
    for (int i = 0; i < rows; ++i, out += stride) {
      V depths = S::All(1), inverse = depths, position = shift[i] + lane_across;
      if (kDiverges) {
        depths = row_depth[i] + lane_depth;
        inverse /= depths;
        position = shift[i] + (row_across[i] + lane_across) * inverse;
      }
      const auto index = S::Truncate(position);
      const V fraction = position - S::Real(index);
      const auto value = [&](int t) { return S::Pick(line.values + cell[i] + t, index); };
      const auto term = [&](int t, const V& distance) {
        V reach = same_reach;
        if (kWeights == Weights::kOwnReach) reach = S::Pick(line.reaches + cell[i] + t, index);
        return value(t) * (reach - S::Min(distance, reach));
      };
      V sum;
      if constexpr (kWeights == Weights::kInterpolate) {
        sum = (value(0) + fraction * (value(1) - value(0))) * (inverse * inverse);
      } else if constexpr (kTaps == 2) {
        sum = term(0, fraction * depths) + term(1, depths - fraction * depths);
      } else {
        V distance = (fraction + lead) * depths;
        sum = term(0, distance);
#pragma GCC unroll 5
        for (int t = 1; t < kMostTaps; ++t) {
          if (t >= 3 && t >= taps) break;
          distance -= depths;
          sum += term(t, S::Abs(distance));
        }
      }
      Store(out, Load<W>(out) + factor * sum);
    }
  }
}

template <int W, Weights kWeights, bool kDiverges, class T>
void AddShadows(T* pixels, int stride, int rows, int columns, const Shadows& shadows,
                const Detectors<T>& line) {
  if constexpr (kWeights != Weights::kInterpolate) {
    if (line.taps > 2) {
      return AddShadowsWith<W, kWeights, kDiverges, 0>(pixels, stride, rows, columns, shadows, line);
    }
  }
  AddShadowsWith<W, kWeights, kDiverges, 2>(pixels, stride, rows, columns, shadows, line);
}

// The taps that cover `reach` detectors on each side. Above kMostTaps, AddShadows cannot be used.
inline int TapsFor(double reach) { return Clamped(std::ceil(2 * reach), 2, kMostTaps + 1); }

INVJAX_END_INLINED
}  // namespace invjax
