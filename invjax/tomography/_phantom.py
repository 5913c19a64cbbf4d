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
_NUMBERS_AT_ONCE = 2**18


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
        needed = 16 * math.prod(grid.shape) + 40 * columns * samples**2
        check_fits(needed, f"A phantom of shape {grid.shape}", "Use larger pixels.")
        x, y = Grid((rows * samples, columns * samples), grid.pixel_size / samples).centres()
        x, y = x.reshape(columns, samples), y.reshape(rows, samples)
        image = np.empty(grid.shape, checks.default_float())
        # A sample is held in about eight working arrays, and a voxel in one.
        in_a_row = max(columns * samples**2, image.size // rows // 8)
        for band in progress(_blocks(rows, in_a_row), "phantom"):
            image[..., band, :] = self._band(grid, x, y[band])
        return jnp.asarray(image)

    def _band(
        self,
        grid: Grid,
        x: Float[np.ndarray, "columns samples"],
        y: Float[np.ndarray, "rows samples"],
    ) -> Float[np.ndarray, "*slices rows columns"]:
        """Some rows of the image, whose pixels are sampled at these x and y."""
        band = np.zeros((*grid.shape[:-2], len(y), len(x)))
        for numbers in self.ellipses:
            value, a, b, x0, y0, angle = numbers[[0, 1, 2, 4, 5, 7]] if self._is_solid else numbers
            cos, sin = np.cos(angle), np.sin(angle)
            rows = _near(y - y0, np.hypot(a * sin, b * cos) + grid.pixel_size)
            columns = _near(x - x0, np.hypot(a * cos, b * sin) + grid.pixel_size)
            first, second = _turned(x[columns] - x0, y[rows, :, None, None] - y0, angle)
            radius_squared, box = (first / a) ** 2 + (second / b) ** 2, band[..., rows, columns]
            if self._is_solid:
                _add_ellipsoid(box, value, radius_squared, *numbers[[3, 6]] / grid.thickness)
            else:
                box += value * ((radius_squared <= 1).sum(axis=1).sum(axis=2) / x.shape[1] ** 2)
        # Values that cancel must give 0, not a negative rounding error that is no Poisson mean.
        band[np.abs(band) < 1e-14 * np.abs(self.ellipses[:, 0]).sum()] = 0
        return band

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
        data = np.empty(geometry.shape, checks.default_float())
        if isinstance(geometry, ConeBeam):
            for view, angle in enumerate(progress(geometry.angles, "phantom")):
                data[view] = sum(_cone_view(geometry, angle, *row) for row in self.ellipses)
            return jnp.asarray(data)
        angles = np.asarray(geometry.angles)[:, None]
        for views in _blocks(*geometry.shape):
            rays = geometry._ray(
                np.cos(angles[views]), np.sin(angles[views]), geometry._positions()
            )
            data[views] = sum(_chords(*rays, *row) for row in self.ellipses)
        return jnp.asarray(data)


def _blocks(rows: int, numbers_in_each: int) -> list[slice]:
    """The rows, a few at a time, so that the working arrays stay small."""
    step = max(1, _NUMBERS_AT_ONCE // numbers_in_each)
    return [slice(first, first + step) for first in range(0, rows, step)]


def _near(distances: Float[np.ndarray, "pixels samples"], reach: float) -> slice:
    """The run of pixels that have a sample within `reach`."""
    (near,) = np.nonzero(np.abs(distances).min(axis=1) <= reach)
    return slice(near[0], near[-1] + 1) if near.size else slice(0)


def _turned(x: Any, y: Any, angle: float) -> tuple[Any, Any]:
    """The coordinates along axes that are turned counter-clockwise by `angle`."""
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


def _add_ellipsoid(
    volume: np.ndarray, value: float, radius_squared: np.ndarray, half_axis: float, height: float
) -> None:
    """Add to each voxel its share of the vertical chords through its samples. z is in voxels."""
    rows, columns = np.nonzero(radius_squared.min(axis=(1, 3)) < 1)
    if not rows.size:
        return
    half = half_axis * np.sqrt(np.maximum(1 - radius_squared[rows, :, columns], 0))
    for index in range(len(volume)):
        top = len(volume) / 2 - index - height  # of the slice, above the ellipsoid's centre
        if top > -half_axis and top - 1 < half_axis:
            chords = np.clip(half, top - 1, top) - np.clip(-half, top - 1, top)
            volume[index, rows, columns] += value * chords.mean(axis=(1, 2))


def _chords(nx: Any, ny: Any, offset: Any, value: float, *numbers: float) -> np.ndarray:
    """One ellipse's integrals along the lines `nx x + ny y = offset`."""
    a, b, x0, y0, angle = numbers
    first, second = _turned(nx, ny, angle)
    reach = (a * first) ** 2 + (b * second) ** 2  # the square of its half width along n
    distance = offset - nx * x0 - ny * y0
    return 2 * value * a * b * np.sqrt(np.maximum(reach - distance**2, 0)) / reach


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
