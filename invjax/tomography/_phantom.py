"""Phantoms made of ellipses, whose projections have a closed form."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.tomography._geometry import Geometry, Grid, as_length, check_geometry, on_host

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


class Phantom(eqx.Module):
    """A sum of uniform ellipses, whose projections are known exactly.

    Args:
        ellipses: a row for each: its value, its two half axes, the x and y of its centre, and the
            angle in radians from the x axis to its first half axis, counter-clockwise.

    Raises:
        ValueError: if a row has another length, or a half axis is not above 0.
    """

    ellipses: Float[np.ndarray, "count 6"]

    def __init__(self, ellipses: ArrayLike) -> None:
        self.ellipses = on_host(ellipses, "ellipses")
        if self.ellipses.ndim != 2 or self.ellipses.shape[1] != 6:
            raise ValueError(f"ellipses must have 6 columns, but has shape {self.ellipses.shape}.")
        checks.check_positive(self.ellipses[:, 1:3], "The half axes of ellipses")

    def image(
        self, shape: Shape, *, pixel_size: float = 1.0, samples: int = 4
    ) -> Float[Array, "rows columns"]:
        """The phantom on a grid of pixels centred on the axis.

        Args:
            shape: the image's (rows, columns). Row 0 is on top.
            pixel_size: in the unit of the ellipses.
            samples: each pixel is the mean over this many points along each axis.

        Returns:
            The image, in JAX's default precision.
        """
        grid, samples = Grid(shape, pixel_size), checks.as_count(samples, "samples")
        rows, columns = grid.shape
        x, y = Grid((rows * samples, columns * samples), grid.pixel_size / samples).centres()
        image = np.zeros(grid.shape)
        for value, a, b, x0, y0, angle in self.ellipses:
            first = (x - x0) * np.cos(angle) + (y - y0) * np.sin(angle)
            second = (y - y0) * np.cos(angle) - (x - x0) * np.sin(angle)
            inside = (first / a) ** 2 + (second / b) ** 2 <= 1
            image += value * inside.reshape(rows, samples, columns, samples).mean(axis=(1, 3))
        # Values that cancel must give 0, not a negative rounding error that is no Poisson mean.
        image[np.abs(image) < 1e-14 * np.abs(self.ellipses[:, 0]).sum()] = 0
        return jnp.asarray(image, checks.default_float())

    def sinogram(self, geometry: Geometry) -> Float[Array, "views detectors"]:
        """The exact integral along the ray to the centre of each detector.

        Args:
            geometry: the scan, in the unit of the ellipses.

        Returns:
            An array of shape `geometry.shape`, in JAX's default precision.
        """
        check_geometry(geometry)
        angles = np.asarray(geometry.angles)[:, None]
        nx, ny, offset = geometry._ray(np.cos(angles), np.sin(angles), geometry._positions())
        total = np.zeros(geometry.shape)
        for value, a, b, x0, y0, angle in self.ellipses:
            cos, sin = np.cos(angle), np.sin(angle)
            reach = (a * (nx * cos + ny * sin)) ** 2 + (b * (ny * cos - nx * sin)) ** 2
            distance = offset - nx * x0 - ny * y0
            total += 2 * value * a * b * np.sqrt(np.maximum(reach - distance**2, 0)) / reach
        return jnp.asarray(total, checks.default_float())


def shepp_logan(width: float) -> Phantom:
    """The Shepp-Logan head, with the greater contrast of Toft (1996).

    Args:
        width: the side of the square that holds it.

    Returns:
        A `Phantom` with values from 0 to 1.
    """
    half = as_length(width, "width") / 2
    return Phantom(np.array(_HEAD) * [1, half, half, half, half, np.pi / 180])
