"""The projectors that store nothing: along one ray for each detector, or averaged across it."""

import math

import numpy as np

from invjax._core import checks
from invjax.operators import Binned, Projection, Sparse, csr
from invjax.tomography._geometry import Geometry, Scan
from invjax.tomography._grid import Grid
from invjax.tomography._views import MISSES, check_meets, table_of_views


def along_rays(geometry: Scan, grid: Grid) -> Projection:
    """The integral along the ray to each of a row or a panel of evenly spaced detectors."""
    table, sizes = table_of_views(geometry, grid)
    check_meets(table, sizes)
    return Projection(table, np.array([grid.thickness, grid.pixel_size]), sizes)


def averaged_over_bins(geometry: Geometry, grid: Grid) -> Binned:
    """The mean of those integrals across each detector, wherever it lies and however wide it is.

    The kernel needs evenly spaced rays. So it takes a fine row of them, and each detector gets the
    mean of those that it covers. It is the model that is resampled, and never the data.
    """
    radius = grid.radius + grid.pixel_size
    geometry._check_clears(radius)
    shadow = radius * geometry._magnification(-radius)
    widths = geometry._widths()
    left, right = geometry._positions() - widths / 2, geometry._positions() + widths / 2
    start, end = max(left[0], -shadow), min(right[-1], shadow)
    if start >= end:
        raise ValueError(MISSES)
    # With two rays to a pixel, this averaging blurs much less than the pixels do.
    finest = min(np.median(widths), grid.pixel_size * geometry._magnification(0.0) / 2)
    count = math.ceil((end - start) / finest)
    spacing = (end - start) / count
    rays = along_rays(geometry._evenly(start + spacing / 2, spacing, count), grid)
    return Binned(rays, _shares((left - start) / spacing, (right - start) / spacing, count))


def _shares(left: np.ndarray, right: np.ndarray, count: int) -> Sparse:
    """How much of each interval lies in each of the cells [0, 1], ..., [count - 1, count]."""
    low, high = np.clip(left, 0, count)[:, None], np.clip(right, 0, count)[:, None]
    cells = np.floor(low) + np.arange(math.ceil(np.max(high - low)) + 1)[None, :]
    shares = (np.minimum(high, cells + 1) - np.maximum(low, cells)) / (right - left)[:, None]
    kept = shares > 0
    values, pointers = shares[kept].astype(checks.default_float()), np.cumsum(kept.sum(axis=1))
    matrix = csr.from_arrays(values, cells[kept], np.append(0, pointers), count)
    return Sparse(matrix, (count,), (left.size,), follows_input=True)
