"""Phantoms made of ellipses or ellipsoids, whose projections have a closed form."""

import math
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.memory import check_fits
from invjax._core.progress import progress
from invjax.tomography._geometry import ConeBeam, Scan, as_length, check_geometry, on_host
from invjax.tomography._grid import Grid, PixelSize

# Shepp and Logan (1974), with the greater contrast of Toft (1996). Angles are in degrees here.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
# In three dimensions, each of those ellipses also has a half axis along z, and a height.
_HEAD_HALF_AXES = (0.81, 0.78, 0.22, 0.28, 0.41, 0.05, 0.05, 0.05, 0.02, 0.02)
_HEAD_HEIGHTS = (0.0, 0.0, 0.0, 0.0, -0.15, 0.25, 0.25, 0.0, 0.0, 0.0)


class Phantom(eqx.Module):
    """A sum of uniform ellipses or ellipsoids, whose projections are known exactly.

    Args:
        ellipses: a row for each. An ellipse has 6 numbers: its value, its two half axes, the x
            and y of its centre, and the angle in radians from the x axis to its first half axis,
            counter-clockwise. An ellipsoid has 8: its value, three half axes of which the last is
            along z, the x, y and z of its centre, and the same angle.

    Raises:
        ValueError: if a row has another length, or a half axis is not above 0.
    """

    ellipses: Float[np.ndarray, "count numbers"]

    def __init__(self, ellipses: ArrayLike) -> None:
        self.ellipses = on_host(ellipses, "ellipses")
        if self.ellipses.ndim != 2 or self.ellipses.shape[1] not in (6, 8):
            raise ValueError(
                f"ellipses must have 6 columns, or 8 for ellipsoids, but has shape "
                f"{self.ellipses.shape}."
            )
        half_axes = self.ellipses[:, 1 : self.ellipses.shape[1] // 2]
        checks.check_positive(half_axes, "The half axes of ellipses")

    @property
    def _is_solid(self) -> bool:
        return self.ellipses.shape[1] == 8

    def image(
        self, shape: Shape, *, pixel_size: PixelSize = 1.0, samples: int = 4
    ) -> Float[Array, "*slices rows columns"]:
        """The phantom on a grid of pixels centred on the axis.

        Args:
            shape: the image's (rows, columns), or for ellipsoids the volume's (slices, rows,
                columns). Row 0 and slice 0 are on top.
            pixel_size: in the unit of the ellipses. For a volume it may be (thickness of a slice,
                side, side).
            samples: each pixel is the mean over this many points along x and along y. Along z
                the mean is exact.

        Returns:
            The image, in JAX's default precision.

        Raises:
            MemoryError: if it would not fit.
        """
        grid = Grid(shape, pixel_size, volume=self._is_solid)
        samples, (rows, columns) = checks.as_count(samples, "samples"), grid.shape[-2:]
        needed = 16 * math.prod(grid.shape) + 40 * rows * columns * samples**2
        check_fits(needed, f"A phantom of shape {grid.shape}", "Use larger pixels.")
        x, y = Grid((rows * samples, columns * samples), grid.pixel_size / samples).centres()
        image = np.zeros(grid.shape)
        for numbers in progress(self.ellipses, "phantom"):
            value, a, b, x0, y0, angle = numbers[[0, 1, 2, 4, 5, 7]] if self._is_solid else numbers
            first, second = _turned(x - x0, y - y0, angle)
            radius_squared = (first / a) ** 2 + (second / b) ** 2
            radius_squared = radius_squared.reshape(rows, samples, columns, samples)
            if self._is_solid:
                _add_ellipsoid(image, value, radius_squared, *numbers[[3, 6]] / grid.thickness)
            else:
                image += value * (radius_squared <= 1).mean(axis=(1, 3))
        # Values that cancel must give 0, not a negative rounding error that is no Poisson mean.
        image[np.abs(image) < 1e-14 * np.abs(self.ellipses[:, 0]).sum()] = 0
        return jnp.asarray(image, checks.default_float())

    def sinogram(self, geometry: Scan) -> Float[Array, "views *rows detectors"]:
        """The exact integral along the ray to the centre of each detector.

        Args:
            geometry: the scan, in the unit of the ellipses. Ellipsoids need a `ConeBeam`.

        Returns:
            An array of shape `geometry.shape`, in JAX's default precision.

        Raises:
            ValueError: if the phantom and the scan differ in their number of dimensions.
            MemoryError: if the data would not fit.
        """
        check_geometry(geometry)
        if isinstance(geometry, ConeBeam) != self._is_solid:
            raise ValueError(
                "A ConeBeam needs ellipsoids, as from shepp_logan(width, dimensions=3), and a "
                "ParallelBeam or FanBeam needs ellipses."
            )
        needed = 16 * math.prod(geometry.shape)
        check_fits(needed, f"Data of shape {geometry.shape}", "Use fewer views or detectors.")
        if isinstance(geometry, ConeBeam):
            data = np.empty(geometry.shape, checks.default_float())
            for view, angle in enumerate(progress(geometry.angles, "phantom")):
                data[view] = sum(_cone_view(geometry, angle, *row) for row in self.ellipses)
            return jnp.asarray(data)
        angles = np.asarray(geometry.angles)[:, None]
        nx, ny, offset = geometry._ray(np.cos(angles), np.sin(angles), geometry._positions())
        total = np.zeros(geometry.shape)
        for value, a, b, x0, y0, angle in self.ellipses:
            first, second = _turned(nx, ny, angle)
            reach = (a * first) ** 2 + (b * second) ** 2  # the square of its half width along n
            distance = offset - nx * x0 - ny * y0
            total += 2 * value * a * b * np.sqrt(np.maximum(reach - distance**2, 0)) / reach
        return jnp.asarray(total, checks.default_float())


def _turned(x: Any, y: Any, angle: float) -> tuple[Any, Any]:
    """The coordinates along axes that are turned counter-clockwise by `angle`."""
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


def _add_ellipsoid(
    volume: np.ndarray, value: float, radius_squared: np.ndarray, half_axis: float, height: float
) -> None:
    """Add to each voxel its share of the vertical chords through its samples. z is in voxels."""
    rows, columns = np.nonzero(radius_squared.min(axis=(1, 3)) < 1)
    half = half_axis * np.sqrt(np.maximum(1 - radius_squared[rows, :, columns], 0))
    for index in range(len(volume)):
        top = len(volume) / 2 - index - height  # of the slice, above the ellipsoid's centre
        if top > -half_axis and top - 1 < half_axis:
            chords = np.clip(half, top - 1, top) - np.clip(-half, top - 1, top)
            volume[index, rows, columns] += value * chords.mean(axis=(1, 2))


def _cone_view(cone: ConeBeam, view_angle: float, value: float, *numbers: float) -> np.ndarray:
    """One ellipsoid in one view, in the coordinates in which it is the unit sphere."""
    a, b, c, x0, y0, z0, angle = numbers
    u, z = cone._plane._positions()[None, :], cone._heights()[:, None]
    source_x, source_y = _turned(0, -cone.source_to_axis, -view_angle)
    sx, sy = _turned(source_x - x0, source_y - y0, angle)
    dx, dy = _turned(u, cone.source_to_detector, angle - view_angle)
    (sx, sy, sz), (dx, dy, dz) = (sx / a, sy / b, -z0 / c), (dx / a, dy / b, z / c)
    squared = dx**2 + dy**2 + dz**2
    # The cross product gives the ray's distance from the centre without cancellation.
    missed_by = (sy * dz - sz * dy) ** 2 + (sz * dx - sx * dz) ** 2 + (sx * dy - sy * dx) ** 2
    length = np.sqrt(u**2 + z**2 + cone.source_to_detector**2)
    return 2 * value * length * np.sqrt(np.maximum(squared - missed_by, 0)) / squared


def shepp_logan(width: float, *, dimensions: Literal[2, 3] = 2) -> Phantom:
    """The Shepp-Logan head, with the greater contrast of Toft (1996).

    Args:
        width: the side of the square or cube that holds it.
        dimensions: 2 for ellipses, or 3 for ellipsoids with the same outlines seen from above.

    Returns:
        A `Phantom` with values from 0 to 1.
    """
    checks.check_choice(dimensions, (2, 3), "dimensions")
    rows = np.array(_HEAD)
    if dimensions == 3:
        rows = np.insert(rows, [3, 5], np.transpose([_HEAD_HALF_AXES, _HEAD_HEIGHTS]), axis=1)
    lengths = [as_length(width, "width") / 2] * 2 * dimensions
    return Phantom(rows * [1, *lengths, np.pi / 180])
