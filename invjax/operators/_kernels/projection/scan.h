// A scan's geometry and arrays, and the tiles into which the image is cut to stay in the cache.
// Lengths are in pixels. definition.py describes the geometry.
#pragma once

#include "lines.h"

namespace invjax {
INVJAX_BEGIN_INLINED

// One row of the table of views.
struct View {
  double cos, sin, center, pitch, curvature, center_row, row_pitch;
  static constexpr int kFields = 7;

  double Offset(double detector) const { return (detector - center) * pitch; }
  // The direction of the ray that passes the axis at offset u, along the image's rows and columns.
  double Down(double u) const { return -cos - (curvature * u) * sin; }
  double Right(double u) const { return -sin + (curvature * u) * cos; }
};

// The image has the shape (rows, columns, items, slices), and the data (views, detectors, items,
// detector_rows). In two dimensions there is one slice and one detector row.
struct Sizes {
  int64_t views, detectors, detector_rows, rows, columns, slices, items;
  bool cone;
};

template <class T>
struct Scan : Sizes {
  const T* table;
  T *image, *data;  // one of the two is only read

  View operator[](int64_t v) const {
    const T* p = table + v * View::kFields;
    return {p[0], p[1], p[2], p[3], p[4], p[5], p[6]};
  }
  T* Pixel(int64_t row, int64_t column) const {
    return image + (row * columns + column) * items * slices;
  }
  T* Ray(int64_t v, int64_t k) const { return data + (v * detectors + k) * items * detector_rows; }
  double Radius() const { return std::hypot(rows, columns) / 2; }

  // The same scan, with its arrays starting at another item.
  Scan From(int64_t item) const {
    Scan scan = *this;
    scan.image += item * slices;
    scan.data += item * detector_rows;
    return scan;
  }

  // Whether every view is finite and of a size that cannot overflow, with its source outside.
  bool IsSound() const {
    constexpr double kLargest = 1e12;
    const auto length = [&](double value) { return value >= 1 / kLargest && value <= kLargest; };
    bool sound = true;
    for (int64_t v = 0; v < views; ++v) {
      const View view = (*this)[v];
      sound &= std::abs(view.cos * view.cos + view.sin * view.sin - 1) < 1e-3 &&
               std::abs(view.center) <= kLargest && std::abs(view.center_row) <= kLargest &&
               length(view.pitch) && length(view.row_pitch) && view.curvature >= 0 &&
               view.curvature * (Radius() + 0.75) < 1;
    }
    return sound;
  }
};

// Zeroed, aligned memory. `data` is null if there was none.
template <class T>
struct Buffer {
  explicit Buffer(int64_t size)
      : data(static_cast<T*>(
            ::operator new(size * sizeof(T), std::align_val_t(kCacheLine), std::nothrow))) {
    if (data) std::fill_n(data, size, T(0));
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { ::operator delete(data, std::align_val_t(kCacheLine)); }
  T* const data;
};

inline int64_t Parts(int64_t size, int64_t each) { return (size + each - 1) / each; }
inline int64_t RoundUp(int64_t size, int64_t each) { return Parts(size, each) * each; }

struct Range {
  int64_t begin, end;
  int64_t size() const { return end - begin; }
};

// The whole numbers strictly between two values, in either order, that lie in [0, size).
inline Range Between(double a, double b, int64_t size) {
  const int64_t begin = Clamped(std::floor(std::min(a, b)) + 1, 0, size);
  return {begin, Clamped(std::ceil(std::max(a, b)), begin, size)};
}

// A rectangle of the image, as lines of cells. The lines are its rows, or if `turned` its columns.
struct Tile {
  bool turned;
  int64_t first_line, first_cell;
  int lines, cells;

  // Calls visit(line, cell, pixel), in the order in which the image lies in memory.
  template <class T, class Visit>
  void ForPixels(const Scan<T>& scan, const Visit& visit) const {
    if (turned) {
      for (int j = 0; j < cells; ++j) {
        for (int i = 0; i < lines; ++i) visit(i, j, scan.Pixel(first_cell + j, first_line + i));
      }
    } else {
      for (int i = 0; i < lines; ++i) {
        for (int j = 0; j < cells; ++j) visit(i, j, scan.Pixel(first_line + i, first_cell + j));
      }
    }
  }

  // Where its pixels fall on the detector, with lines as rows and cells as columns.
  Shadows ShadowsIn(const Sizes& scan, const View& view) const {
    const double down = (turned ? first_cell : first_line) - (scan.rows - 1) / 2.0;
    const double right = (turned ? first_line : first_cell) - (scan.columns - 1) / 2.0;
    const auto plane = [&](double at_axis, double per_down, double per_right) {
      return Plane{at_axis + down * per_down + right * per_right, turned ? per_right : per_down,
                   turned ? per_down : per_right};
    };
    // In float32, cos^2 + sin^2 misses 1 by enough to move a distant pixel's shadow off its rays.
    const double norm = 1 / (view.cos * view.cos + view.sin * view.sin);
    const double across = norm / view.pitch, along = norm * view.curvature;
    return {view.center, plane(0, -view.sin * across, view.cos * across),
            plane(1, -view.cos * along, -view.sin * along)};
  }

  // The detectors within `margin` of its shadow, when its lines are `extra` longer at each end.
  Range Shadow(const Shadows& shadows, int extra, double margin, int64_t detectors) const {
    double low = INFINITY, high = -INFINITY;
    for (const int i : {0, lines - 1}) {
      for (const int j : {-extra, cells - 1 + extra}) {
        const double index = shadows.center + shadows.across(i, j) / shadows.depth(i, j);
        low = std::min(low, index);
        high = std::max(high, index);
      }
    }
    return Between(low - margin, high + margin, detectors);
  }
};

// The image cut into tiles of at most `lines` by `cells`.
struct Tiling {
  bool turned;
  int64_t all_lines, all_cells, lines, cells;

  Tiling(const Sizes& scan, bool turned, int lines, int cells)
      : turned(turned),
        all_lines(turned ? scan.columns : scan.rows),
        all_cells(turned ? scan.rows : scan.columns),
        lines(Parts(all_lines, Parts(all_lines, lines))),
        cells(std::min<int64_t>(all_cells, cells)) {}

  int64_t size() const { return Parts(all_lines, lines) * Parts(all_cells, cells); }
  Tile operator[](int64_t t) const {
    const int64_t across = Parts(all_cells, cells), line = t / across * lines;
    const int64_t cell = t % across * cells;
    return {turned, line, cell, static_cast<int>(std::min(lines, all_lines - line)),
            static_cast<int>(std::min(cells, all_cells - cell))};
  }
};

INVJAX_END_INLINED
}  // namespace invjax
