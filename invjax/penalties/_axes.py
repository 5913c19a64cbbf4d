"""The axes along which a penalty takes differences."""

from typing import Any

import numpy as np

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
