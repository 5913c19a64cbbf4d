// Finding the length of a scan's views in its matrix, so that a product can keep to the cache.
//
// The rays of one view cover the whole image, but a ray crosses nearly the same pixels as the one
// at its place in the next view. Visiting those together reads the image once for several views.
// The answer only sets the order of the rows, so a wrong one costs time and nothing else.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "cpu.h"

namespace invjax {

// The shortest distance at which the lengths of the rows clearly repeat, or `rows` if there is none.
// It reads `indptr` alone, which need not be sound, and takes some tens of microseconds.
inline int64_t FindPeriod(const int32_t* indptr, int64_t rows) {
  constexpr int kShortest = 16, kLongest = 2048, kSamples = 64;
  constexpr int64_t kFewestEntries = 1 << 20, kShortestRow = 32;  // to be worth the search
  const int longest = std::min<int64_t>(kLongest, rows / 8);
  if (longest <= kShortest || indptr[rows] < std::max(kFewestEntries, kShortestRow * rows)) return rows;

  float misfit[kLongest] = {};
  Vectorized([&](auto) INVJAX_INLINED {
    for (int sample = 0; sample < kSamples; ++sample) {
      // Steps of the golden section fall in step with no period.
      const double place = sample * 0.6180339887498949;
      const int32_t* at = indptr + int64_t((place - int(place)) * (rows - longest));
      const auto length = [&](int i) { return float(int32_t(uint32_t(at[i + 1]) - uint32_t(at[i]))); };
      const float own = length(0);
      for (int lag = kShortest; lag < longest; ++lag) misfit[lag] += std::abs(length(lag) - own);
    }
    return true;
  });
  float mean = 0;
  for (int lag = kShortest; lag < longest; ++lag) mean += misfit[lag] / (longest - kShortest);
  const float least = *std::min_element(misfit + kShortest, misfit + longest);
  if (!(3 * least < mean)) return rows;
  // A multiple of the period may fit a little better by chance, so take the first deep valley.
  int lag = kShortest;
  while (misfit[lag] > 1.5f * least) ++lag;
  return std::min_element(misfit + lag, misfit + std::min(longest, lag + lag / 2)) - misfit;
}

}  // namespace invjax
