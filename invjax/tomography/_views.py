"""A geometry in the form that the projection kernel takes: a table of views, in pixels."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from invjax._core import checks
from invjax._core.memory import check_fits
from invjax.operators import LONGEST_AXIS, Sizes, View
from invjax.tomography._geometry import ConeBeam, FanBeam, Scan
from invjax.tomography._grid import Grid

# Detectors and pixels whose sizes differ by more than this factor are in different units.
_LARGEST_RATIO = 1e9
MISSES = (
    "The detector misses the image in every view. Check center, which is a detector index "
    "counted from 0, and that pixel_size is in the unit of the geometry."
)


def table_of_views(geometry: Scan, grid: Grid) -> tuple[Any, Sizes]:
    """The table, which is traced if the geometry is, and the lengths of the arrays' axes."""
    plane, size = geometry._plane, grid.pixel_size
    plane._check_clears(grid.radius + size)  # Interpolation reaches past the outermost pixels.
    to_pixels = 1 / (size * plane._magnification(0.0))
    if isinstance(geometry, ConeBeam):
        slices, rows = grid.shape[0], geometry.detectors[0]
        center_row = geometry.center_row
        row_pitch = geometry.row_spacing * to_pixels * (size / grid.thickness)
    else:
        slices, rows, center_row, row_pitch = 1, 1, 0.0, 1.0
    xp: Any = jnp if checks.is_traced(geometry) else np
    view = View(
        cos=xp.cos(plane.angles),
        sin=xp.sin(plane.angles),
        center=plane.center,
        pitch=plane.spacing * to_pixels,
        curvature=size / plane.source_to_axis if isinstance(plane, FanBeam) else 0.0,
        center_row=center_row,
        row_pitch=row_pitch,
    )
    if not all(1 / _LARGEST_RATIO < pitch < _LARGEST_RATIO for pitch in (view.pitch, row_pitch)):
        raise ValueError(
            f"pixel_size={size:g} is far from the detectors' spacing. Give both in the same unit."
        )
    cone = isinstance(geometry, ConeBeam)
    sizes = Sizes(grid.shape[-2], grid.shape[-1], slices, plane.detectors, rows, cone)
    _check_sizes(sizes, plane.angles.size)
    return xp.stack(xp.broadcast_arrays(*view), axis=1), sizes


def _check_sizes(sizes: Sizes, views: int) -> None:
    image, data = math.prod(sizes.image(1)), views * math.prod(sizes.view(1))
    remedy = "Use larger pixels, or fewer views or detectors."
    # Each is held twice while its axes are put in the kernel's order.
    needed = 2 * (image + data) * checks.default_float().itemsize
    check_fits(needed, f"A projection between {image:,} pixels and {data:,} rays", remedy)
    if max(sizes) > LONGEST_AXIS:
        raise MemoryError(f"No axis may be longer than {LONGEST_AXIS:,}. {remedy}")


def check_meets(table: Any, sizes: Sizes) -> None:
    """Refuse a detector that is beside, above or below the image's shadow in every view."""
    if (known := checks.known_value(table)) is None:
        return
    view = View(*known.T[:, :, None])
    x = np.array([[-1, -1, 1, 1]]) * sizes.columns / 2
    y = np.array([[-1, 1, -1, 1]]) * sizes.rows / 2
    depth = 1 + view.curvature * (y * view.cos - x * view.sin)
    columns = view.center + (x * view.cos + y * view.sin) / (view.pitch * depth)
    half = sizes.slices / 2 / (view.row_pitch * depth)
    rows = view.center_row + np.hstack([-half, half])

    def meets(corners: np.ndarray, count: int) -> np.ndarray:
        return (corners.max(axis=1) >= 0) & (corners.min(axis=1) <= count - 1)

    if not np.any(meets(columns, sizes.detectors) & meets(rows, sizes.detector_rows)):
        raise ValueError(MISSES)
