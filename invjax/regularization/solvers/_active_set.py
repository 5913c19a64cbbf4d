"""The exact solver for a small least-squares problem in a box."""

import equinox as eqx
import jax.numpy as jnp

from invjax._numerics.iterate import Iterate
from invjax._numerics.linear import dense
from invjax._numerics.minimize.active_set import bounded_least_squares
from invjax.regularization.objective import ScaledObjective
from invjax.regularization.solvers._base import Solver


class ActiveSet(Solver):
    """Lawson and Hanson's method. `max_steps` is that of one solve, or None for the default."""

    max_steps: int | None = eqx.field(static=True)

    name = "active-set"

    def solve(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        objective.count_step()
        x, matrices, strengths = start.x, objective.matrices, objective.strengths
        sides = [matrices.data.reduce(objective.y)]
        for i, (term, J) in enumerate(zip(objective.terms, matrices.penalties, strict=True)):
            pull = jnp.zeros(len(J.rows), x.dtype) if term.target is None else J.reduce(term.target)
            sides.append(jnp.sqrt(strengths[i]) * pull)
        matrix = jnp.concatenate([matrices.data.rows, matrices.penalty_rows(strengths)])
        # One factorization leaves the steps a square matrix, with the right-hand side beside it.
        square = dense.gram_factor(jnp.column_stack([matrix, jnp.concatenate(sides)])).T[:-1]
        lower, upper = (jnp.broadcast_to(bound, x.shape).ravel() for bound in objective.bounds)
        limit = self.max_steps or 100 + 20 * x.size
        found = bounded_least_squares(square[:, :-1], square[:, -1], x.ravel(), lower, upper, limit)
        return start._replace(x=found.x.reshape(x.shape), steps=found.steps, code=found.code)
