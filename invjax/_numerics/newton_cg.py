"""Projected Newton-CG for large problems in a box (Bertsekas, 1982; Dembo and Steihaug, 1983)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from invjax._core.status import Status, first_status
from invjax._numerics import safe
from invjax._numerics.cg import LinearMap, cg
from invjax._numerics.newton import RUNNING, decrease, stationary_tolerance

_FIRST_ROUND = 3
_LOOSEST = 0.3


class State(NamedTuple):
    """The best point so far, and the step that is being tried from it."""

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    direction: Float[Array, " n"]
    fraction: Float[Array, ""]
    slope: Float[Array, ""]
    least_decrement: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    products: Int[Array, ""]
    code: Int[Array, ""]


def newton_cg(
    gradient_and_value: Callable[[Array], tuple[Array, Array]],
    start: Float[Array, " n"],
    precondition: Callable[[Array], tuple[Array, LinearMap]],
    *,
    lower: ArrayLike,
    upper: ArrayLike,
    rtol: ArrayLike,
    max_steps: ArrayLike,
) -> State:
    """Minimise until the Newton step is below `rtol` times x, in the scaling of the Hessian.

    `precondition(x)` returns the root of the Hessian's diagonal and an approximate inverse. A step
    is one evaluation, followed by a truncated CG solve if the point is accepted. It has no reverse
    mode: solve on constants, and pass the answer to `implicit_solution`.
    """
    start = jnp.clip(start, lower, upper)
    eps = float(jnp.finfo(start.dtype).eps)

    def step(state: State, lengths: Array, inverse: LinearMap) -> State:
        first = state.steps == 0
        x = jnp.clip(state.x + state.fraction * state.direction, lower, upper)
        gradient, hessian, value = jax.linearize(gradient_and_value, x, has_aux=True)
        s, size = x - state.x, safe.norm(lengths * x) + eps * safe.norm(lengths * start) / rtol
        expected = -jnp.vdot(state.gradient, s)
        actual = decrease(state.value, value, state.gradient, gradient, s, size)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accept = finite & (first | (expected > 0) & (actual > 1e-4 * expected))

        # An unknown that its own Newton step would take past a bound goes to that bound.
        alone = x - gradient / lengths / lengths
        free = (alone >= lower) & (alone <= upper) & (lower != upper)
        descent = jnp.where(free & accept, -gradient, 0)
        slope = safe.norm(descent / lengths)
        # Solve as accurately as the last step proved the model to be (Eisenstat and Walker, 1996).
        forcing = jnp.where(
            first, _LOOSEST, jnp.minimum(safe.divide(slope, state.slope) ** 2, _LOOSEST)
        )
        forcing = jnp.clip(forcing, 0.3 * safe.divide(rtol * size, slope), _LOOSEST)

        def on_free(function: LinearMap) -> LinearMap:
            return lambda v: jnp.where(free, function(v), 0)

        solve = cg(
            on_free(hessian), descent, rtol=forcing, max_steps=len(x), precondition=on_free(inverse)
        )
        # With no positive curvature to go by, move downhill by at least as much as last time.
        stretch = jnp.maximum(1, 4 * safe.divide(safe.norm(lengths * s), slope))
        downhill = stretch * descent / lengths / lengths
        direction = jnp.where(jnp.any(solve.x != 0), solve.x, downhill)
        direction = jnp.where(free, direction, jnp.clip(alone, lower, upper) - x)

        decrement = jnp.sqrt(jnp.abs(jnp.vdot(gradient, direction)))
        converged = accept & (
            (safe.norm(lengths * direction) <= rtol * size)
            | (decrement <= 2 * eps * jnp.sqrt(jnp.abs(value)))
        )
        # The minimum of the parabola through what the refused step showed.
        shorter = jnp.clip(jnp.nan_to_num(expected / (2 * (expected - actual))), 0.1, 0.5)
        taken = State(x, value, gradient, direction, jnp.ones_like(value), slope, *state[6:])
        refused = state._replace(fraction=state.fraction * shorter)
        new = jax.tree.map(lambda a, b: jnp.where(accept, a, b), taken, refused)

        improved = accept & (decrement < state.least_decrement)
        least = jnp.where(improved, decrement, state.least_decrement)
        close = least <= stationary_tolerance(new.value, safe.norm(lengths * new.x))
        idle = state.idle + (close & ~improved).astype(jnp.int32)
        failed = accept & (solve.code == int(Status.INDEFINITE_PRECONDITIONER))
        code = first_status(
            (first & ~finite, Status.NON_FINITE_INPUT),
            (failed, Status.INDEFINITE_PRECONDITIONER),
            (converged & (solve.code == int(Status.INDEFINITE_HESSIAN)), solve.code),
            (converged | (idle > 5), Status.SUCCESS),
            (new.fraction < eps**2, Status.NOT_STATIONARY),
            otherwise=RUNNING,
        )
        return new._replace(
            x=jnp.where(converged, jnp.clip(x + direction, lower, upper), new.x),
            least_decrement=least,
            idle=idle,
            steps=state.steps + 1,
            products=state.products + solve.steps,
            code=code,
        )

    def running(state: State, limit: ArrayLike = max_steps) -> Array:
        return (state.code == RUNNING) & (state.steps < limit)

    def one_round(state: State) -> State:
        # The Hessian changes most at first, so each preconditioner serves longer than the last.
        lengths, inverse = precondition(state.x)
        limit = jnp.minimum(4 * state.steps + _FIRST_ROUND, max_steps)
        return jax.lax.while_loop(
            lambda state: running(state, limit), lambda state: step(state, lengths, inverse), state
        )

    zeros, zero, none = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.int32(0)
    state = State(
        start, zero, zeros, zeros, zero, zero, zero + jnp.inf, none, none, none, none + RUNNING
    )
    state = jax.lax.while_loop(running, one_round, state)
    return state._replace(code=jnp.where(state.code == RUNNING, int(Status.MAX_STEPS), state.code))
