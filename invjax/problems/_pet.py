"""The simulated PET scan of Santos and De Pierro (2003)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from invjax import tomography
from invjax._core import checks
from invjax.iterative import ART, Solution, iterate
from invjax.problems._problem import Problem
from invjax.rules import GCV


def pet_scan(size: int = 95, *, views: int = 300, counts: float = 2_022_085) -> Problem:
    """A head of `size` by `size` pixels, seen by fans of `size + 6` rays all the way round.

    `y` holds the mean counts, which add up to `counts`: draw Poisson data from it. The defaults are
    the paper's, with a Shepp-Logan phantom in place of its brain atlas.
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


class SweepStudy(NamedTuple):
    """GCV's choice, beside what only a simulation knows. Entry k is the one after k sweeps.

    Attributes:
        solution: What GCV chose, with its whole history.
        images: Every iterate.
        errors: The true mean squared error in `A x`.
    """

    solution: Solution
    images: Float[np.ndarray, "sweeps ..."]
    errors: Float[np.ndarray, " sweeps"]

    @property
    def best(self) -> int:
        """The sweep of least true error."""
        return int(self.errors.argmin())

    @property
    def loss(self) -> float:
        """The chosen sweep's true error over the least."""
        return float(self.errors[int(self.solution.step)] / self.errors.min())


def sweep_study(
    problem: Problem, y: ArrayLike, *, relaxation: float = 0.025, max_steps: int = 100
) -> SweepStudy:
    """The paper's experiment: ART on noisy data `y` from the uniform start, stopped by GCV."""
    A, art = problem.A, ART(relaxation=relaxation)
    solution = iterate(A, y, art, stop=GCV(), x0="uniform", max_steps=max_steps, full_history=True)
    images = [iterate(A, y, art, x0="uniform", max_steps=0).x]
    for _ in range(max_steps):
        images.append(iterate(A, y, art, x0=images[-1], max_steps=1).x)
    errors = [np.mean(np.square(np.subtract(A @ image, problem.y))) for image in images]
    return SweepStudy(solution, np.array(images), np.array(errors))
