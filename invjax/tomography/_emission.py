"""`emission`: a PET scanner's attenuation, efficiencies and resolution, as one operator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.result import ModelWarning
from invjax.operators import Dense, Diagonal, Emission, Identity, Kronecker, Operator
from invjax.tomography._geometry import ConeBeam, Geometry, check_geometry
from invjax.tomography._grid import Grid, PixelSize
from invjax.tomography._matrix_free import along_rays, averaged_over_bins

_FWHM_PER_STD = math.sqrt(8 * math.log(2))
# A Gaussian this narrow, in pixels, gives its neighbours exp(-200), which is no blur at all.
_NARROWEST = 0.05
# Limits on the largest line integral of the attenuation. At 511 keV, 80 cm of water gives 8, and
# 2 mm gives 0.02. Above 80 the share of photons that get through underflows in float32.
_THINNEST, _THICKEST, _OPAQUE = 0.02, 8.0, 80.0


def emission(
    geometry: Geometry,
    shape: Shape,
    *,
    pixel_size: PixelSize = 1.0,
    attenuation: ArrayLike | None = None,
    efficiency: ArrayLike | None = None,
    resolution: ArrayLike | None = None,
) -> Operator:
    """The operator from an image of activity to the mean of a PET scanner's true counts.

    It is `efficiency * exp(-P attenuation) * P blur(x)`, where P integrates along each line. So the
    counts are fitted as they were measured, and are never corrected or interpolated. Randoms and
    scatter are not part of it: give their mean to the verb as `background`.

    Args:
        geometry: a `ParallelBeam` or `FanBeam`, whose detectors may be unevenly spaced.
        shape: the image's (rows, columns), or a stack's (slices, rows, columns). Each slice has a
            sinogram of its own, so a stack's data are (slices, views, detectors).
        pixel_size: in the unit of the geometry. For a stack it may be (thickness of a slice, side,
            side).
        attenuation: a map shaped like x, per unit of length. At 511 keV water has 0.0096 per mm.
        efficiency: of each bin, shaped like y, with 0 in the gaps between detector blocks. It may
            be one number, or have axes of length 1. One sinogram serves all slices of a stack.
        resolution: the full width at half maximum of a Gaussian blur of x, in the unit of
            `pixel_size`. One number blurs within each slice. One for each axis of `shape` can
            blur across slices too. The blur keeps the sum of x.

    Returns:
        An `Operator` that stores no matrix, for MLEM with or without subsets, `regularize` and any
        other method that only applies it. It is differentiable in `attenuation`, `efficiency` and
        `resolution`. If one of those is traced and out of range, it gives NaN.

    Raises:
        TypeError: for a `ConeBeam`.
        ValueError: for a wrong shape, a value that is negative or not finite, efficiencies that
            are all 0, a blur wider than the image, or attenuation that no photon could pass.

    Warns:
        ModelWarning: if the attenuation is so strong or so weak that its unit looks wrong.

    Example:
        ```python
        import numpy as np
        from invjax import tomography as tomo

        geometry = tomo.ParallelBeam(np.arange(30) * np.pi / 30, detectors=33, spacing=4.0)
        body = tomo.Phantom([[1.0, 50, 50, 0, 0, 0]]).image((32, 32), pixel_size=4.0)
        A = tomo.emission(geometry, (32, 32), pixel_size=4.0, attenuation=0.0096 * body)
        assert np.allclose((A @ body)[:, 16], 100 * np.exp(-0.96), rtol=0.01)
        ```
    """
    check_geometry(geometry, may_be_traced=True)
    if isinstance(geometry, ConeBeam):
        raise TypeError("emission has no oblique lines. Use a ParallelBeam, and a stack of slices.")
    if len(shape := checks.as_shape(shape, "shape")) not in (2, 3):
        raise ValueError(f"shape must be (rows, columns) or (slices, rows, columns), not {shape}.")
    grid = Grid(shape, pixel_size, volume=len(shape) == 3)
    lines = _line_integrals(geometry, grid)
    dtype = checks.working_dtype(attenuation, efficiency)
    counted = _efficiencies(1 if efficiency is None else efficiency, lines.out_shape, dtype)
    if attenuation is not None:
        counted *= _survival(attenuation, lines, dtype)
    follows_input = checks.common_precision(attenuation, efficiency) is None
    blurred = lines if resolution is None else lines @ _blur(resolution, grid)
    return Emission(Diagonal(counted, follows_input), blurred)


def _line_integrals(geometry: Geometry, grid: Grid) -> Operator:
    plane = Grid(grid.shape[-2:], grid.pixel_size)
    # One ray for each of a row of wider detectors would miss parts of the pixels between the rays.
    is_narrow = geometry.spacing <= grid.pixel_size * geometry._magnification(0.0)
    one_ray_each = geometry._uneven is None and (is_narrow or checks.is_traced(geometry.center))
    lines = along_rays(geometry, plane) if one_ray_each else averaged_over_bins(geometry, plane)
    return lines if len(grid.shape) == 2 else Kronecker(Identity(grid.shape[:1]), lines)


def _nan_if_negative(values: Array) -> Array:
    """A traced value cannot be refused. This makes the verb report it."""
    return jnp.where(values < 0, jnp.nan, values)


def _efficiencies(value: Any, shape: Shape, dtype: np.dtype) -> Array:
    efficiency = checks.as_real(value, "efficiency", dtype)
    pairs = zip(efficiency.shape[::-1], shape[::-1], strict=False)
    if efficiency.ndim not in (0, 2, len(shape)) or any(a not in (1, b) for a, b in pairs):
        checks.check_shape(efficiency, shape, "efficiency", "that of the counts")
    checks.check_positive(efficiency, "efficiency", or_zero=True)
    if (known := checks.known_value(efficiency)) is not None and not known.any():
        raise ValueError("efficiency is 0 everywhere. It must be 0 only in the gaps.")
    return jnp.broadcast_to(_nan_if_negative(efficiency), shape)


def _survival(value: Any, lines: Operator, dtype: np.dtype) -> Array:
    """The chance that both photons of a pair get through, wherever on its line they start."""
    attenuation = checks.as_real(value, "attenuation", dtype)
    hint = "that of the image; factors for each bin belong in efficiency"
    checks.check_shape(attenuation, lines.in_shape, "attenuation", hint)
    if (known := checks.known_value(attenuation)) is not None:
        checks.check_finite(known, "attenuation")
        # Noise in a measured map, or a step of an optimizer, may leave air a little below 0.
        requirement = "at least 0, per unit of length and not in Hounsfield units"
        checks.refuse_where(known < -known.max() / 2, known, "attenuation", requirement)
    integrals = lines.apply(attenuation)
    if (known := checks.known_value(integrals)) is not None:
        _check_unit(float(known.max()))
    return jnp.exp(-integrals)


def _check_unit(largest: float) -> None:
    if largest == 0 or _THINNEST <= largest <= _THICKEST:
        return
    message = (
        f"The largest line integral of attenuation is {largest:.3g}, and a body's is 1 to 5, so "
        "its unit looks wrong. Give it per unit of pixel_size: water has 0.0096 per mm, or 0.096 "
        "per cm."
    )
    if largest > _OPAQUE:
        raise ValueError(message)
    checks.warn(message, ModelWarning)


def _blur(resolution: Any, grid: Grid) -> Operator:
    """The Gaussian, as a matrix for each axis. Unlike an FFT, these never round below 0."""
    fwhm, axes = checks.as_real(resolution, "resolution"), len(grid.shape)
    if fwhm.shape not in ((), (axes,)):
        raise ValueError(
            f"resolution must be one number, or one for each axis of the shape {grid.shape}, but "
            f"has shape {fwhm.shape}."
        )
    checks.check_positive(fwhm, "resolution", or_zero=True)
    known = checks.known_value(fwhm)
    if known is not None and known.max() > grid.radius:
        raise ValueError(
            f"resolution is {known.max():g}, which would blur across most of the image. Give it in "
            "the unit of pixel_size."
        )
    follows_input = checks.own_precision(resolution) is None
    stds = jnp.broadcast_to(_nan_if_negative(fwhm), axes) / _FWHM_PER_STD

    def along(axis: int, step: float) -> Operator:
        return Dense(_gaussian(grid.shape[axis], stds[axis] / step), follows_input)

    in_plane = Kronecker(along(-2, grid.pixel_size), along(-1, grid.pixel_size))
    if axes == 2:
        return in_plane
    return Kronecker(along(0, grid.thickness) if fwhm.ndim else Identity(grid.shape[:1]), in_plane)


def _gaussian(size: int, std: Float[Array, ""]) -> Float[Array, "size size"]:
    """Column j says where the activity of pixel j is seen. It sums to 1."""
    index = jnp.arange(size, dtype=std.dtype)
    distance = (index[:, None] - index[None, :]) / jnp.maximum(std, _NARROWEST)
    return jax.nn.softmax(-(distance**2) / 2, axis=0)
