// Seeded random scans, ordinary and absurd, through the projection kernel. `make sanitize` runs this
// under the address and undefined-behaviour sanitizers. Every vector width is tried on any CPU, and
// an ordinary scan must give the sums of a plain loop over rays.

#include <cstdio>
#include <numeric>
#include <random>
#include <vector>

#include "pool.h"
#include "projection/project.h"

using namespace invjax;

namespace {

// The loops for AVX-512, compiled to whatever instructions there are.
struct Wide : Baseline {
  static constexpr int kBytes = 64;
};

// Calls visit(pixel, datum, weight) for each entry of the matrix of item 0.
template <class T, class Visit>
void ForEntries(const Scan<T>& s, bool interpolates, const Visit& visit) {
  const auto hat = [](double at, int64_t size, const auto& each) {
    for (const double i : {std::floor(at), std::floor(at) + 1}) {
      if (i >= 0 && i < size) each(static_cast<int64_t>(i), 1 - std::abs(at - i));
    }
  };
  const double mid[] = {(s.rows - 1) / 2.0, (s.columns - 1) / 2.0, (s.slices - 1) / 2.0};
  for (int64_t v = 0; v < s.views; ++v) {
    const View view = s[v];
    for (int64_t p = 0; interpolates && p < s.rows * s.columns * s.slices; ++p) {
      const int64_t z = p % s.slices, j = p / s.slices % s.columns, i = p / s.slices / s.columns;
      const double x = j - mid[1], y = mid[0] - i;
      const double depth = 1 + view.curvature * (y * view.cos - x * view.sin);
      const double row = s.cone ? view.center_row + (z - mid[2]) / (view.row_pitch * depth) : 0;
      const double column = view.center + (x * view.cos + y * view.sin) / (view.pitch * depth);
      hat(column, s.detectors, [&](int64_t k, double a) {
        hat(row, s.detector_rows, [&](int64_t r, double b) {
          visit(s.Pixel(i, j) + z, s.Ray(v, k) + r, a * b / (depth * depth));
        });
      });
    }
    for (int64_t k = 0; !interpolates && k < s.detectors; ++k) {
      const double u = view.Offset(k), direction[] = {view.Down(u), view.Right(u)};
      const double point[] = {mid[0] - u * view.sin, mid[1] + u * view.cos};
      const int axis = std::abs(direction[0]) * (s.cone ? kRowPreference : 1) < std::abs(direction[1]);
      for (int64_t line = 0; line < (axis ? s.columns : s.rows); ++line) {
        const double t = (line - point[axis]) / direction[axis];
        hat(point[!axis] + t * direction[!axis], axis ? s.rows : s.columns, [&](int64_t c, double a) {
          for (int64_t r = 0; r < s.detector_rows; ++r) {
            const double below = (r - view.center_row) * view.row_pitch * (1 + view.curvature * t);
            hat(s.cone ? mid[2] + below : 0, s.slices, [&](int64_t z, double b) {
              visit((axis ? s.Pixel(c, line) : s.Pixel(line, c)) + z, s.Ray(v, k) + r, a * b);
            });
          }
        });
      }
    }
  }
}

template <class Cpu, class T>
bool Trial(int seed) {
  std::mt19937 random(seed);
  const auto below = [&](int64_t limit) { return static_cast<int64_t>(random() % limit); };
  const auto between = [&](double a, double b) { return a + (b - a) * (random() / 0x1p32); };
  const bool cone = seed % 3 == 0, absurd = seed % 2, large = seed % 10 < 2;
  const int64_t side = cone ? (large ? 70 : 12) : (large ? 600 : 40), height = cone ? 40 : 1;
  const Sizes sizes{1 + below(6),    1 + below(side),   1 + below(height),
                    1 + below(side), 1 + below(side),   1 + below(height),
                    below(2) ? 1 : 1 + below(cone ? 2 : 19), cone};

  std::vector<T> table(sizes.views * View::kFields);
  const double radius = std::hypot(sizes.rows, sizes.columns) / 2, digits = absurd ? 11 : 1;
  const double pitch = std::pow(10, between(-digits, digits));
  for (T* row = table.data(); row < table.data() + table.size(); row += View::kFields) {
    const double angle = below(2) ? below(8) * M_PI / 4 : between(0, 7);
    row[0] = std::cos(angle);
    row[1] = std::sin(angle);
    row[2] = between(-2, sizes.detectors + 1);
    row[3] = pitch;
    row[4] = below(3) ? between(0, 1) / (radius + 1) : below(2) / (radius + 1);
    row[5] = between(-2, sizes.detector_rows + 1);
    row[6] = std::pow(10, between(-digits, digits));
  }
  const T wild[] = {T(NAN), T(INFINITY), T(-INFINITY), 0, -1, T(1e-30), T(1e30), T(9e11), T(-9e11)};
  if (absurd && below(2)) table[below(table.size())] = wild[below(9)];

  bool ok = true;
  for (const Direction direction : {Direction::kForward, Direction::kTransposed, Direction::kInterpolate}) {
    std::vector<T> image(sizes.rows * sizes.columns * sizes.items * sizes.slices);
    std::vector<T> data(sizes.views * sizes.detectors * sizes.items * sizes.detector_rows);
    for (auto* array : {&image, &data}) {
      for (T& value : *array) value = between(0, 1);
    }
    const Scan<T> scan{sizes, table.data(), image.data(), data.data()};
    Pool pool;
    ok &= Project<Cpu>(pool, scan, direction);
    const bool forward = direction == Direction::kForward;
    const std::vector<T>& out = forward ? data : image;
    if (!scan.IsSound()) ok &= std::isnan(out.front()) && std::isnan(out.back());
    if (absurd) continue;

    std::vector<double> expected(out.size());
    ForEntries(scan, direction == Direction::kInterpolate, [&](T* pixel, T* datum, double weight) {
      for (int64_t i = 0; i < sizes.items; ++i, pixel += sizes.slices, datum += sizes.detector_rows) {
        expected[(forward ? datum : pixel) - out.data()] += weight * (forward ? *pixel : *datum);
      }
    });
    const double largest = 1 + *std::max_element(expected.begin(), expected.end());
    for (size_t i = 0; i < out.size(); ++i) {
      ok &= std::abs(out[i] - expected[i]) <= (sizeof(T) == 4 ? 1e-3 : 1e-10) * largest;
    }
  }
  return ok;
}

template <class T>
bool Transposes(int seed) {
  std::mt19937 random(seed);
  const int64_t side = seed % 20 ? 40 : 600;
  const int64_t count = random() % 4, rows = 1 + random() % side, columns = 1 + random() % side;
  std::vector<T> from(count * rows * columns), to(from.size());
  std::iota(from.begin(), from.end(), T(1));
  Pool pool;
  Transpose(pool, from.data(), to.data(), count, rows, columns);
  bool ok = true;
  for (int64_t at = 0; at < count * rows * columns; ++at) {
    const int64_t first = at - at % (rows * columns), i = at / columns % rows, j = at % columns;
    ok &= to[first + j * rows + i] == from[at];
  }
  return ok;
}

}  // namespace

int main() {
  constexpr int kSeeds = 240;
  int failed = 0;
  for (int seed = 0; seed < kSeeds; ++seed) {
    const auto both = [&](auto cpu) {
      return Trial<decltype(cpu), float>(seed) && Trial<decltype(cpu), double>(seed);
    };
#if defined(__x86_64__)
    const bool wide = both(Wide{}) && (!__builtin_cpu_supports("avx2") || both(Avx2{}));
#else
    const bool wide = both(Wide{});
#endif
    if (!wide || !both(Baseline{}) || !Transposes<float>(seed) || !Transposes<double>(seed)) {
      std::printf("seed %d gave a wrong answer\n", seed);
      ++failed;
    }
  }
  std::printf("%d of %d scans passed\n", kSeeds - failed, kSeeds);
  return failed > 0;
}
