// The matrix-free projection: which loop serves which case, and how threads share the work.
// Forward, each thread has views of its own, and backward, tiles. No two write to one place.
#pragma once

#include <functional>

#include "../threads.h"
#include "by_pixels.h"
#include "by_rays.h"

namespace invjax {

enum class Direction { kForward, kTransposed, kInterpolate };

// No axis may be longer, so that offsets within a tile fit in 32 bits.
constexpr int64_t kLongestAxis = 1 << 22;
// Below this many pixels times views a thread costs more to wake than it saves.
constexpr double kSamplesPerThread = 1 << 17;
// A task copies every tile once, which this many views make up for.
constexpr int64_t kViewsPerTask = 96;

// Apart from Walk, so that it is compiled once for each instruction set and not for each walker.
template <class Cpu>
Range FindRays(Rays& rays, const Sizes& scan, const View& view, const Tile& tile) {
  Range range;
  Cpu::Run([&] { return range = rays.Find(scan, view, tile), true; });
  return range;
}

// Takes some views through a tile. Going forward, it is read only if a ray needs it.
template <class Cpu, bool kForward, class Walker, class T>
void Walk(Walker& walker, Rays& rays, const Scan<T>& scan, const Tile& tile, Range views) {
  bool is_read = false;
  for (int64_t v = views.begin; v < views.end; ++v) {
    const Range range = FindRays<Cpu>(rays, scan, scan[v], tile);
    if (range.size() == 0) continue;
    if constexpr (kForward) {
      if (!std::exchange(is_read, true)) walker.copy.template Read<Walker::kUsed>(scan, tile);
      Cpu::Run([&] { return walker.Forward(scan, v, tile, rays, range), true; });
    } else {
      Cpu::Run([&] { return walker.Back(scan, v, tile, rays, range), true; });
    }
  }
}

template <class Cpu, class T, class Pool>
struct Projection {
  static constexpr int W = Cpu::kBytes / sizeof(T);
  Pool& pool;
  const int64_t threads;

  bool ForEach(int64_t count, const std::function<bool(int64_t)>& task) const {
    return ParallelFor(pool, threads, count, task);
  }

  template <class Walker, bool kForward>
  bool ByRays(const Scan<T>& scan, int64_t items) const {
    const int64_t rounds = std::clamp<int64_t>(scan.views / (threads * kViewsPerTask), 1, 4);
    const int64_t shares = std::min(scan.views, threads == 1 ? 1 : threads * rounds);
    const auto run = [&](bool turned, int64_t task) {
      const Tiling tiling(scan, turned, Walker::kLines, Walker::kCells);
      Walker walker(scan, tiling, items);
      Rays rays(scan.detectors + W);  // a bundle loads W rays, wherever it starts
      if (!walker.HasMemory() || !rays.start) return false;
      if constexpr (kForward) {
        const Range views{scan.views * task / shares, scan.views * (task + 1) / shares};
        for (int64_t t = 0; t < tiling.size(); ++t) {
          Walk<Cpu, true>(walker, rays, scan, tiling[t], views);
        }
      } else {
        Walk<Cpu, false>(walker, rays, scan, tiling[task], {0, scan.views});
        walker.copy.AddTo(scan, tiling[task]);
      }
      return true;
    };
    if constexpr (kForward) {  // A ray belongs to one tiling, so both can run at once.
      return ForEach(2 * shares, [&](int64_t task) { return run(task / shares, task % shares); });
    } else {
      for (const bool turned : {false, true}) {
        const int64_t tiles = Tiling(scan, turned, Walker::kLines, Walker::kCells).size();
        if (!ForEach(tiles, [&](int64_t t) { return run(turned, t); })) return false;
      }
      return true;
    }
  }

  template <class Walker>
  bool ByRays(const Scan<T>& scan, int64_t items, bool forward) const {
    return forward ? ByRays<Walker, true>(scan, items) : ByRays<Walker, false>(scan, items);
  }

  template <class Back>
  bool ByPixels(const Scan<T>& scan, int side, const Back& back) const {
    const Tiling tiling(scan, false, side, side);
    return ForEach(tiling.size(),
                   [&](int64_t t) { return Cpu::Run([&] { return back(scan, tiling[t]); }); });
  }

  bool OneItem(const Scan<T>& scan, Direction direction) const {
    const bool forward = direction == Direction::kForward;
    if (direction == Direction::kInterpolate && scan.cone) {
      return ByPixels(scan, kVolumeTileSide,
                      [](const auto&... on) INVJAX_INLINED { return InterpolateToVolume<W>(on...); });
    }
    if (direction == Direction::kInterpolate) {
      return ByPixels(scan, kTileSide, [](const auto&... on) INVJAX_INLINED {
        return BackToImage<W, true>(on...);
      });
    }
    if (scan.cone) return ByRays<Sheets<T, W>>(scan, 1, forward);
    if (forward) return ByRays<Bundles<T, W>, true>(scan, 1);
    if (!SuitsPixels(scan)) return ByRays<Stack<T, W, 1>, false>(scan, 1);
    return ByPixels(scan, kTileSide, [](const auto&... on) INVJAX_INLINED {
      return BackToImage<W, false>(on...);
    });
  }

  bool AllItems(const Scan<T>& scan, Direction direction) const {
    const bool stacks = !scan.cone && direction != Direction::kInterpolate;
    const bool forward = direction == Direction::kForward;
    bool ok = true;
    for (int64_t item = 0, count; item < scan.items && ok; item += count) {
      const int64_t left = scan.items - item;
      // A stack costs about as much as a quarter of its lanes do one by one.
      count = stacks && left > std::max(1, W / 4) ? std::min<int64_t>(left, W) : 1;
      if (count == 1) {
        ok = OneItem(scan.From(item), direction);
      } else if (count > W / 2) {
        ok = ByRays<Stack<T, W, W>>(scan.From(item), count, forward);
      } else {
        ok = ByRays<Stack<T, W, W / 2>>(scan.From(item), count, forward);
      }
    }
    return ok;
  }
};

// Fills the data from the image, or the image from the data. A geometry that is not sound gives
// NaN, since under jit nothing else can tell the caller. False if memory ran out.
template <class Cpu, class T, class Pool>
bool Project(Pool& pool, const Scan<T>& scan, Direction direction) {
  const bool sound = scan.IsSound(), forward = direction == Direction::kForward;
  const std::pair image(scan.image, scan.Pixel(scan.rows, 0)), data(scan.data, scan.Ray(scan.views, 0));
  const auto &in = forward ? image : data, &out = forward ? data : image;
  std::fill(out.first, out.second, sound ? T(0) : T(NAN));
  // Most solvers start by projecting an image of zeros.
  if (!sound || std::all_of(in.first, in.second, [](T value) { return value == 0; })) return true;
  const double samples = double(scan.views) * scan.rows * scan.columns * scan.slices;
  const int64_t threads =
      Clamped(samples / kSamplesPerThread, 1, std::max<int64_t>(pool.num_threads(), 1));
  return Projection<Cpu, T, Pool>{pool, threads}.AllItems(scan, direction);
}

}  // namespace invjax
