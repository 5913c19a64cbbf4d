"""Projected Newton-CG for large problems in a box (Bertsekas, 1982; Dembo and Steihaug, 1983).

While the active set and the Hessian still change, solving with them is wasted. So the first steps
are L-BFGS (Nocedal, 1980), at one gradient each. Newton's steps finish, and alone decide success.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear.cg import LinearMap, cg, on_free
from invjax._numerics.minimize.newton import decrease, stationary_tolerance
from invjax._numerics.trees import either

_QUASI_NEWTON_STEPS = 80
_MEMORY = 5
_LOOSEST_FORCING = 0.3


class _Memory(NamedTuple):
    """Recent steps and changes of gradient, newest first, and the scale of the preconditioner."""

    steps: tuple[Array, ...]
    changes: tuple[Array, ...]
    scale: Float[Array, ""]

    def add(self, s: Array, change: Array, lengths: Array) -> "_Memory":
        curvature = jnp.vdot(s, change)
        # A pair without positive curvature is blanked, and lengthens the next step instead.
        unit = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 0)
        longer = jnp.where(jnp.any(s != 0), 4 * self.scale, self.scale)
        scale = safe.divide(curvature, jnp.sum(jnp.where(s != 0, change / lengths, 0) ** 2))
        return _Memory(
            (unit * s, *self.steps[:-1]),
            (unit * change, *self.changes[:-1]),
            jnp.where((curvature > 0) & (scale > 0), scale, longer),
        )

    def solve(self, b: Array, inverse: LinearMap, lengths: Array) -> Array:
        """The two-loop recursion, for pairs scaled to unit curvature."""
        pairs, weights = list(zip(self.steps, self.changes, strict=True)), []
        for s, change in pairs:
            weights.append(jnp.vdot(s, b))
            b = b - weights[-1] * change
        # `scale` is measured against the diagonal, which saves applying the preconditioner twice.
        x = inverse(b)
        x *= self.scale * safe.divide(
            jnp.sum(jnp.where(x != 0, b / lengths, 0) ** 2), jnp.vdot(b, x)
        )
        for s, change in reversed(pairs):
            x = x + (weights.pop() - jnp.vdot(change, x)) * s
        return x


class _Point(NamedTuple):
    """An accepted point, and the direction in which to leave it."""

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    direction: Float[Array, " n"]
    slope: Float[Array, ""]
    memory: _Memory


class _State(NamedTuple):
    point: _Point
    # How much of the direction to try next. At 0 the point itself is taken.
    fraction: Float[Array, ""]
    # Whether L-BFGS has done its part.
    settled: Bool[Array, ""]
    least_decrement: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    code: Int[Array, ""]


class _Metric(NamedTuple):
    lengths: Float[Array, " n"]
    inverse: LinearMap


class NewtonCG(NamedTuple):
    """Minimise until the Newton step is below `rtol` times x, in the scaling of the Hessian.

    `precondition(x)` returns the root of the Hessian's diagonal and an approximate inverse. There
    is no reverse mode: solve on constants, and pass the answer to `implicit_solution`.
    """

    gradient_and_value: Callable[[Array], tuple[Array, Array]]
    precondition: Callable[[Array], tuple[Array, LinearMap]]
    lower: ArrayLike
    upper: ArrayLike
    rtol: ArrayLike | None = None

    def solve(self, start: Float[Array, " n"], max_steps: int) -> tuple[Array, Array, Array]:
        """The answer, the number of gradients taken and a `Status`."""
        start = jnp.clip(start, self.lower, self.upper)

        def running(state: _State, limit: ArrayLike = max_steps) -> Array:
            return (state.code == RUNNING) & (state.steps < limit)

        def with_new_preconditioner(state: _State) -> _State:
            metric = _Metric(*self.precondition(state.point.x))
            limit = jnp.minimum(jnp.maximum(state.steps + 20, _QUASI_NEWTON_STEPS), max_steps)

            # Under vmap, a loop for each phase makes the items run their CG solves together.
            def phase(first: _State) -> _State:
                def active(state: _State) -> Array:
                    return running(state, limit) & (state.settled == first.settled)

                return jax.lax.while_loop(
                    active, lambda state: self._step(state, start, metric, active(state)), first
                )

            return jax.lax.while_loop(lambda state: running(state, limit), phase, state)

        zeros, zero, count = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.int32(0)
        blank = (zeros,) * _MEMORY
        point = _Point(start, zero, zeros, zeros, zero, _Memory(blank, blank, zero + 1))
        state = _State(point, zero, jnp.array(False), zero + jnp.inf, count, count, count + RUNNING)
        state = jax.lax.while_loop(running, with_new_preconditioner, state)
        code = jnp.where(state.code == RUNNING, int(Status.MAX_STEPS), state.code)
        return state.point.x, state.steps, code

    def _step(self, state: _State, start: Array, metric: _Metric, active: Array) -> _State:
        """Evaluate a point on the projected path. If it is good enough, find the next direction."""
        old, lengths, eps = state.point, metric.lengths, float(jnp.finfo(start.dtype).eps)
        x = jnp.clip(old.x + state.fraction * old.direction, self.lower, self.upper)
        gradient, hessian, value = jax.linearize(self.gradient_and_value, x, has_aux=True)
        size, expected = jnp.linalg.norm(lengths * x), jnp.vdot(old.gradient, old.x - x)
        actual = decrease(old.value, value, old.gradient, gradient, x - old.x, size)
        finite, fresh = jnp.isfinite(value) & jnp.isfinite(gradient).all(), state.fraction == 0

        # The second term gives a scale to a solution at zero.
        rtol = eps**0.6 if self.rtol is None else self.rtol
        tolerance = rtol * size + eps * jnp.linalg.norm(lengths * start)
        # The objective cannot judge a step that may be mere rounding.
        slight = jnp.linalg.norm(lengths * old.direction) <= tolerance
        accept = finite & (fresh | slight | (expected > 0) & (actual > 1e-4 * expected))
        by_newton = active & accept & (fresh | state.settled)
        new = old._replace(x=x, value=value, gradient=gradient)
        new, solved = self._direct(old, new, hessian, metric, by_newton, tolerance)

        decrement = jnp.sqrt(jnp.abs(jnp.vdot(gradient, new.direction)))
        small = jnp.linalg.norm(lengths * new.direction) <= tolerance
        small = accept & (small | (decrement <= 2 * eps * jnp.sqrt(jnp.abs(value))))
        converged = by_newton & small
        last = jnp.clip(x + new.direction, self.lower, self.upper)
        new = new._replace(x=jnp.where(converged, last, x))
        point = either(accept, new, old)

        # After a refusal, go to the minimum of the parabola through what it showed.
        shorter = jnp.clip(jnp.nan_to_num(expected / (2 * (expected - actual))), 0.1, 0.5)
        fraction = jnp.where(accept, 1, state.fraction * shorter)
        stalled = (fraction < 1e-6) | (state.steps + 1 >= _QUASI_NEWTON_STEPS)
        switch = ~state.settled & (small | stalled)

        improved = by_newton & (decrement < state.least_decrement)
        least = jnp.where(improved, decrement, state.least_decrement)
        close = state.settled & finite & (least <= stationary_tolerance(point.value, size))
        idle = state.idle + (close & ~improved).astype(jnp.int32)
        code = first_status(
            (fresh & ~finite, Status.NON_FINITE_INPUT),
            (solved == int(Status.INDEFINITE_PRECONDITIONER), solved),
            (converged & (solved == int(Status.INDEFINITE_HESSIAN)), solved),
            (converged | (idle > 5), Status.SUCCESS),
            (fraction < eps**2, Status.NOT_STATIONARY),
            otherwise=RUNNING,
        )
        fraction = jnp.where(switch & ~accept, 0, fraction)
        return _State(point, fraction, state.settled | switch, least, idle, state.steps + 1, code)

    def _direct(
        self,
        old: _Point,
        new: _Point,
        hessian: LinearMap,
        metric: _Metric,
        by_newton: Array,
        tolerance: Array,
    ) -> tuple[_Point, Array]:
        """The new point with its direction, and the status of the CG solve."""
        # An unknown that its own Newton step would take past a bound goes to that bound.
        alone = new.x - new.gradient / metric.lengths / metric.lengths
        free = (alone >= self.lower) & (alone <= self.upper) & (self.lower != self.upper)
        descent, inverse = jnp.where(free, -new.gradient, 0), on_free(metric.inverse, free)
        slope = jnp.linalg.norm(descent / metric.lengths)

        # Solve as accurately as the last step proved the model to be (Eisenstat and Walker, 1996),
        # but no more so than the tolerance needs.
        forcing = jnp.where(old.slope > 0, (slope / old.slope) ** 2, 1)
        forcing = jnp.maximum(forcing, 0.3 * safe.divide(tolerance, slope))
        newton = cg(
            on_free(hessian, free),
            jnp.where(by_newton, descent, 0),
            rtol=jnp.minimum(forcing, _LOOSEST_FORCING),
            max_steps=2 * len(free),
            precondition=inverse,
        )
        # L-BFGS also serves where CG finds no positive curvature.
        memory = old.memory.add(new.x - old.x, new.gradient - old.gradient, metric.lengths)
        direction = jnp.where(
            jnp.any(newton.x != 0), newton.x, memory.solve(descent, inverse, metric.lengths)
        )
        direction = jnp.where(free, direction, jnp.clip(alone, self.lower, self.upper) - new.x)
        return new._replace(direction=direction, slope=slope, memory=memory), newton.code
