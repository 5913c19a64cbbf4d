// Back-projection pixel by pixel, for one tile of the image and all views.
#pragma once

#include "scan.h"

namespace invjax {
INVJAX_BEGIN_INLINED

constexpr int kTileSide = 64;        // of an image: the tile stays in the first-level cache
constexpr int kVolumeTileSide = 16;  // of a volume, in which each pixel is a column of slices

// A ray of Joseph's gives weight to pixels whose shadows are within this many detectors of its
// own, divided by their depth.
inline double Reach(const View& view, double detector) {
  const double u = view.Offset(detector);
  const double norm = view.cos * view.cos + view.sin * view.sin;
  return std::max(std::abs(view.Down(u)), std::abs(view.Right(u))) * (1 / (norm * view.pitch));
}

// The reach is convex along the detector, so it is greatest at an end.
inline int TapsFor(const View& view, Range detectors, double nearest) {
  return TapsFor(std::max(Reach(view, detectors.begin), Reach(view, detectors.end - 1)) / nearest);
}

// Whether the transpose is cheaper by pixels than by rays. It is not if each pixel has many
// detectors to read, or if most have none.
template <class T>
bool SuitsPixels(const Scan<T>& scan) {
  for (int64_t v = 0; v < scan.views; ++v) {
    const View view = scan[v];
    const double nearest = 1 - view.curvature * scan.Radius();
    if (view.pitch > 3 || TapsFor(view, {0, scan.detectors}, nearest) > kMostTaps) return false;
  }
  return true;
}

// One image: the transpose of Joseph's projection, or else interpolation at each pixel's shadow.
template <int W, bool kInterpolates, class T>
bool BackToImage(const Scan<T>& scan, const Tile& tile) {
  constexpr int kStride = kTileSide + W;
  const int64_t length = scan.detectors + 2 * kLinePad;
  const Buffer<T> memory(kTileSide * kStride + 2 * length);
  if (!memory.data) return false;
  T *pixels = memory.data, *values = pixels + kTileSide * kStride + kLinePad;
  T* reaches = values + length;

  for (int64_t v = 0; v < scan.views; ++v) {
    const View view = scan[v];
    Shadows shadows = tile.ShadowsIn(scan, view);
    const Range range = tile.Shadow(shadows, 0, kMostTaps / 2, scan.detectors);
    const int size = range.size(), first = range.begin;
    if (size == 0) continue;
    shadows.center -= first;
    const T* ray = scan.Ray(v, first);
    if (scan.items == 1) {
      std::copy_n(ray, size, values);
    } else {
      for (int k = 0; k < size; ++k) values[k] = ray[k * scan.items];
    }
    std::fill_n(values + size, kLinePad, T(0));

    Detectors<T> line{values, size, 0, 2, T(Reach(view, 0)), reaches};
    const auto add = [&](auto weights, auto diverges) {
      AddShadows<W, decltype(weights)::value, decltype(diverges)::value>(
          pixels, kStride, tile.lines, tile.cells, shadows, line);
    };
    if constexpr (kInterpolates) {
      const std::integral_constant<Weights, Weights::kInterpolate> weights;
      view.curvature == 0 ? add(weights, std::false_type{}) : add(weights, std::true_type{});
    } else {
      const double nearest = shadows.depth.Least(tile.lines, tile.cells);
      line.taps = std::min(kMostTaps, TapsFor(view, range, nearest));
      if (view.curvature == 0) {
        add(std::integral_constant<Weights, Weights::kSameReach>{}, std::false_type{});
      } else {
        for (int k = 0; k < size; ++k) reaches[k] = Reach(view, first + k);
        for (int k = 0; k < size; ++k) values[k] /= reaches[k];
        add(std::integral_constant<Weights, Weights::kOwnReach>{}, std::true_type{});
      }
    }
  }
  tile.ForPixels(scan, [&](int i, int j, T* pixel) { *pixel = pixels[i * kStride + j]; });
  return true;
}

// One volume, by interpolation at each voxel's shadow: first between the detector's columns, for
// a whole column of voxels, and then between its rows.
template <int W, class T>
bool InterpolateToVolume(const Scan<T>& scan, const Tile& tile) {
  const int height = scan.detector_rows, stride = RoundUp(height, W) + kLinePad;
  const int room = RoundUp(scan.slices, W) + W;
  const Buffer<T> voxels(int64_t{tile.lines} * tile.cells * room);
  const Buffer<T> sheet(tile.cells * stride + kLinePad), nothing(height);
  if (!voxels.data || !sheet.data || !nothing.data) return false;
  const auto column_of = [&](int64_t i, int64_t j) { return voxels.data + (i * tile.cells + j) * room; };

  for (int64_t v = 0; v < scan.views; ++v) {
    const View view = scan[v];
    const Shadows shadows = tile.ShadowsIn(scan, view);
    const auto detector = [&](int64_t k) {
      return k >= 0 && k < scan.detectors ? scan.Ray(v, k) : nothing.data;
    };
    for (int i = 0; i < tile.lines; ++i) {
      for (int j = 0; j < tile.cells; ++j) {
        const double index = shadows.center + shadows.across(i, j) / shadows.depth(i, j);
        const int64_t k = Clamped(std::floor(index), -2, scan.detectors);
        const T *left = detector(k), *right = detector(k + 1), fraction = index - std::floor(index);
        T* line = sheet.data + kLinePad + j * stride;
#pragma GCC ivdep
        for (int r = 0; r < height; ++r) line[r] = left[r] + fraction * (right[r] - left[r]);
      }
      const Shadows upright{view.center_row,
                            {-(scan.slices - 1) / 2.0 / view.row_pitch, 0, 1 / view.row_pitch},
                            {shadows.depth(i, 0), shadows.depth.per_column, 0}};
      const Detectors<T> line{sheet.data + kLinePad, height, stride, 2, 1, nullptr};
      AddShadows<W, Weights::kInterpolate, true>(column_of(i, 0), room, tile.cells, scan.slices,
                                                 upright, line);
    }
  }
  tile.ForPixels(scan, [&](int i, int j, T* to) { std::copy_n(column_of(i, j), scan.slices, to); });
  return true;
}

INVJAX_END_INLINED
}  // namespace invjax
