"""What the solvers of a penalized problem pass to each other, and how closely they must solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

Scalar = Float[Array, ""]

# An impatient solve accepts no tolerance above this, and gives up after so many times its patience.
_LOOSEST = 0.3
_GIVING_UP = 6


class Iterate(NamedTuple):
    """Where a solve starts or ends. A solver of your own returns `start._replace(x=x)`.

    Attributes:
        x: The unknowns.
        duals: A dual variable for each penalty with a `prox`.
        curvature: The greatest curvature of the smooth part that has been met, or 0 at first.
        gap: The duality gap.
        steps: How many steps the solve took.
        code: Its `Status`, as an integer.
        memory: What the solver has learned for its next solve, if anything.
    """

    x: Float[Array, "..."]
    duals: tuple[PyTree, ...]
    curvature: Scalar
    gap: Scalar
    steps: Int[Array, ""]
    code: Int[Array, ""]
    memory: PyTree = ()


class Accuracy(NamedTuple):
    """The relative tolerance of a solve, which may depend on how much work it has done.

    Attributes:
        required: The tolerance that it must meet.
        goal: A tighter one, which it aims for at first.
        spare_work: For how many dual steps it does so.
        patience: Beyond so many steps it asks for less and less, and then gives up.
    """

    required: Scalar
    goal: Scalar
    spare_work: Scalar
    patience: Scalar

    def tolerance(self, work: Scalar, steps: Array) -> Scalar:
        """The tolerance after so much work and so many steps."""
        eased = self.required * (steps.astype(work.dtype) / self.patience) ** 2
        return jnp.where(
            work < self.spare_work, self.goal, jnp.clip(eased, self.required, _LOOSEST)
        )

    def is_spent(self, steps: Array) -> Bool[Array, ""]:
        """Whether to give up."""
        return steps.astype(self.patience.dtype) >= _GIVING_UP * self.patience
