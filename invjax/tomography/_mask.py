"""Reading a sinogram that has dead bins, for the methods that need a value in every bin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax._core.compiling import jit
from invjax.tomography._geometry import Geometry, Scan, changed


def read_sinogram(
    geometry: Scan, sinogram: ArrayLike, mask: ArrayLike | None
) -> tuple[Geometry, Float[Array, "views rows detectors"]]:
    """The scan's plane and its checked data, with one row in two dimensions.

    Dead bins are filled from their neighbours. Views that are known to be all dead are left out
    of both results.
    """
    plane, data = geometry._plane, checks.as_real(sinogram, "sinogram")
    checks.check_shape(data, geometry.shape, "sinogram", "the geometry's views and detectors")
    with_rows = (plane.angles.size, -1, plane.detectors)
    if mask is None:
        checks.check_finite(data, "sinogram")
        return plane, data.reshape(with_rows)
    measured = _as_mask(mask, data.shape)
    data = jnp.where(measured, data, 0)
    checks.check_finite(data, "sinogram")
    data, measured = data.reshape(with_rows), measured.reshape(with_rows)
    if isinstance(measured, np.ndarray) and not (kept := measured.any(axis=(1, 2))).all():
        if not kept.any():
            raise ValueError("mask is False everywhere. It must be True where a bin was measured.")
        plane, data, measured = (
            changed(plane, angles=plane.angles[kept]),
            data[kept],
            measured[kept],
        )
    return plane, _filled(data, measured, np.argsort(plane.angles))


def _as_mask(mask: Any, shape: checks.Shape) -> Any:
    xp: Any = jnp if checks.is_traced(mask) else np
    mask = xp.asarray(mask)
    if mask.dtype != bool:
        raise TypeError(
            f"mask must be boolean, and True where a bin was measured, but has dtype {mask.dtype}."
        )
    try:
        return xp.broadcast_to(mask, shape)
    except ValueError:
        raise ValueError(
            f"mask has shape {mask.shape}, which does not broadcast to the sinogram's {shape}."
        ) from None


@jit
def _filled(data: Array, measured: Bool[Array, "views rows detectors"], order: Array) -> Array:
    """Fill along each detector row, then dead rows from other rows, then dead views from others."""
    data = _fill_axis(data, measured, 2)
    data = _fill_axis(data, measured.any(axis=2, keepdims=True), 1)
    by_angle = _fill_axis(data[order], measured.any(axis=(1, 2), keepdims=True)[order], 0)
    return by_angle[jnp.argsort(order)]


def _fill_axis(data: Array, measured: Array, axis: int) -> Array:
    """Interpolate linearly between the nearest measured bins. Past the last, repeat it."""
    size = data.shape[axis]
    index = jax.lax.broadcasted_iota(jnp.int32, measured.shape, axis)
    before = jax.lax.cummax(jnp.where(measured, index, -1), axis)
    after = jax.lax.cummin(jnp.where(measured, index, size), axis, reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == size, before, after)
    weight = (index - before).astype(data.dtype) / jnp.maximum(after - before, 1).astype(data.dtype)
    first, second = (jnp.take_along_axis(data, at, axis, mode="clip") for at in (before, after))
    return first + weight * (second - first)
