"""Projected Newton-CG for large problems in a box (Bertsekas, 1982; Dembo and Steihaug, 1983).

A solve has three phases. While the active set and the Hessian still change, solving with them is
wasted, so the first steps are L-BFGS, at one gradient each. Newton's steps finish, and alone decide
whether the point is stationary. Last, conjugate gradients on a random vector look for a direction
of negative curvature, which would make that point a saddle or a maximum.

For a quadratic without bounds the first phase is one accurate solve by conjugate gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import safe
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.linear.cg import CGResult, LinearMap, cg, curvature_probe, on_free
from invjax._numerics.minimize import stationarity
from invjax._numerics.minimize.lbfgs import Memory
from invjax._numerics.minimize.newton import PATIENCE, SUFFICIENT_DECREASE, trapezoid
from invjax._numerics.minimize.stationarity import DataScale, Distance
from invjax._numerics.trees import either

_QUASI_NEWTON_STEPS = 80
# The preconditioner is measured again after this many of Newton's steps.
_STEPS_PER_PRECONDITIONER = 20
# The default tolerance is eps to this power. Each further digit costs as many products as the last.
_DIGITS = 0.6
# The largest relative residual to which CG solves for a step.
_LOOSEST_FORCING = 0.3
# The residual of a solve may hide a step this many times as long, at a condition number of 1e7.
_HIDDEN = 3e3
# Steps without progress after which to give up, where rounding would explain them.
_PATIENCE_AT_ROUNDING = 5
# Up to this many unknowns, products are cheap enough for a full test of the curvature.
ALWAYS_TESTED = 2000
_FULL_TEST_STEPS = 300


class _Point(NamedTuple):
    """An accepted point, and the direction in which to leave it."""

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    direction: Float[Array, " n"]
    # The norm of the gradient on the free set, in the scaling of the Hessian's diagonal.
    slope: Float[Array, ""]
    memory: Memory | None
    # How much of the decrement CG may have missed, if it met a curvature lost in rounding.
    unresolved: Float[Array, ""]

    def distance(self, lengths: Array) -> Distance:
        """How far the minimum is, if the direction is Newton's step."""
        decrement = jnp.sqrt(jnp.abs(jnp.vdot(self.gradient, self.direction))) + self.unresolved
        return Distance(self.x, lengths, self.value, decrement, self.direction)


class State(NamedTuple):
    """The best point so far. `code` is `RUNNING`, and then a `Status`."""

    point: _Point
    # How much of the direction to try next. At 0 the point itself is taken.
    fraction: Float[Array, ""]
    # Whether L-BFGS has done its part, and whether Newton's method has.
    settled: Bool[Array, ""]
    stationary: Bool[Array, ""]
    # The least decrement since the value last fell, and the steps since either of them did.
    least_decrement: Float[Array, ""]
    idle: Int[Array, ""]
    # The gradients taken, and those together with the products with the Hessian.
    steps: Int[Array, ""]
    work: Int[Array, ""]
    in_range: Bool[Array, ""]
    code: Int[Array, ""]


class _Metric(NamedTuple):
    """The root of the Hessian's diagonal, an approximate inverse, and the sizes of the data."""

    lengths: Float[Array, " n"]
    inverse: LinearMap
    data: DataScale


class NewtonCG(NamedTuple):
    """Minimise until Newton's step is below `rtol` times x, in the scaling of the Hessian.

    Where the variation of the data is smaller than x, as it is under an offset, it takes the place
    of x. With the default `rtol`, the point must also pass `stationarity.verdict`.

    `precondition(x)` returns the root of the Hessian's diagonal and an approximate inverse, and
    `measure_data(x, lengths)` the `spread` and `level` of `data`. There is no reverse mode: solve
    on constants, and pass the answer to `implicit_solution`.

    `linear` says that there are no bounds, and that the Hessian is the same at every x.
    """

    gradient_and_value: Callable[[Array], tuple[Array, Array]]
    precondition: Callable[[Array], tuple[Array, LinearMap]]
    lower: ArrayLike
    upper: ArrayLike
    rtol: ArrayLike | None = None
    data: DataScale = DataScale()
    measure_data: Callable[[Array, Array], tuple[Array, Array]] | None = None
    linear: bool = False

    def solve(self, start: Float[Array, " n"], max_steps: int) -> State:
        """The final state from `start`, moved inside the bounds. Its `code` is a `Status`."""
        start = self._clip(start)

        def running(state: State, limit: ArrayLike = max_steps) -> Array:
            return (state.code == RUNNING) & ((state.steps < limit) | state.stationary)

        def with_new_preconditioner(state: State) -> State:
            lengths, inverse = self.precondition(state.point.x)
            limit: ArrayLike = max_steps
            if not self.linear:
                limit = state.steps + _STEPS_PER_PRECONDITIONER
                limit = jnp.minimum(jnp.maximum(limit, _QUASI_NEWTON_STEPS), max_steps)

            # Under vmap, a loop for each phase makes the items run their CG solves together.
            def phase(first: State) -> State:
                metric = _Metric(lengths, inverse, self._data_at(first, lengths))

                def active(state: State) -> Array:
                    return running(state, limit) & (state.settled == first.settled)

                return jax.lax.while_loop(
                    active, lambda state: self._step(state, start, metric, active(state)), first
                )

            return jax.lax.while_loop(lambda state: running(state, limit), phase, state)

        zeros, zero, count = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.int32(0)
        memory, no = None if self.linear else Memory.empty(start), jnp.array(False)
        point = _Point(start, zero, zeros, zeros, zero, memory, zero)
        state = State(point, zero, no, no, zero + jnp.inf, count, count, count, no, count + RUNNING)
        if self.linear:
            state = with_new_preconditioner(state)
        else:
            state = jax.lax.while_loop(running, with_new_preconditioner, state)
        return state._replace(
            code=jnp.where(state.code == RUNNING, int(Status.MAX_STEPS), state.code)
        )

    def _clip(self, x: Array) -> Array:
        return x if self.linear else jnp.clip(x, self.lower, self.upper)

    def _rtol(self, like: Array) -> ArrayLike:
        return float(jnp.finfo(like.dtype).eps) ** _DIGITS if self.rtol is None else self.rtol

    def _data_at(self, state: State, lengths: Array) -> DataScale:
        """The sizes of the data. They cost a product, and only Newton's phase needs them."""
        if (measure := self.measure_data) is None:
            return self.data
        zero, x = jnp.zeros((), lengths.dtype), state.point.x
        if self.linear:  # The first phase has found the way to the answer, but has not yet gone.
            x += state.fraction * state.point.direction
        spread, level = jax.lax.cond(
            eqxi.unvmap_any(state.settled),
            lambda: measure(x, lengths),
            lambda: (zero, zero),
        )
        spread, level = either(state.settled, (spread, level), (zero, zero))
        return self.data._replace(spread=spread, level=level)

    def _step(self, state: State, start: Array, metric: _Metric, active: Array) -> State:
        """Evaluate a point on the projected path. If it is good enough, find the next direction."""
        old, fresh = state.point, state.fraction == 0
        before = old.distance(metric.lengths)
        x = old.x + state.fraction * old.direction
        to_zero = (state.fraction == 1) & stationarity.heads_for_zero(before, x, start)
        x = self._clip(jnp.where(to_zero, 0, x))
        gradient, hessian, value = jax.linearize(self.gradient_and_value, x, has_aux=True)
        new = old._replace(x=x, value=value, gradient=gradient)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()

        here = before._replace(x=x)
        size = jnp.minimum(here.extent, metric.data.signal(here))
        tolerance = size * self._rtol(x)
        expected, actual = _decreases(before, old, new, size)
        # The objective cannot judge a step that may be mere rounding.
        slight = before.beyond_last_place <= tolerance
        decreased = (expected > 0) & (actual > SUFFICIENT_DECREASE * expected)
        accept = finite & (fresh | slight | decreased)
        by_newton = active & accept & (fresh | state.settled)
        new, solved = self._direct(state, new, start, hessian, metric, by_newton, tolerance)

        at = new.distance(metric.lengths)
        small = (at.beyond_last_place <= tolerance) | (at.decrement <= 2 * at.eps * at.misfit)
        small &= accept
        point = either(accept & ~state.stationary, new, old)
        at = point.distance(metric.lengths)
        reached = small & (self.rtol is not None)
        verdict = stationarity.verdict(at, metric.data, reached)
        passes = verdict == int(Status.SUCCESS)
        # A start that is the answer is judged in Newton's phase too, where the data are measured.
        converged = by_newton & state.settled & small & passes

        fell = old.value - point.value > stationarity.value_rounding(at)
        closer = by_newton & (at.decrement < state.least_decrement)
        least = jnp.where(by_newton & fell | closer, at.decrement, state.least_decrement)
        close = stationarity.may_be_rounding(at, size)
        # A line search may refuse many steps for good reasons, unless the point is close.
        wasted = state.settled & (by_newton | close)
        idle = jnp.where(fell | closer, 0, state.idle + wasted.astype(jnp.int32))

        # After a refusal, go to the minimum of the parabola through what it showed.
        shorter = jnp.clip(jnp.nan_to_num(expected / (2 * (expected - actual))), 0.1, 0.5)
        fraction = jnp.where(accept, 1, state.fraction * shorter)
        exhausted = (fraction < 1e-6) | (state.steps + 1 >= _QUASI_NEWTON_STEPS)
        switch = ~state.settled & (small | exhausted | self.linear)
        again = switch & (small if self.linear else fresh | ~accept)
        stalled = idle > jnp.where(close, _PATIENCE_AT_ROUNDING, PATIENCE)
        stalled |= fraction < at.eps**2

        indefinite = solved.code == int(Status.INDEFINITE_HESSIAN)
        code = first_status(
            (fresh & ~finite, Status.NON_FINITE_INPUT),
            (solved.code == int(Status.INDEFINITE_PRECONDITIONER), solved.code),
            ((converged | state.stationary | self.linear) & indefinite, solved.code),
            (state.stationary, Status.SUCCESS),
            (stalled & ~passes & (point.unresolved > 0), Status.OUT_OF_DIGITS),
            (stalled & ~passes, verdict),
            otherwise=RUNNING,
        )
        last = self._clip(point.x + point.direction)
        point = point._replace(x=jnp.where(converged & ~state.stationary, last, point.x))
        stationary = converged | stalled
        return State(
            point._replace(value=jnp.where(state.stationary, value, point.value)),
            jnp.where(again | stationary, 0, fraction),
            state.settled | switch,
            stationary,
            least,
            idle,
            state.steps + (~state.stationary).astype(jnp.int32),
            state.work + 1 + solved.steps,
            at.in_range,
            code,
        )

    def _direct(
        self,
        state: State,
        new: _Point,
        start: Array,
        hessian: LinearMap,
        metric: _Metric,
        by_newton: Array,
        tolerance: Array,
    ) -> tuple[_Point, CGResult]:
        """The new point with its direction, and how the CG solve went.

        At a stationary point the solve tests the curvature instead. One call serves both purposes,
        so that the Hessian is compiled once.
        """
        old, lengths = state.point, metric.lengths
        # An unknown that its own Newton step would take past a bound goes to that bound.
        alone = new.x - new.gradient / lengths / lengths
        free = (alone >= self.lower) & (alone <= self.upper) & (self.lower != self.upper)
        inside = (new.x > self.lower) & (new.x < self.upper)
        free = jnp.where(state.stationary, inside, free)
        if self.linear:
            free = inside = jnp.ones(len(lengths), bool)
        descent, inverse = jnp.where(free, -new.gradient, 0), on_free(metric.inverse, free)
        slope = jnp.linalg.norm(descent / lengths)

        probe, probe_rtol = curvature_probe(lengths, free)
        for_step = descent, self._forcing(old, slope, tolerance), jnp.int32(2 * len(free))
        for_test = probe, probe_rtol, _test_steps(state, start, lengths, inside)
        b, rtol, max_steps = either(state.stationary, for_test, for_step)
        solved = cg(
            on_free(hessian, free),
            jnp.where(by_newton, b, 0),
            rtol=jnp.where(by_newton, rtol, 1),  # It is NaN at a trial point that overflowed.
            max_steps=max_steps,
            precondition=inverse,
            lengths=lengths,
        )
        # L-BFGS also serves where CG finds no positive curvature.
        memory = old.memory and old.memory.add(new.x - old.x, new.gradient - old.gradient, lengths)
        fallback = (
            descent / lengths / lengths
            if memory is None
            else memory.solve(descent, inverse, lengths)
        )
        direction = jnp.where(jnp.any(solved.x != 0), solved.x, fallback)
        direction = jnp.where(free, direction, jnp.clip(alone, self.lower, self.upper) - new.x)
        unresolved = (
            jnp.linalg.norm(solved.residual / lengths) / float(jnp.finfo(slope.dtype).eps) ** 0.5
        )
        unresolved = jnp.where(solved.code == int(Status.SINGULAR_HESSIAN), unresolved, 0)
        return new._replace(
            direction=direction, slope=slope, memory=memory, unresolved=unresolved
        ), solved

    def _forcing(self, old: _Point, slope: Array, tolerance: Array) -> Array:
        """The relative residual to which to solve for Newton's step.

        It is as accurate as the last step proved the model to be (Eisenstat and Walker, 1996), but
        no more so than the tolerance needs. The last steps decide success, so what their solves may
        hide must be small beside the misfit.
        """
        # A quadratic is its own model, so its first solve can go all the way.
        first = _LOOSEST_FORCING * self._rtol(slope) if self.linear else 1
        forcing = jnp.where(old.slope > 0, (slope / old.slope) ** 2, first)
        forcing = jnp.maximum(forcing, _LOOSEST_FORCING * safe.divide(tolerance, slope))
        final = (slope <= 10 * tolerance) & (self.rtol is None)
        needed = jnp.maximum(0.01 * jnp.sqrt(2 * jnp.abs(old.value)) / slope, 1) / _HIDDEN
        return jnp.minimum(jnp.where(final, jnp.fmin(forcing, needed), forcing), _LOOSEST_FORCING)


def _decreases(at: Distance, old: _Point, new: _Point, size: Array) -> tuple[Array, Array]:
    """How far the gradient said that a step would lower the objective, and how far it did."""
    step, by_values = new.x - old.x, old.value - new.value
    # An objective may be a difference of terms as large as the square of the signal.
    rounding = stationarity.value_rounding(at) + 256 * at.eps * size**2
    by_gradients = trapezoid(old.gradient, new.gradient, step)
    actual = jnp.where(jnp.abs(by_values) <= rounding, by_gradients, by_values)
    return -jnp.vdot(old.gradient, step), actual


def _test_steps(state: State, start: Array, lengths: Array, inside: Array) -> Int[Array, ""]:
    """How many products to spend on looking for negative curvature.

    Descent ends on a saddle only if a symmetry of the start keeps it there. The usual sign of that
    is a free unknown that never moved, or a start that is the answer. Without such a sign, a large
    problem gets a twentieth of the work that its solve took.
    """
    at = state.point.distance(lengths)
    unmoved = jnp.any(inside & (at.x == start))
    unmoved |= jnp.linalg.norm(lengths * (at.x - start)) <= at.eps**0.5 * at.extent
    suspect = unmoved | (len(start) <= ALWAYS_TESTED)
    return jnp.maximum(state.work // 20, jnp.where(suspect, _FULL_TEST_STEPS, 2)).astype(jnp.int32)
