"""The simulated transmission scan of a thorax in Fessler (1995), and its penalized likelihood."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from invjax import tomography
from invjax._core import checks
from invjax.tomography import objectives

__all__ = ["deviation_map", "thorax_objective", "thorax_scan", "width"]

# Attenuation in 1/mm, half axes, centre and tilt: the body, two lungs, the spine and the sternum.
_THORAX = (
    (0.0096, 200, 120, 0, 0, 0),
    (-0.0071, 55, 78, -100, 5, 0),
    (-0.0071, 55, 78, 100, 5, 0),
    (0.0069, 20, 20, 0, -80, 0),
    (0.0069, 16, 9, 0, 98, 0),
)


def thorax_objective(x: Array, y: Array, args: tuple) -> Float[Array, ""]:
    """The paper's equation 14, with the sign of a minimisation, for an `Estimator`.

    Args:
        x: the attenuation image.
        y: the counts.
        args: as `thorax_scan` returns them.

    Returns:
        The negative log-likelihood for each unit of scan time, plus the roughness penalty.
    """
    A, efficiency, duration, strength = args
    likelihood = objectives.transmission(x, y, A, blank=duration * efficiency) / duration
    return likelihood + strength * objectives.roughness(x, neighbours=8)


def thorax_scan(
    counts: float, *, coarser: int = 1, strength: float = 256.0
) -> tuple[Any, Array, Array, tuple]:
    """The paper's scan: 64 x 128 pixels, 96 views and 192 detectors of uneven efficiency.

    Args:
        counts: the sum of the mean counts.
        coarser: divides the numbers of views, of detectors and of pixels along each side.
        strength: of the roughness penalty.

    Returns:
        The geometry, the true image, the mean counts, and the `args` of `thorax_objective`: the
            projector, the detectors' efficiencies, the scan's duration and the strength.
    """
    checks.check_positive(counts, "counts")
    coarser = checks.as_count(coarser, "coarser")
    angles = np.linspace(0, np.pi, 96 // coarser, endpoint=False)
    count, spacing = 192 // coarser, 3.0 * coarser
    geometry = tomography.ParallelBeam(
        angles, detectors=count, spacing=spacing, center=(count - 1) / 2
    )
    grid: dict[str, Any] = {"shape": (64 // coarser, 128 // coarser), "pixel_size": 4.5 * coarser}
    A = tomography.projector(geometry, **grid, model="strip", strip_width=6.0 * coarser)
    truth = tomography.Phantom(np.array(_THORAX)).image(**grid)
    efficiency = jnp.asarray(np.random.default_rng(0).lognormal(0, 0.3, A.out_shape))
    rate = efficiency * jnp.exp(-(A @ truth))
    duration = counts / float(rate.sum())
    return geometry, truth, duration * rate, (A, efficiency, duration, strength)


def deviation_map(x: ArrayLike, mean: ArrayLike, args: tuple) -> Float[np.ndarray, "rows columns"]:
    """The paper's equation 16 for every pixel, by dense algebra on the pixels above 0.

    It equals `Uncertainty.std()`, which takes one solve for each pixel. The map varies by only a
    few percent, which random probes would drown.

    Args:
        x: the estimate from the mean counts.
        mean, args: as `thorax_scan` returns them.

    Returns:
        The deviations, which are NaN where x is 0.
    """
    operator, efficiency, duration, strength = args
    x, A = np.asarray(x, float), operator.to_scipy()
    free = np.flatnonzero(x > 0)

    def information(rates: np.ndarray) -> np.ndarray:
        return (A[:, free].T @ scipy.sparse.diags_array(rates) @ A[:, free]).toarray()

    # A pixel is tied to its four nearest neighbours by 1, and to the diagonal ones by 1 / sqrt 2.
    down, across = (
        scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=-1) for n in x.shape
    )
    ties = scipy.sparse.kronsum(across, down) + scipy.sparse.kron(down, across) / 2**0.5
    R = (scipy.sparse.diags_array(ties.sum(axis=1)) - ties).tocsr()[free][:, free].toarray()
    rates = np.ravel(efficiency) * np.exp(-(A @ x.ravel()))
    inverse = np.linalg.inv(information(rates) + strength * R)
    deviations = np.full(x.size, np.nan)
    deviations[free] = np.sqrt(np.sum(inverse @ information(np.ravel(mean)) * inverse, axis=1))
    return deviations.reshape(x.shape) / duration


def width(response: ArrayLike, centre: tuple[int, int]) -> float:
    """The resolution at which the paper compares two methods.

    Args:
        response: a method's image of a single pixel.
        centre: the row and the column of that pixel.

    Returns:
        The full width at half maximum in pixels, averaged over the row and the column.
    """

    def half(profile: np.ndarray) -> float:
        below = np.argmax(profile < profile[0] / 2)
        return np.interp(profile[0] / 2, profile[[below, below - 1]], [below, below - 1])

    r, (i, j) = np.asarray(response), centre
    return sum(map(half, (r[i, j:], r[i, j::-1], r[i:, j], r[i::-1, j]))) / 2
