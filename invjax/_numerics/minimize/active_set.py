"""Linear least squares in a box, solved exactly (Lawson and Hanson 1974; Stark and Parker 1995).

Each step factors the free columns by QR, so the condition number is never squared, and float32
serves for kernels as flat as Laplace's. There is no reverse mode: solve on constants, and pass the
answer to `implicit_solution`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import lapack
from invjax._core.status import RUNNING, Status, first_status

# A column within this many times eps of the span of the others counts as dependent on them.
_DEPENDENT = 8
# In exact arithmetic each free set beats the last. After so many that do not, it is rounding.
_PATIENCE = 3


class State(NamedTuple):
    """A feasible point. `code` is `RUNNING`, and then a `Status`."""

    x: Float[Array, " n"]
    free: Bool[Array, " n"]
    # The least residual at the minimum over any free set, and the sets that have not beaten it.
    least: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    code: Int[Array, ""]


def bounded_least_squares(
    matrix: Float[Array, "n n"],
    b: Float[Array, " n"],
    start: Float[Array, " n"],
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    max_steps: int,
) -> State:
    """Minimise |matrix x - b| in [lower, upper], from the free set of `start`.

    The status is `SINGULAR_HESSIAN` if the columns that end free are dependent to rounding.
    """
    eps = float(jnp.finfo(b.dtype).eps)
    lengths = jnp.linalg.norm(matrix, axis=0)
    least_pivots = eps * jnp.where(lengths > 0, lengths, 1)

    def misfit(x: Array) -> Array:
        return jnp.linalg.norm(b - jnp.sum(matrix * x[None, :], axis=1))

    def advance(state: State) -> State:
        x, free = state.x, state.free
        step, left, pull, dependent = _subspace(matrix, b - matrix @ x, free, least_pivots)

        # Go as far as the first bound, or all the way and back into the box if that is better.
        wall = jnp.where(step < 0, lower, upper)
        room = jnp.where(step != 0, (wall - x) / step, jnp.inf)
        reach = jnp.minimum(room.min(), 1)
        shares = reach ** jnp.array([1, 2 / 3, 1 / 3, 0], b.dtype)
        blocked = room[None, :] <= shares[:, None]
        trials = jnp.where(blocked, wall[None, :], x[None, :] + shares[:, None] * step[None, :])
        best = jnp.argmin(jnp.nan_to_num(jax.vmap(misfit)(trials), nan=jnp.inf))
        x, arrived = jnp.clip(trials[best], lower, upper), ~blocked[best].any()

        # At the minimum over the free set, release every unknown that would gain by moving in.
        rounding = eps * (jnp.linalg.norm(b) + jnp.linalg.norm(lengths * x))
        inward = jnp.where(x <= lower, pull, -pull)
        released = arrived & ~free & (lower < upper) & (inward > rounding / 4)
        idle = jnp.where(arrived, jnp.where(left < state.least, 0, state.idle + 1), state.idle)
        done = arrived & (~released.any() | (idle >= _PATIENCE))
        code = first_status(
            (~jnp.isfinite(left), Status.BREAKDOWN),
            (done & dependent, Status.SINGULAR_HESSIAN),
            (done, Status.SUCCESS),
            (state.steps + 1 >= max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        least = jnp.where(arrived, jnp.minimum(left, state.least), state.least)
        return State(x, free & ~blocked[best] | released, least, idle, state.steps + 1, code)

    x = jnp.clip(start, lower, upper)
    free, never = (x > lower) & (x < upper), jnp.full((), jnp.inf, b.dtype)
    first = State(x, free, never, jnp.int32(0), jnp.int32(0), jnp.int32(RUNNING))
    return jax.lax.while_loop(lambda state: state.code == RUNNING, advance, first)


def _subspace(
    matrix: Array, residual: Array, free: Array, least_pivots: Array
) -> tuple[Array, Array, Array, Array]:
    """The step to the minimum over the free unknowns, and what is known there.

    That is the norm of the residual; its component along each other column, after the free ones
    have been projected out; and whether the free columns are dependent.
    """
    n, order = len(free), jnp.argsort(~free, stable=True)
    factor = lapack.qr(jnp.column_stack([matrix[:, order], residual]), mode="r")
    factor, turned, leading = factor[:, :n], factor[:, n], jnp.arange(n) < free.sum()
    pivots, least = jnp.diagonal(factor), least_pivots[order]
    dependent = jnp.any(leading & (jnp.abs(pivots) < _DEPENDENT * least))
    pivots = jnp.where(leading, jnp.where(jnp.abs(pivots) < least, least, pivots), 1)
    triangle = jnp.where(
        jnp.eye(n, dtype=bool), pivots[None, :], jnp.where(leading[None, :], factor, 0)
    )
    step = lapack.solve_triangular(triangle, jnp.where(leading, turned, 0), lower=False)

    rest, beyond = jnp.where(leading, 0, turned), jnp.where(leading[:, None], 0, factor)
    spans = jnp.linalg.norm(beyond, axis=0)
    pull = jnp.where(spans > _DEPENDENT * least, (rest @ beyond) / spans, 0)
    back = jnp.argsort(order)
    return step[back], jnp.linalg.norm(rest), pull[back], dependent
