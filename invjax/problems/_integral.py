"""Integral equations of the first kind, discretized by the midpoint rule.

Each is y(s) = integral of K(s, t) x(t) dt. The names are those of Hansen's Regularization Tools.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from invjax._core.checks import as_count, check_positive, default_float
from invjax.problems._problem import Problem

Interval = tuple[float, float]


def _midpoints(size: int, interval: Interval) -> np.ndarray:
    low, high = interval
    return low + (high - low) * (np.arange(size) + 0.5) / size


def _discretize(
    size: int,
    kernel: Callable[[np.ndarray, np.ndarray], np.ndarray],
    solution: Callable[[np.ndarray], np.ndarray],
    domain: Interval = (0.0, 1.0),
    data_domain: Interval | None = None,
) -> Problem:
    size = as_count(size, "size", minimum=2)
    s, t = _midpoints(size, data_domain or domain), _midpoints(size, domain)
    A = kernel(s[:, None], t[None, :]) * (domain[1] - domain[0]) / size
    x = solution(t)
    return Problem(*(jnp.asarray(array, default_float()) for array in (A, x, A @ x)))


def shaw(size: int = 64) -> Problem:
    """Light through a slit: K = (cos s + cos t)^2 sinc^2(sin s + sin t), with two peaks in x.

    Args:
        size: the number of unknowns, and of data.

    Returns:
        A `Problem` with a dense matrix.
    """
    return _discretize(
        size,
        lambda s, t: ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2,
        lambda t: 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2),
        (-np.pi / 2, np.pi / 2),
    )


def phillips(size: int = 64) -> Problem:
    """K = f(s - t) and x = f(t) on [-6, 6], where f(u) = 1 + cos(pi u / 3) for |u| < 3.

    Args:
        size: the number of unknowns, and of data.

    Returns:
        A `Problem` with a dense matrix.
    """

    def bump(u: np.ndarray) -> np.ndarray:
        return np.where(np.abs(u) < 3, 1 + np.cos(np.pi * u / 3), 0)

    return _discretize(size, lambda s, t: bump(s - t), bump, (-6.0, 6.0))


def baart(size: int = 64) -> Problem:
    """K = exp(s cos t) and x = sin t, for s in [0, pi/2] and t in [0, pi].

    Args:
        size: the number of unknowns, and of data.

    Returns:
        A `Problem` with a dense matrix.
    """
    return _discretize(size, lambda s, t: np.exp(s * np.cos(t)), np.sin, (0, np.pi), (0, np.pi / 2))


def deriv2(size: int = 64) -> Problem:
    """The second derivative: K is Green's function of y'' = x with zero ends, and x = t.

    Args:
        size: the number of unknowns, and of data.

    Returns:
        A `Problem` with a dense matrix.
    """
    return _discretize(size, lambda s, t: np.minimum(s, t) * (np.maximum(s, t) - 1), lambda t: t)


def foxgood(size: int = 64) -> Problem:
    """K = sqrt(s^2 + t^2) and x = t on [0, 1].

    Args:
        size: the number of unknowns, and of data.

    Returns:
        A `Problem` with a dense matrix.
    """
    return _discretize(size, np.hypot, lambda t: t)


def gravity(size: int = 64, *, depth: float = 0.25) -> Problem:
    """The vertical pull of a line of mass at depth d: K = d (d^2 + (s - t)^2)^(-3/2).

    Args:
        size: the number of unknowns, and of data.
        depth: d. The deeper the mass, the more ill-posed the problem.

    Returns:
        A `Problem` with a dense matrix.
    """
    check_positive(depth, "depth")
    return _discretize(
        size,
        lambda s, t: depth * (depth**2 + (s - t) ** 2) ** -1.5,
        lambda t: np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t),
    )


def heat(size: int = 64, *, conductivity: float = 1.0) -> Problem:
    """A surface temperature from one measured inside: a Volterra equation with a pulse for x.

    K = u^(-3/2) exp(-1 / (4 k^2 u)) / (2 k sqrt(pi)) for u = s - t > 0, with k the conductivity.
    The data are taken at the end of each time step.

    Args:
        size: the number of unknowns, and of data.
        conductivity: k. The lower it is, the more ill-posed the problem.

    Returns:
        A `Problem` with a dense matrix.
    """
    size = as_count(size, "size", minimum=2)
    check_positive(conductivity, "conductivity")

    def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        u = np.abs(s - t)
        response = u**-1.5 * np.exp(-1 / (4 * conductivity**2 * u))
        return np.where(s > t, response / (2 * conductivity * np.sqrt(np.pi)), 0)

    def pulse(t: np.ndarray) -> np.ndarray:
        u = 20 * t + 10 / size
        pieces = [0.75 * u**2 / 4, 0.75 + (u - 2) * (3 - u), 0.75 * np.exp(-2 * (u - 3))]
        return np.select([u < 2, u < 3, t < 0.5], pieces)

    return _discretize(size, kernel, pulse, data_domain=(0.5 / size, 1 + 0.5 / size))


def blur_1d(size: int = 64, *, width: float = 0.03) -> Problem:
    """A step up and down, blurred by a Gaussian whose deviation is `width` of the interval.

    Args:
        size: the number of unknowns, and of data.
        width: the Gaussian's deviation.

    Returns:
        A `Problem` with a dense matrix.
    """
    check_positive(width, "width")
    return _discretize(
        size,
        lambda s, t: np.exp(-0.5 * ((s - t) / width) ** 2) / (width * np.sqrt(2 * np.pi)),
        lambda t: np.where((t > 0.3) & (t < 0.7), 1.0, 0.0),
    )
