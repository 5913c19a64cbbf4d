"""A blurred image."""

import jax.numpy as jnp
import numpy as np

from invjax._core.checks import as_count, check_positive, default_float
from invjax.operators import Boundary, convolution
from invjax.problems._problem import Problem


def blur_2d(size: int = 64, *, width: float = 2.0, boundary: Boundary = "zero") -> Problem:
    """A square image of a disc, a bar, a cone and a smooth hill, under a Gaussian blur.

    Args:
        size: the pixels along each side.
        width: the blur's deviation in pixels. It is cut at four deviations.
        boundary: as for `operators.convolution`.

    Returns:
        A `Problem` whose A is an operator on images.
    """
    size = as_count(size, "size", minimum=2)
    check_positive(width, "width")
    reach = int(np.ceil(4 * width))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    kernel = np.outer(profile, profile) / profile.sum() ** 2
    A = convolution(kernel.astype(default_float()), (size, size), boundary=boundary)

    margin = (A.in_shape[0] - size) // 2
    row, column = (np.indices(A.in_shape) - margin + 0.5) / size
    disc = np.hypot(row - 0.3, column - 0.3) < 0.17
    bar = (np.abs(row - 0.3) < 0.2) & (np.abs(column - 0.72) < 0.07)
    cone = np.maximum(1 - np.hypot(row - 0.72, column - 0.28) / 0.18, 0)
    hill = np.exp(-((row - 0.74) ** 2 + (column - 0.7) ** 2) / 0.015)
    x = jnp.asarray(disc + 0.6 * bar + cone + 0.8 * hill, default_float())
    return Problem(A, x, A @ x)
