"""The solve: gradient steps, and for a small problem the multipliers where those are slow."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from invjax._core.status import RUNNING
from invjax._numerics.proximal import gradient, multipliers
from invjax._numerics.proximal.problem import Effort, Point, Proximal, Scalar

# Up to this many unknowns the Hessian may be formed.
LARGEST_DENSE = 600
# The multipliers take over once the gradient steps have cost as much as this many of Newton's.
_PATIENCE = 15


def solve(problem: Proximal, start: Point, effort: Effort, max_steps: int) -> Point:
    """The minimum, from a start that is moved inside the bounds.

    There is no reverse mode: solve on constants, and then see `derivative`.
    """

    def descend(point: Point, work: Scalar, allowed: ArrayLike) -> tuple[Point, Scalar]:
        last = jax.lax.while_loop(
            lambda state: (state.code == RUNNING) & (state.work < work + allowed),
            lambda state: gradient.step(problem, state, effort, max_steps),
            gradient.begin(problem, point, work),
        )
        found = Point(last.here.x, last.duals, last.curvature, last.gap, last.steps, last.code)
        return found, last.work

    def one_round(carry: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
        point, work = descend(
            *carry, _PATIENCE * multipliers.step_cost(start.x.size) + carry[1] / 2
        )
        return jax.lax.cond(
            eqxi.unvmap_any(point.code == RUNNING),
            lambda: multipliers.improve(problem, point, effort, work),
            lambda: (point, work),
        )

    first = start._replace(steps=jnp.int32(0), code=jnp.int32(RUNNING)), 0 * start.gap
    if start.x.size > LARGEST_DENSE:
        return descend(*first, jnp.inf)[0]
    return jax.lax.while_loop(lambda carry: carry[0].code == RUNNING, one_round, first)[0]
