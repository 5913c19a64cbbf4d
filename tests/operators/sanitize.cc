// Seeded random matrices, sound and damaged, through their kernels. `make sanitize` runs this under
// the address and undefined-behaviour sanitizers. Arrays have no slack, so any stray access shows.

#include <cmath>
#include <cstdio>
#include <numeric>
#include <random>
#include <vector>

#include "pool.h"
#include "product.h"
#include "sweep.h"

using namespace invjax;

namespace {

template <class T, class Index>
bool Trial(int seed) {
  std::mt19937 random(seed);
  const auto below = [&](int64_t limit) { return static_cast<int64_t>(random() % limit); };
  const bool large = seed % 10 == 0;  // enough entries for threads
  const bool scan = seed % 30 == 0;   // large enough to be visited by views
  const int64_t m = scan ? 16000 + below(99) : 1 + below(large ? 4000 : 30);
  const int64_t beyond_cache = sizeof(Index) > 2 ? 70000 : 40000;
  const int64_t n = scan ? beyond_cache : seed % 3 == 1 ? 64 * (1 + below(20)) : 1 + below(1500);
  const int64_t count = seed % 30 == 10 ? 2 : (scan ? 8 : 1) + below(20), view = 100 + below(99);

  std::vector<int32_t> indptr(m + 1), order(m);
  for (int64_t i = 0; i < m; ++i) {
    indptr[i + 1] = indptr[i] + (scan ? 20 + i % view + below(3) : below(large ? 150 : 20));
  }
  if (scan && FindPeriod(indptr.data(), m) != view) return false;
  const int64_t entries = indptr[m];
  std::vector<Index> indices(entries);
  for (Index& index : indices) index = below(n);
  std::iota(order.begin(), order.end(), 0);
  if (below(2)) std::shuffle(order.begin(), order.end(), random);

  const int64_t damage = entries == 0 ? 0 : below(6);
  if (damage == 1) indices[below(entries)] = below(2) ? n : static_cast<Index>(-1);
  if (damage == 2) indptr[below(m + 1)] = below(2) ? -1 : entries + 1 + below(1 << 30);
  if (damage == 3) order[below(m)] = below(2) ? -1 : m;

  std::vector<T> values(entries, 0.5), x(count * n, 1), y(count * m, 1), gain(m, 0.01);
  std::vector<T> lower(n, -1), upper(n, 1), x_out(x.size()), y_out(y.size());
  std::vector<uint8_t> mask(entries, 1), unclipped(entries);
  const Csr<T, Index> A{values.data(), indices.data(), indptr.data(), m, n, entries};
  const bool sound = damage != 1 && damage != 2, bounded = below(2);

  Pool pool;
  if (Product(pool, A, false, x.data(), y_out.data(), count) != sound) return false;
  if (Product(pool, A, true, y.data(), x_out.data(), count) != sound) return false;
  for (const auto* sums : {&x_out, &y_out}) {
    if (sound && std::accumulate(sums->begin(), sums->end(), 0.0) != 0.5 * entries * count) return false;
  }
  std::vector<T> squares(m);
  if (RowSquares(pool, A, squares.data()) != sound) return false;
  if (sound && std::accumulate(squares.begin(), squares.end(), 0.0) != 0.25 * entries) return false;
  const SweepArrays<T> arrays{order.data(),
                              gain.data(),
                              y.data(),
                              x.data(),
                              0,
                              bounded ? lower.data() : nullptr,
                              bounded ? upper.data() : nullptr,
                              bounded ? nullptr : mask.data(),
                              below(2) == 1,
                              x_out.data(),
                              y_out.data(),
                              bounded && count == 1 ? unclipped.data() : nullptr};
  return Sweep(pool, A, arrays, count) == (sound && damage != 3);
}

}  // namespace

int main() {
  constexpr int kSeeds = 300;
  int failed = 0;
  for (int seed = 0; seed < kSeeds; ++seed) {
    if (!Trial<double, uint16_t>(seed) || !Trial<float, uint32_t>(seed)) {
      std::printf("seed %d gave a wrong answer\n", seed);
      ++failed;
    }
  }
  std::printf("%d of %d seeds passed\n", kSeeds - failed, kSeeds);
  return failed > 0;
}
