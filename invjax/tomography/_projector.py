"""`projector`, and the stored matrix that it builds from exact integrals over square pixels."""

import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np
import scipy

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.memory import check_fits
from invjax.operators import Operator, Sparse, csr
from invjax.tomography._geometry import ConeBeam, Geometry, Scan, as_length, check_geometry
from invjax.tomography._grid import Grid, PixelSize
from invjax.tomography._matrix_free import along_rays, averaged_over_bins

# A chord shorter than this many pixel sizes is rounding error. It is dropped, because ART divides
# by the norm of each row.
_TINY = 1e-10
_PIXELS_AT_ONCE = 2**14  # so that the working arrays stay in the cache

_Width = float | np.ndarray  # of every strip, or of each


class _Default(str):
    """A default that can be told from the same word given by the caller."""


_STRIP: Any = _Default("strip")


def projector(
    geometry: Scan,
    shape: Shape,
    *,
    pixel_size: PixelSize = 1.0,
    model: Literal["strip", "line", "linear"] = _STRIP,
    strip_width: float | None = None,
) -> Operator:
    """The operator from an image or a volume to its line integrals.

    Args:
        geometry: a `ParallelBeam`, `FanBeam` or `ConeBeam`.
        shape: the image's (rows, columns), or for a cone the volume's (slices, rows, columns).
            Row 0 and slice 0 are on top, and the axis is at the centre.
        pixel_size: in the unit of the geometry. A sinogram is in image units times this unit.
            For a volume it may be (thickness of a slice, side, side).
        model: `"line"` integrates over square pixels along the ray to each detector's centre.
            `"strip"` averages those integrals across the detector, which in a fan is a wedge.
            Both are stored as sparse matrices. `"linear"` interpolates between pixels (Joseph
            1982) and stores nothing, so it suits large images. It is the only model for a cone,
            and the default there. For unevenly spaced detectors it averages across each one.
        strip_width: measured on the detector; by default the distance to the nearer neighbour.
            Strips may overlap.

    Returns:
        An `Operator` from `shape` to `geometry.shape`. It takes the precision of its input. With
        `"linear"` it is differentiable in the geometry's `angles` and `center`, and gives NaN if
        they are traced and not finite. It then has no entries, which ART and some other methods
        need.

    Raises:
        MemoryError: if the matrix, or with `"linear"` the image and its data, would not fit.
        ValueError: if the source would pass through the image, or if with `"linear"` the detector
            misses the image in every view.

    Example:
        ```python
        import numpy as np
        from invjax import tomography as tomo

        geometry = tomo.ParallelBeam([0.0, np.pi / 2], detectors=4)
        A = tomo.projector(geometry, (4, 4), model="linear")
        assert np.allclose(A @ np.ones((4, 4), "float32"), 4)
        ```
    """
    if model is _STRIP:
        model = "linear" if isinstance(geometry, ConeBeam) else "strip"
    checks.check_choice(model, ("strip", "line", "linear"), "model")
    check_geometry(geometry, may_be_traced=model == "linear")
    grid = Grid(shape, pixel_size, volume=isinstance(geometry, ConeBeam))
    if model != "strip" and strip_width is not None:
        raise ValueError(f'strip_width does not apply with model="{model}".')
    if model == "linear":
        if geometry._plane._uneven is None:
            return along_rays(geometry, grid)
        return averaged_over_bins(geometry._plane, grid)
    if isinstance(geometry, ConeBeam):
        raise ValueError(f'model="{model}" is for two dimensions. A cone takes model="linear".')
    if model == "line":
        return _stored(geometry, grid, 0.0)
    if strip_width is not None:
        return _stored(geometry, grid, as_length(strip_width, "strip_width"))
    widths = geometry.spacing if geometry._uneven is None else geometry._widths()
    return _stored(geometry, grid, widths)


def _stored(geometry: Geometry, grid: Grid, width: _Width) -> Sparse:
    """The matrix of strips of this width, or of lines if it is 0."""
    geometry._check_clears(grid.radius)
    _check_size(geometry, grid, width)

    x, y = (centres.ravel() for centres in np.broadcast_arrays(*grid.centres()))
    view = functools.partial(_view, geometry, x, y, grid.pixel_size, width)
    # NumPy works outside the interpreter lock only for long enough to keep a few threads busy.
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        values, indices, lengths = map(
            np.concatenate, zip(*pool.map(view, geometry.angles), strict=True)
        )
    matrix = csr.from_arrays(values, indices, np.append(0, np.cumsum(lengths)), x.size)
    return Sparse(matrix, grid.shape, geometry.shape, follows_input=True)


def _view(
    geometry: Geometry, x: np.ndarray, y: np.ndarray, size: float, width: _Width, angle: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One view's rows: their values, their columns and their lengths."""
    parts = (slice(first, first + _PIXELS_AT_ONCE) for first in range(0, x.size, _PIXELS_AT_ONCE))
    blocks = [_entries(geometry, x[part], y[part], size, width, angle) for part in parts]
    values, detectors, counts = map(np.concatenate, zip(*blocks, strict=True))
    by_pixel = (values, detectors, np.append(0, np.cumsum(counts)))
    rows = scipy.sparse.csc_array(by_pixel, shape=(geometry.detectors, x.size)).tocsr()
    columns = rows.indices.astype(csr.index_dtype(x.size))
    return rows.data.astype(checks.default_float(), copy=False), columns, np.diff(rows.indptr)


def _entries(
    geometry: Geometry, x: np.ndarray, y: np.ndarray, size: float, width: _Width, angle: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One view's entries in the order of the pixels: values, detectors, and the count per pixel."""
    cos, sin = np.cos(angle), np.sin(angle)
    corners = _corner_shadows(geometry, cos, sin, x, y, size)
    first, last = _detectors_reached(geometry, corners, width, size)
    detectors = first + np.arange(max(0, int(np.max(last - first)) + 1))[:, None]
    if geometry._uneven is None:
        u = (detectors - geometry.center) * geometry.spacing
    else:
        u = geometry._positions().take(detectors, mode="clip")
        width = np.broadcast_to(width, geometry.detectors).take(detectors, mode="clip")

    def chord(at: np.ndarray) -> np.ndarray:
        return _chord(*geometry._ray(cos, sin, at), x, y, size)

    values = _strip_mean(chord, corners, u, width, geometry._nodes) if np.any(width) else chord(u)
    kept = (values > _TINY * size) & (detectors <= last)
    return values.T[kept.T], detectors.T[kept.T].astype(np.int32), kept.sum(axis=0)


def _corner_shadows(
    geometry: Geometry, cos: Any, sin: Any, x: np.ndarray, y: np.ndarray, size: float
) -> list[np.ndarray]:
    """Where the four corners of each pixel fall on the detector, in rising order."""
    half = size / 2
    u = [geometry._shadow(cos, sin, x + dx, y + dy) for dx in (-half, half) for dy in (-half, half)]
    for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
        u[i], u[j] = np.minimum(u[i], u[j]), np.maximum(u[i], u[j])
    return u


def _detectors_reached(
    geometry: Geometry, corners: list[np.ndarray], width: _Width, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last detector whose strip meets each pixel's shadow."""
    margin = width / 2 if np.any(width) else _TINY * size
    if geometry._uneven is not None:
        u = geometry._positions()
        return np.searchsorted(u + margin, corners[0]), np.searchsorted(u - margin, corners[3]) - 1
    first = np.ceil((corners[0] - margin) / geometry.spacing + geometry.center)
    last = np.floor((corners[3] + margin) / geometry.spacing + geometry.center)
    return np.maximum(first, 0), np.minimum(last, geometry.detectors - 1)


def _chord(nx: Any, ny: Any, offset: Any, x: np.ndarray, y: np.ndarray, size: float) -> np.ndarray:
    """The length of the line `nx x + ny y = offset` inside the pixel centred at (x, y).

    As a function of the line's distance from the centre, that length is a trapezoid.
    """
    major, minor = np.maximum(abs(nx), abs(ny)), np.minimum(abs(nx), abs(ny))
    inside = major * (size / 2) - np.abs(offset - (nx * x + ny * y))
    if np.min(minor, initial=1) < _TINY:
        # A ray along the edge between two pixels gives half to each.
        inside[(minor < _TINY) & (np.abs(inside) < _TINY * size)] = 0
    return np.clip(0.5 + inside / (np.maximum(minor, _TINY) * size), 0, 1) * (size / major)


def _strip_mean(
    chord: Any, corners: list[np.ndarray], u: np.ndarray, width: _Width, nodes: int
) -> np.ndarray:
    """The mean chord across each strip.

    The chord is smooth between the shadows of two corners: linear for parallel rays, and within
    (pixel size / source distance)^6 of a quintic in a fan. So Gauss quadrature is exact there.
    """
    low, high = u - width / 2, u + width / 2
    edges = [np.minimum(np.maximum(corner, low), high) for corner in corners]
    total = np.zeros_like(u)
    for start, end in itertools.pairwise(edges):
        length = end - start
        for node, weight in zip(*_gauss(nodes), strict=True):
            total += weight / (2 * width) * length * chord(start + (1 + node) / 2 * length)
    return total


_gauss = functools.cache(np.polynomial.legendre.leggauss)


def _check_size(geometry: Geometry, grid: Grid, width: _Width) -> None:
    """Refuse a matrix that is too large. Its size is estimated from some pixels and views."""
    rng = np.random.default_rng(0)
    y, x = (rng.uniform(-n / 2, n / 2, 4096) * grid.pixel_size for n in grid.shape)
    angles = rng.choice(geometry.angles, x.size)
    corners = _corner_shadows(geometry, np.cos(angles), np.sin(angles), x, y, grid.pixel_size)
    first, last = _detectors_reached(geometry, corners, width, grid.pixel_size)
    pixels = grid.shape[0] * grid.shape[1]
    entries = np.maximum(last - first + 1, 0).mean() * pixels * geometry.angles.size
    each = checks.default_float().itemsize + np.dtype(csr.index_dtype(pixels)).itemsize
    what = f"Building this projector, with some {entries:,.0f} entries,"
    remedy = 'Use model="linear", which stores nothing.'
    # The matrix is held twice while its views are joined.
    check_fits(2 * each * entries + 64 * pixels, what, remedy)
    if entries > csr.MOST_ENTRIES:
        raise MemoryError(f"{what} would pass the limit of {csr.MOST_ENTRIES:,}. {remedy}")
