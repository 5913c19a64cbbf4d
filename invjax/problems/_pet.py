"""The simulated PET scan of Santos and De Pierro (2003)."""

import numpy as np

from invjax import tomography
from invjax._core import checks
from invjax.problems._problem import Problem


def pet_scan(size: int = 95, *, views: int = 300, counts: float = 2_022_085) -> Problem:
    """A head of `size` by `size` pixels, seen by fans of `size + 6` rays all the way round.

    `y` holds the mean counts, which add up to `counts`: draw Poisson data from it. The defaults are
    the paper's, with a Shepp-Logan phantom in place of its brain atlas.

    Args:
        size: the pixels along each side.
        views: the number of fans.
        counts: the sum of the mean counts.

    Returns:
        A `Problem` whose A is a projector from images to (views, rays).
    """
    size, views = checks.as_count(size, "size"), checks.as_count(views, "views")
    checks.check_positive(counts, "counts")
    geometry = tomography.FanBeam(
        np.arange(views) * 2 * np.pi / views,
        detectors=size + 6,
        spacing=2.0,
        source_to_axis=2.0 * size,
        source_to_detector=4.0 * size,
    )
    A = tomography.projector(geometry, (size, size), model="line")
    x = tomography.shepp_logan(size).image((size, size))
    x *= counts / (A @ x).sum()
    return Problem(A, x, A @ x)
