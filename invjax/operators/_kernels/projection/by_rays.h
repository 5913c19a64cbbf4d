// Joseph's projection and its transpose, ray by ray through one tile of the image.
//
// A ray steps through the image's rows or its columns, whichever it crosses more steeply. The
// image is tiled once each way, and a tile is copied so that its lines lie along memory.
#pragma once

#include "../transpose.h"
#include "scan.h"

namespace invjax {
INVJAX_BEGIN_INLINED

// In a cone, rows are preferred by this factor, so that rounding cannot decide for a ray on the
// diagonal. In a plane both choices give the same sum there. definition.py has the same number.
constexpr double kRowPreference = 1 + 0x1p-14;

// The rays of one view that cross a tile. Ray k crosses line i at start[k] + i * slope[k], and its
// distance from the source there is depth[k] + i * deepening[k] times that at the axis.
class Rays {
 public:
  explicit Rays(int64_t detectors)
      : memory(5 * detectors),
        start(memory.data),
        slope(start ? start + detectors : nullptr),
        depth(start ? slope + detectors : nullptr),
        deepening(start ? depth + detectors : nullptr),
        steps_here(start ? deepening + detectors : nullptr) {}

  Range Find(const Sizes& scan, const View view, const Tile& tile) {
    const Range range = tile.Shadow(tile.ShadowsIn(scan, view), 1, 0, scan.detectors);
    const bool turned = tile.turned;
    const double preference = scan.cone ? kRowPreference : 1;
    const auto by_rows = [&](double u) {
      return std::abs(view.Down(u)) * preference >= std::abs(view.Right(u));
    };
    // If the outer rays both run one way along the lines, so do all between them.
    const double a = view.Offset(range.begin), b = view.Offset(range.end - 1);
    const double agree = turned ? view.Down(a) * view.Down(b) : view.Right(a) * view.Right(b);
    if (by_rows(a) == turned && by_rows(b) == turned && agree > 0) return {0, 0};

    const double down = (scan.rows - 1) / 2.0, right = (scan.columns - 1) / 2.0;
    const double line = tile.first_line - (turned ? right : down);
    const double cell = tile.first_cell - (turned ? down : right);
    const double detector_line = turned ? view.cos : -view.sin;
    const double detector_cell = turned ? -view.sin : view.cos;
#pragma GCC ivdep
    for (int k = range.begin, end = range.end; k < end; ++k) {
      const double u = view.Offset(k), inverse = 1 / (turned ? view.Right(u) : view.Down(u));
      const double travel = line - u * detector_line;
      slope[k] = (turned ? view.Down(u) : view.Right(u)) * inverse;
      start[k] = u * detector_cell + travel * slope[k] - cell;
      steps_here[k] = by_rows(u) != turned;
      deepening[k] = view.curvature * inverse;
      depth[k] = 1 + travel * deepening[k];
    }
    return range;
  }

 private:
  Buffer<double> memory;

 public:
  double *const start, *const slope, *const depth, *const deepening;
  double* const steps_here;  // 0 for a ray that belongs to the other tiling
};

// The lines of a tile at which start + i * slope lies between `low` and the tile's last cell + 1.
inline Range Crossed(const Tile& tile, double start, double slope, double low) {
  const double end = start + (tile.lines - 1) * slope;
  if (std::min(start, end) > low && std::max(start, end) < tile.cells) return {0, tile.lines};
  if (std::max(start, end) <= low || std::min(start, end) >= tile.cells) return {0, 0};
  return Between((low - start) / slope, (tile.cells - start) / slope, tile.lines);
}

// A copy of a tile, with `pad` cells of zeros at both ends of each line. A cell has room for
// `room` numbers, of which `used` come from the image.
template <class T>
struct Copy {
  Copy(const Tiling& tiling, int pad, int64_t room, int64_t used)
      : pad(pad),
        stride((tiling.cells + 2 * pad) | 1),  // odd, so that lines use different cache sets
        room(room),
        used(used),
        size(tiling.lines * stride * room),
        memory(size) {}

  T* Line(int64_t i) const { return memory.data + (i * stride + pad) * room; }

  template <int kUsed>  // `used`, or 0 if that is not known when compiling
  void Read(const Scan<T>& scan, const Tile& tile) const {
    if (kUsed != 1 || scan.items > 1) {
      tile.ForPixels(scan, [&](int i, int j, const T* pixel) {
        std::memcpy(Line(i) + j * room, pixel, (kUsed ? kUsed : used) * sizeof(T));
      });
    } else if (tile.turned) {
      TransposeBlock(scan.Pixel(tile.first_cell, tile.first_line), scan.columns, Line(0), stride,
                     tile.cells, tile.lines);
    } else {
      for (int i = 0; i < tile.lines; ++i) {
        std::copy_n(scan.Pixel(tile.first_line + i, tile.first_cell), tile.cells, Line(i));
      }
    }
    for (int i = 0; i < tile.lines; ++i) std::fill_n(Line(i) + tile.cells * room, pad * room, T(0));
  }

  void AddTo(const Scan<T>& scan, const Tile& tile) const {
    tile.ForPixels(scan, [&](int i, int j, T* pixel) {
      for (int64_t z = 0; z < used; ++z) pixel[z] += Line(i)[j * room + z];
    });
  }

  const int pad, stride;
  const int64_t room, used, size;
  const Buffer<T> memory;
};

// Each of the three walkers below takes the rays of one view through one tile. Forward adds their
// sums to the data, and Back adds their data to the copy of the tile.

// One image. The lanes are neighbouring rays. Its transpose is in by_pixels.h.
template <class T, int W>
struct Bundles {
  static constexpr int kLines = kMostSteps, kCells = 2048 / sizeof(T), kUsed = 1;
  const Copy<T> copy;

  Bundles(const Scan<T>&, const Tiling& tiling, int64_t) : copy(tiling, W + 1, 1, 1) {}
  bool HasMemory() const { return copy.memory.data; }

  void Forward(const Scan<T>& scan, int64_t v, const Tile& tile, const Rays& rays, Range range) {
    const int steps = std::max(1, tile.lines - 1);
    const auto end_of = [&](int64_t k) { return rays.start[k] + steps * rays.slope[k]; };
    for (int64_t k = range.begin, n; k < range.end; k += n) {
      n = 1;
      if (!rays.steps_here[k]) continue;
      // Rays that fit in a window at the first line and at the last do so at all between.
      double low = rays.start[k], high = low, end_low = end_of(k), end_high = end_low;
      for (; n < W && k + n < range.end && rays.steps_here[k + n]; ++n) {
        const double start = rays.start[k + n], end = end_of(k + n);
        high = std::max(high, start);
        end_high = std::max(end_high, end);
        const double lower = std::min(low, start), end_lower = std::min(end_low, end);
        if (std::max(high - lower, end_high - end_lower) > Simd<T, W>::kSpan) break;
        low = lower;
        end_low = end_lower;
      }
      const double slope = (end_low - low) / steps;
      low -= Simd<T, W>::kMargin;  // so that no ray rounds to a place before the window
      const Range lines = Crossed(tile, low, slope, -W);
      if (lines.size() == 0) continue;
      // Lanes past n hold other rays, or nothing of use. Their sums are dropped.
      using V = Lanes<T, W>;
      const auto spread = Load<W>(rays.slope + k) - slope;
      const auto offset = Load<W>(rays.start + k) - low + double(lines.begin) * spread;
      const V sums = SumBundle<T, W>(copy.Line(lines.begin), copy.stride, tile.cells, lines.size(),
                                     low + lines.begin * slope, slope,
                                     __builtin_convertvector(offset, V),
                                     __builtin_convertvector(spread, V));
      for (int l = 0; l < n; ++l) *scan.Ray(v, k + l) += sums[l];
    }
  }
};

// Up to L images. They are the lanes, so they share all the arithmetic on positions.
template <class T, int W, int L>
struct Stack {
  static constexpr int kLines = 64, kCells = std::min<int>(512, 4096 / (L * sizeof(T))), kUsed = 0;
  const Copy<T> copy;

  Stack(const Scan<T>&, const Tiling& tiling, int64_t count) : copy(tiling, 2, L, count) {}
  bool HasMemory() const { return copy.memory.data; }

  template <class Visit>
  void ForRays(const Tile& tile, const Rays& rays, Range range, const Visit& visit) {
    for (int64_t k = range.begin; k < range.end; ++k) {
      if (!rays.steps_here[k]) continue;
      const Range lines = Crossed(tile, rays.start[k], rays.slope[k], -1);
      const Path<T, W> path(rays.start[k] + lines.begin * rays.slope[k], rays.slope[k],
                            lines.size(), -2, tile.cells, copy.stride, L);
      if (lines.size() > 0) visit(k, path, lines.size(), copy.Line(lines.begin));
    }
  }

  Lanes<T, L> Read(const T* ray) const {
    if (copy.used == L) return Load<L>(ray);
    Lanes<T, L> value;
    Gather<T, L>(value, ray, 1, copy.used);
    return value;
  }

  void Forward(const Scan<T>& scan, int64_t v, const Tile& tile, const Rays& rays, Range range) {
    ForRays(tile, rays, range, [&](int64_t k, const auto& path, int count, const T* lines) {
      T* ray = scan.Ray(v, k);
      const Lanes<T, L> sum = Read(ray) + SumAlong<L>(path, count, lines);
      copy.used == L ? Store(ray, sum) : Scatter<T, L>(sum, ray, 1, copy.used);
    });
  }

  void Back(const Scan<T>& scan, int64_t v, const Tile& tile, const Rays& rays, Range range) {
    ForRays(tile, rays, range, [&](int64_t k, const auto& path, int count, T* lines) {
      AddAlong<L>(path, count, lines, Read(scan.Ray(v, k)));
    });
  }
};

// One volume. The rays to one column of the detector lie in a vertical sheet. That sheet is
// interpolated from the volume first, and the rays are then a fan in it.
template <class T, int W>
struct Sheets {
  static constexpr int kLines = 32, kCells = 32, kUsed = 0;
  const Copy<T> copy;
  const int stride;
  const Buffer<T> sheet, column;

  Sheets(const Scan<T>& scan, const Tiling& tiling, int64_t)
      : copy(tiling, 2, RoundUp(scan.slices, W), scan.slices),
        stride(copy.room + kLinePad),
        sheet(tiling.lines * stride + kLinePad),
        column(scan.detector_rows + 2 * kLinePad) {}
  bool HasMemory() const { return copy.memory.data && sheet.data && column.data; }
  T* Line(int i) const { return sheet.data + kLinePad + i * stride; }

  // Detector row r crosses line i of the sheet at slice middle + (r - center_row) * spacing(i).
  struct Fan {
    double middle, center_row, spacing, widening, narrowest, widest;
    int lines;
    Range rows;  // those that meet the volume
  };

  template <class Visit>
  void ForSheets(const Scan<T>& scan, int64_t v, const Tile& tile, const Rays& rays, Range range,
                 const Visit& visit) {
    const View view = scan[v];
    for (int64_t k = range.begin; k < range.end; ++k) {
      if (!rays.steps_here[k]) continue;
      const Range lines = Crossed(tile, rays.start[k], rays.slope[k], -1);
      const int count = lines.size();
      if (count == 0) continue;
      const double widening = view.row_pitch * rays.deepening[k];
      const double first = view.row_pitch * rays.depth[k] + lines.begin * widening;
      const double last = first + (count - 1) * widening;
      const double half = (scan.slices + 1) / (2 * std::min(first, last));
      const Fan fan{(scan.slices - 1) / 2.0, view.center_row, first, widening,
                    std::min(first, last), std::max(first, last), count,
                    Between(view.center_row - half, view.center_row + half, scan.detector_rows)};
      const Path<T, W> path(rays.start[k] + lines.begin * rays.slope[k], rays.slope[k], count, -2,
                            tile.cells, copy.stride);
      visit(scan.Ray(v, k), fan, path, copy.Line(lines.begin));
    }
  }

  void Forward(const Scan<T>& scan, int64_t v, const Tile& tile, const Rays& rays, Range range) {
    const int64_t room = copy.room;
    ForSheets(scan, v, tile, rays, range, [&](T* ray, const Fan fan, const auto& path, T* lines) {
      for (int i = 0; i < fan.lines; ++i) {
        const T *left = lines + path.cell[i] * room, fraction = path.fraction[i];
        T* line = Line(i);
#pragma GCC unroll 4
        for (int64_t z = 0; z < room; z += W) {
          const auto value = Load<W>(left + z);
          Store(line + z, value + fraction * (Load<W>(left + room + z) - value));
        }
      }
      const int used = Simd<T, W>::Fitting(fan.widest);
      const auto offset = Count<T, W>() * T(fan.spacing), spread = Count<T, W>() * T(fan.widening);
      // The sums in the unused lanes are overwritten by the next bundle's.
      for (int64_t r = fan.rows.begin; r < fan.rows.end; r += used) {
        const double height = r - fan.center_row;
        Store(column.data + r, SumBundle<T, W>(Line(0), stride, scan.slices, fan.lines,
                                               fan.middle + height * fan.spacing,
                                               height * fan.widening, offset, spread));
      }
      for (int64_t r = fan.rows.begin; r < fan.rows.end; ++r) ray[r] += column.data[r];
    });
  }

  void Back(const Scan<T>& scan, int64_t v, const Tile& tile, const Rays& rays, Range range) {
    const int64_t room = copy.room;
    ForSheets(scan, v, tile, rays, range, [&](T* ray, const Fan fan, const auto& path, T* lines) {
      const int taps = TapsFor(1 / fan.narrowest);
      if (fan.narrowest > 0 && taps <= kMostTaps && fan.widest <= W) {
        T* values = column.data + kLinePad;
        std::copy_n(ray, scan.detector_rows, values);
        const Shadows shadows{fan.center_row, {-fan.middle, 0, 1}, {fan.spacing, fan.widening, 0}};
        const Detectors<T> line{values, int(scan.detector_rows), 0, taps, 1, nullptr};
        AddShadows<W, Weights::kSameReach, true>(Line(0), stride, fan.lines, scan.slices, shadows,
                                                 line);
      } else {  // The rows are much finer or much coarser than the slices.
        for (int64_t r = fan.rows.begin; r < fan.rows.end; ++r) {
          const double height = r - fan.center_row;
          const Path<T, W> rise(fan.middle + height * fan.spacing, height * fan.widening, fan.lines,
                                -2, scan.slices, stride);
          AddAlong<1>(rise, fan.lines, Line(0), ray[r]);
        }
      }
      // What lands beside the slices is never read from the copy.
      for (int i = 0; i < fan.lines; ++i) {
        T *left = lines + path.cell[i] * room, *line = Line(i);
        const T fraction = path.fraction[i];
#pragma GCC unroll 4
        for (int64_t z = 0; z < room; z += W) {
          const auto value = Load<W>(line + z), share = fraction * value;
          Store(line + z, Lanes<T, W>{});
          Store(left + z, Load<W>(left + z) + (value - share));
          Store(left + room + z, Load<W>(left + room + z) + share);
        }
      }
    });
  }
};

INVJAX_END_INLINED
}  // namespace invjax
