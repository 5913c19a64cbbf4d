"""The experiment of Santos and De Pierro (2003): the sweep that GCV chooses, beside the best."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from invjax.iterative import ART, Solution, iterate
from invjax.problems import Problem
from invjax.rules import GCV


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
    """The paper's experiment: ART on noisy data `y` from the uniform start, stopped by GCV.

    Args:
        problem: such as `problems.pet_scan()`. Its clean data give the true errors.
        y: noisy data, shaped like `problem.y`.
        relaxation: of ART.
        max_steps: how many sweeps to run and keep.

    Returns:
        A named tuple: GCV's `solution`, with its whole history; the `images` and their true mean
            squared `errors` in `A x`, from sweep 0 on; the `best` sweep; and the `loss`, which is
            the chosen sweep's error over the least.
    """
    A, art = problem.A, ART(relaxation=relaxation)
    solution = iterate(A, y, art, stop=GCV(), x0="uniform", max_steps=max_steps, full_history=True)
    images = [iterate(A, y, art, x0="uniform", max_steps=0).x]
    for _ in range(max_steps):
        images.append(iterate(A, y, art, x0=images[-1], max_steps=1).x)
    errors = [np.mean(np.square(np.subtract(A @ image, problem.y))) for image in images]
    return SweepStudy(solution, np.array(images), np.array(errors))
