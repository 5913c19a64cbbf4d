"""Filtered back-projection (Kak and Slaney 1988, chapter 3), and FDK for a cone."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.compiling import jit
from invjax._core.progress import progress
from invjax.operators import Sizes, View, back_project
from invjax.tomography import _coverage as coverage
from invjax.tomography._aperture import Aperture, pixel_aperture
from invjax.tomography._geometry import ConeBeam, Geometry, Scan, changed, check_geometry
from invjax.tomography._grid import Grid, PixelSize
from invjax.tomography._mask import read_sinogram
from invjax.tomography._views import table_of_views

# Each window multiplies the ramp. Its argument is the frequency divided by the cutoff.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": jnp.ones_like,
    "shepp-logan": lambda f: jnp.sinc(f / 2),
    "cosine": lambda f: jnp.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * jnp.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * jnp.cos(np.pi * f),
}
# Views are filtered a few at a time, about this many numbers, so that the FFT needs little memory.
_NUMBERS_PER_FFT = 2**20
# A long reconstruction goes in up to 16 parts of at least this many voxels times views, which is a
# few seconds' work. Only one part's filtered views are held, and progress can be shown.
_WORK_PER_PART, _MOST_PARTS = 2**31, 16


def fbp(
    geometry: Scan,
    sinogram: ArrayLike,
    shape: Shape,
    *,
    pixel_size: PixelSize = 1.0,
    filter: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] = "ramp",
    cutoff: ArrayLike = 1.0,
    mask: ArrayLike | None = None,
) -> Float[Array, "*slices rows columns"]:
    """Reconstruct an image or a volume from line integrals by filtered back-projection.

    Views may be unevenly spaced, in bursts and in any order. A line that is measured twice counts
    once, so half turns, short fan scans, and full turns with the axis anywhere on the detector all
    give the same scale. For a stack of slices use `jax.vmap`.

    For a cone this is the method of Feldkamp, Davis and Kress (1984). It is exact in the plane of
    the source, and its error grows with the angle from that plane.

    Args:
        geometry: a `ParallelBeam`, `FanBeam` or `ConeBeam`.
        sinogram: the line integrals, of shape `geometry.shape`.
        shape: the image's (rows, columns), or for a cone the volume's (slices, rows, columns).
            Row 0 and slice 0 are on top, and the axis is at the centre.
        pixel_size: in the unit of the geometry. For a volume it may be (thickness of a slice,
            side, side). A pixel that is wider than the detectors, as seen at the axis, gets the
            mean of the image over its area, and a slice the mean over its thickness. In a fan or
            cone that mean is exact only on the axis: at a third of the way to the source it has a
            fifth more noise.
        filter: the window on the ramp filter. They are listed from the sharpest to the smoothest.
        cutoff: the highest frequency kept, as a fraction of the detector's Nyquist frequency.
        mask: booleans that broadcast to the sinogram, True where a bin was measured. The other
            bins may hold NaN. They are interpolated along the detector, and a view with no
            measured bin is left out.

    Returns:
        The image, in the sinogram's precision and in its unit per unit of length. It is linear and
        differentiable in the sinogram, and differentiable in `cutoff`.

    Raises:
        ValueError: if the sinogram has the wrong shape or is not finite where it was measured, or
            if the source would pass through the image.
        MemoryError: if the image and the data would not fit.

    Warns:
        ModelWarning: if lines through the object were not measured: a wedge of views is missing,
            a fan scan is too short, or the object is wider than the detector. The last two are
            read from the data, so they are not reported under `jit` or `vmap`.

    Example:
        ```python
        import numpy as np
        from invjax import tomography as tomo

        geometry = tomo.ParallelBeam(np.arange(60) * np.pi / 60, detectors=48)
        disc = tomo.Phantom([[1.0, 15, 15, 0, 0, 0]])
        image = tomo.fbp(geometry, disc.sinogram(geometry), (40, 40))
        assert abs(image[20, 20] - 1) < 0.02
        ```
    """
    check_geometry(geometry)
    grid = Grid(shape, pixel_size, volume=isinstance(geometry, ConeBeam))
    checks.check_choice(filter, tuple(_WINDOWS), "filter")
    cutoff = checks.as_scalar(cutoff, "cutoff")
    checks.check_positive(cutoff, "cutoff")
    if checks.is_false(cutoff <= 1):
        raise ValueError("cutoff is a fraction of the Nyquist frequency, and must be at most 1.")
    plane, data = _evenly_spaced(*read_sinogram(geometry, sinogram, mask))
    known = checks.known_value(data)
    coverage.warn_of_missing_lines(plane, None if known is None else known.mean(axis=1))
    plane, data = _widen(plane, data)

    scan = geometry._with_plane(plane) if isinstance(geometry, ConeBeam) else plane
    table, sizes = table_of_views(scan, grid)
    view = View(*table[0])
    table[:, View._fields.index("center")] += (margins := _margins(view, sizes))[0]
    cosines = _cosines(view, sizes, grid) / (view.pitch * grid.pixel_size)
    table, cosines = table.astype(data.dtype), cosines.astype(data.dtype)
    weights = coverage.ray_weights(plane, data.dtype)
    ramp = _Ramp(filter, cutoff, margins)
    aperture = pixel_aperture(view, sizes, data.dtype)

    work = len(table) * math.prod(grid.shape)
    each = -(-len(table) // min(max(work // _WORK_PER_PART, 1), _MOST_PARTS))
    image = None
    for first in progress(range(0, len(table), each), "fbp", unless_traced=data):
        part = slice(first, first + each)
        new = _reconstruct(table[part], data[part], weights[part], cosines, ramp, aperture, sizes)
        image = new if image is None else jax.block_until_ready(image + new)
    return image  # type: ignore[return-value]


def _evenly_spaced(geometry: Geometry, data: Array) -> tuple[Geometry, Array]:
    """The views, interpolated onto evenly spaced detectors if theirs are not, for the filter."""
    if geometry._uneven is None:
        return geometry, data
    given = geometry._positions()
    # The spacing is that of the narrow detectors, so that few of them are passed over.
    count = math.ceil(np.ptp(given) / np.quantile(np.diff(given), 0.1)) + 1
    even = geometry._evenly(given[0], np.ptp(given) / (count - 1), count)
    index = np.interp(even._positions(), given, np.arange(given.size))
    left = np.minimum(index.astype(int), given.size - 2)
    share = (index - left).astype(data.dtype)[None, None, :]
    return even, (1 - share) * data[:, :, left] + share * data[:, :, left + 1]


def _widen(geometry: Geometry, data: Array) -> tuple[Geometry, Array]:
    """On a full turn with the axis very near an edge, add detectors there from the opposite rays.

    That gives the two halves of the scan enough overlap to be blended smoothly.
    """
    count, near = geometry.detectors, coverage.overlap(geometry)
    extra = int(min(coverage.SMOOTH_DETECTORS - near, count - 2 * near))
    circle = coverage.Circle(geometry.angles)
    if near < 0 or extra < 1 or circle.wedges.any():
        return geometry, data
    on_left = geometry.center < (count - 1) / 2
    added = np.arange(extra)[None, :] + (-extra if on_left else count)
    before, after, weight = circle.neighbours(
        coverage.opposite_angles(geometry, geometry.angles[:, None], added)
    )
    mirrored = np.clip(2 * geometry.center - added, 0, count - 1)
    left = np.minimum(mirrored.astype(int), count - 2)
    values = sum(
        data[view, :, detector] * jnp.asarray((along * across)[:, :, None], data.dtype)
        for view, along in ((before, 1 - weight), (after, weight))
        for detector, across in ((left, 1 + left - mirrored), (left + 1, mirrored - left))
    )
    new = jnp.swapaxes(jnp.asarray(values), 1, 2)
    wider = changed(geometry, detectors=count + extra, center=geometry.center + extra * on_left)
    return wider, jnp.concatenate([new, data] if on_left else [data, new], axis=2)


def _margins(view: View, sizes: Sizes) -> tuple[int, int]:
    """How many detectors to add on each side, so that filtered views cover the image's shadow."""
    radius = math.hypot(sizes.rows, sizes.columns) / 2
    reach = radius / (view.pitch * math.sqrt(1 - (view.curvature * radius) ** 2))
    # The filtered view has died away at twice the detector's length from it.
    beyond = np.clip([reach - view.center, reach + view.center + 1 - sizes.detectors], 0, None)
    # Rounding up lets one compiled program serve nearby centres.
    left, right = np.minimum(32 * (beyond // 32 + 1), 2 * sizes.detectors)
    return int(left), int(right)


def _cosines(view: View, sizes: Sizes, grid: Grid) -> Float[np.ndarray, "rows detectors"]:
    """The cosine of each ray's angle from the central ray."""
    across = (np.arange(sizes.detectors)[None, :] - view.center) * view.pitch
    below = (np.arange(sizes.detector_rows)[:, None] - view.center_row) * view.row_pitch
    below *= grid.thickness / grid.pixel_size
    return 1 / np.sqrt(1 + view.curvature**2 * (across**2 + below**2))


class _Ramp(NamedTuple):
    """The windowed ramp filter, for detectors a unit apart. Its output has the margins added."""

    window: str
    cutoff: Array
    margins: tuple[int, int]

    def spectrum(self, detectors: int, dtype: np.dtype) -> tuple[Array, int]:
        """The filter's FFT and its length, at which a circular convolution does not wrap."""
        length = 2 * scipy.fft.next_fast_len(detectors + max(self.margins), real=True)
        # The ramp is sampled in space: sampling it in frequency would shift the image's mean.
        # The window is applied on a finer grid of frequencies than the convolution needs.
        fine = 2 ** (6 * detectors - 1).bit_length()
        distance = np.abs(np.fft.fftfreq(fine, 1 / fine))
        kernel = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
        kernel[0] = 0.25
        ramp = jnp.asarray(np.fft.rfft(kernel).real, dtype)
        index, last = jnp.arange(len(ramp), dtype=dtype), fine // 2 * self.cutoff.astype(dtype)
        # The frequency past the cutoff counts in part, so that the cutoff has a derivative.
        beyond = index - last
        share = jnp.where(beyond <= 0, 1, jnp.where(beyond <= 1, 1 - beyond, 0))
        response = share * ramp * _WINDOWS[self.window](index / last)
        lags = np.minimum(np.arange(length), length - np.arange(length))
        return jnp.fft.rfft(jnp.fft.irfft(response)[lags]), length


@jit
def _reconstruct(
    table: Array,
    data: Array,
    weights: Array,
    cosines: Array,
    ramp: _Ramp,
    aperture: Aperture,
    sizes: Sizes,
) -> Array:
    """The part of the image that comes from these views."""
    spectrum, length = ramp.spectrum(sizes.detectors, data.dtype)
    left, wide = ramp.margins[0], sizes.detectors + sum(ramp.margins)

    def filtered(one_view: tuple[Array, Array, Array]) -> Array:
        row, values, ray_weights = one_view
        values = aperture.over_slices(values * ray_weights[None, :] * cosines)
        response = aperture.over_pixels(spectrum, View(*row))
        whole = jnp.fft.irfft(jnp.fft.rfft(values, length) * response[None, :], length)
        return jnp.concatenate([whole[:, length - left :], whole[:, : wide - left]], axis=1)

    at_once = max(1, _NUMBERS_PER_FFT // (length * sizes.detector_rows))
    views = jax.lax.map(filtered, (table, data, weights), batch_size=min(at_once, len(data)))
    image = back_project(table, views, sizes._replace(detectors=wide), interpolates=True)
    return image if sizes.cone else image[0]
