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
from invjax.tomography._geometry import FanBeam, Geometry, Grid, check_geometry

# Functions of the frequency over the cutoff.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": jnp.ones_like,
    "shepp-logan": lambda f: jnp.sinc(f / 2),
    "cosine": lambda f: jnp.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * jnp.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * jnp.cos(np.pi * f),
}
# A gap between views of more than this many usual ones is a missing wedge.
_WIDEST_GAP = 8


def fbp(
    geometry: Geometry,
    sinogram: ArrayLike,
    shape: Shape,
    *,
    pixel_size: float = 1.0,
    filter: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] = "ramp",
    cutoff: ArrayLike = 1.0,
) -> Float[Array, "rows columns"]:
    """Reconstruct an image of `shape` from line integrals by filtered back-projection.

    Views may be unevenly spaced and in any order. A line that is measured twice counts once, so
    half turns, full turns and short fan scans all give the same scale. `cutoff` is the highest
    frequency kept, as a fraction of the detector's Nyquist frequency. The result is linear and
    differentiable in the sinogram, and a stack of slices is a `jax.vmap`.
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
    weights = (
        _fan_weights(geometry)
        if isinstance(geometry, FanBeam)
        else _arcs(geometry.angles, np.pi)[:, None]
    )
    return _reconstruct(geometry, grid, data, jnp.asarray(weights, data.dtype), filter, cutoff)


def _gaps(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The distinct angles, which each view has, the gap after each, and the usual gap."""
    ticks = np.round(angles % period / period * 2**20) % 2**20
    distinct, which = np.unique(ticks, return_inverse=True)
    gaps = np.diff(distinct, append=distinct[0] + 2**20) * period / 2**20
    usual = np.quantile(np.sort(gaps)[:-1], 0.75) if gaps.size > 1 else period
    return distinct * period / 2**20, which, gaps, float(usual)


def _arcs(angles: np.ndarray, period: float) -> np.ndarray:
    """The angle that each view stands for. Views at one angle share it."""
    _, which, gaps, usual = _gaps(angles, period)
    gaps = np.where(gaps > _WIDEST_GAP * usual, usual, gaps)
    return ((gaps + np.roll(gaps, 1)) / 2 / np.bincount(which))[which]


def _fan_weights(geometry: FanBeam) -> np.ndarray:
    """Each ray's arc, its cosine, and its share of a line that another view also measures."""
    fan = np.arctan(geometry._positions() / geometry.source_to_detector)[None, :]
    angles, turn = geometry.angles[:, None], 2 * np.pi
    distinct, _, gaps, usual = _gaps(geometry.angles, turn)
    share = np.array(0.5)
    if gaps.max() > _WIDEST_GAP * usual:
        # A smooth taper at the ends of the scan, as by Noo et al. (2002), keeps streaks out.
        start, span = distinct[gaps.argmax()] + gaps.max() - usual / 2, turn - gaps.max() + usual

        def taper(angle: np.ndarray) -> np.ndarray:
            from_end = span / 2 - np.abs((angle - start) % turn - span / 2)
            return np.sin(np.pi / 2 * np.clip(from_end / (span / 8), 0, 1)) ** 2

        share = taper(angles) / (taper(angles) + taper(angles + np.pi - 2 * fan))
    return _arcs(geometry.angles, turn)[:, None] * share * np.cos(fan)


@jit
def _reconstruct(
    geometry: Geometry, grid: Grid, data: Array, weights: Array, window: str, cutoff: Array
) -> Array:
    # The filtered views reach past the detector, and the image's corners need that part.
    margin = geometry.detectors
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
