"""The axes along which a penalty takes differences."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape

Axes = tuple[int, ...] | None


def as_axes(axes: Any) -> Axes:
    if axes is None:
        return None
    listed = axes if np.iterable(axes) else (axes,)
    return tuple(checks.as_count(axis, "each of axes", minimum=-32) for axis in listed)


def usable_axes(axes: Axes, shape: Shape, order: int, name: str) -> list[int]:
    """The axes along which to take differences. By default, all that are long enough."""
    if axes is None:
        found = [axis for axis, size in enumerate(shape) if size > order]
    elif any(not -len(shape) <= axis < len(shape) for axis in axes):
        raise ValueError(f"axes in {name} is {axes}, but x has shape {shape}.")
    else:
        found = sorted({axis % len(shape) for axis in axes})
    if not found or any(shape[axis] <= order for axis in found):
        raise ValueError(f"{name} needs axes longer than {order}, but x has shape {shape}.")
    return found


def padded(array: Array, shape: Shape) -> Array:
    """The array with zeros at the end of each axis, up to that shape."""
    return jnp.pad(array, [(0, full - size) for size, full in zip(array.shape, shape, strict=True)])


def forward_difference(x: Array, axis: int) -> Array:
    """The differences along an axis, with 0 in the last place."""
    return padded(jnp.diff(x, axis=axis), x.shape)
