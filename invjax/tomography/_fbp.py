"""Filtered back-projection (Kak and Slaney 1988, chapter 3)."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.compiling import jit
from invjax.tomography import _coverage as coverage
from invjax.tomography._geometry import Geometry, Grid, check_geometry

# Each window multiplies the ramp. Its argument is the frequency divided by the cutoff.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": jnp.ones_like,
    "shepp-logan": lambda f: jnp.sinc(f / 2),
    "cosine": lambda f: jnp.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * jnp.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * jnp.cos(np.pi * f),
}


def fbp(
    geometry: Geometry,
    sinogram: ArrayLike,
    shape: Shape,
    *,
    pixel_size: float = 1.0,
    filter: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] = "ramp",
    cutoff: ArrayLike = 1.0,
) -> Float[Array, "rows columns"]:
    """Reconstruct an image from line integrals by filtered back-projection.

    Views may be unevenly spaced and in any order. A line that is measured twice counts once, so
    half turns, short fan scans, and full turns with the axis anywhere on the detector all give the
    same scale. For a stack of slices use `jax.vmap`.

    Args:
        geometry: a `ParallelBeam` or `FanBeam`.
        sinogram: the line integrals, of shape `geometry.shape`.
        shape: the image's (rows, columns). Row 0 is on top, and the axis is at the centre.
        pixel_size: in the unit of the geometry.
        filter: the window on the ramp filter. They are listed from the sharpest to the smoothest.
        cutoff: the highest frequency kept, as a fraction of the detector's Nyquist frequency.

    Returns:
        The image, in the sinogram's precision and in its unit per unit of length. It is linear and
        differentiable in the sinogram.

    Raises:
        ValueError: if the sinogram has the wrong shape or is not finite, or if a fan's source
            would pass through the image.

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
    grid = Grid(shape, pixel_size)
    geometry._check_clears(grid.radius)
    checks.check_choice(filter, tuple(_WINDOWS), "filter")
    data = checks.as_real(sinogram, "sinogram")
    checks.check_shape(data, geometry.shape, "sinogram", "the geometry's views and detectors")
    checks.check_finite(data, "sinogram")
    cutoff = checks.as_scalar(cutoff, "cutoff")
    checks.check_positive(cutoff, "cutoff")
    if checks.is_false(cutoff <= 1):
        raise ValueError("cutoff is a fraction of the Nyquist frequency, and must be at most 1.")
    coverage.warn_of_missing_lines(geometry, checks.known_value(data))
    geometry, data = _widen(geometry, data)
    cosines = np.cos(geometry._fan_angles(np.arange(geometry.detectors)))
    weights = jnp.asarray(coverage.ray_weights(geometry) * cosines, data.dtype)
    return _reconstruct(geometry, grid, data, weights, filter, cutoff)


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
        data[view, detector] * jnp.asarray(along * across, data.dtype)
        for view, along in ((before, 1 - weight), (after, weight))
        for detector, across in ((left, 1 + left - mirrored), (left + 1, mirrored - left))
    )
    wider = geometry._with(detectors=count + extra, center=geometry.center + extra * on_left)
    return wider, jnp.concatenate([values, data] if on_left else [data, values], axis=1)


@jit
def _reconstruct(
    geometry: Geometry, grid: Grid, data: Array, weights: Array, window: str, cutoff: Array
) -> Array:
    # The filtered views reach past the detector, and the image's corners need that part.
    margin = 2 * geometry.detectors
    views = _ramp_filter(jnp.pad(data * weights, ((0, 0), (margin, margin))), window, cutoff)
    x, y = (jnp.asarray(centres, data.dtype) for centres in grid.centres())

    def add(image: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
        angle, filtered = view
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        index = geometry._shadow(cos, sin, x, y) / geometry.spacing + geometry.center + margin
        values = jax.scipy.ndimage.map_coordinates(filtered, [index], order=1)
        return image + values * geometry._magnification(y * cos - x * sin) ** 2, None

    image, _ = jax.lax.scan(
        add, jnp.zeros(grid.shape, data.dtype), (jnp.asarray(geometry.angles, data.dtype), views)
    )
    return image / (geometry.spacing * geometry._magnification(0.0))


def _ramp_filter(views: Array, window: str, cutoff: Array) -> Array:
    """Convolve each view with the windowed ramp, for detectors a unit apart."""
    size = views.shape[1]
    length = 2 ** (2 * size - 1).bit_length()
    # The ramp is sampled in space: sampling it in frequency would shift the image's mean.
    distance = np.abs(np.fft.fftfreq(length, 1 / length))
    kernel = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    kernel[0] = 0.25
    ramp = jnp.asarray(np.fft.rfft(kernel).real, views.dtype)
    frequency = jnp.asarray(2 * np.fft.rfftfreq(length), views.dtype) / cutoff.astype(views.dtype)
    response = jnp.where(frequency <= 1, ramp * _WINDOWS[window](frequency), 0)
    spectra = jnp.fft.rfft(views, length)
    return jnp.fft.irfft(spectra * response.astype(spectra.dtype)[None, :], length)[:, :size]
