"""The solve: splitting; or gradient steps, with the multipliers where a small problem is slow."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from invjax._core.status import RUNNING
from invjax._numerics.iterate import Accuracy, Iterate, Scalar
from invjax._numerics.proximal import gradient, multipliers, splitting
from invjax._numerics.proximal.problem import ProximalProblem

# Up to this many unknowns the Hessian may be formed.
LARGEST_DENSE = 600
# The multipliers take over once the gradient steps have cost as much as this many of Newton's.
_PATIENCE = 15


def solve(problem: ProximalProblem, start: Iterate, accuracy: Accuracy, max_steps: int) -> Iterate:
    """The minimum, from a start that is moved inside the bounds.

    There is no reverse mode: solve on constants, and then see `derivative`.
    """

    def descend(point: Iterate, work: Scalar, allowed: ArrayLike) -> tuple[Iterate, Scalar]:
        last = jax.lax.while_loop(
            lambda state: (state.code == RUNNING) & (state.work < work + allowed),
            lambda state: gradient.step(problem, state, accuracy, max_steps),
            gradient.begin(problem, point, work),
        )
        found = Iterate(
            x=last.here.x,
            duals=last.duals,
            curvature=last.curvature,
            gap=last.gap,
            steps=last.steps,
            code=last.code,
        )
        return found, last.work

    def one_round(carry: tuple[Iterate, Scalar]) -> tuple[Iterate, Scalar]:
        point, work = carry
        point, work = descend(
            point, work, _PATIENCE * multipliers.step_cost(start.x.size) + work / 2
        )
        return jax.lax.cond(
            eqxi.unvmap_any(point.code == RUNNING),
            lambda: multipliers.improve(problem, point, accuracy, work),
            lambda: (point, work),
        )

    first = start._replace(steps=jnp.int32(0), code=jnp.int32(RUNNING)), 0 * start.gap
    if problem.spectra:
        return splitting.solve(problem, first[0], accuracy, max_steps)
    if start.x.size > LARGEST_DENSE:
        return descend(*first, jnp.inf)[0]
    return jax.lax.while_loop(lambda carry: carry[0].code == RUNNING, one_round, first)[0]
