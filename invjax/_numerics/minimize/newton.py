"""Damped Newton steps inside a box, for problems whose curvature fits in a dense matrix.

Levenberg-Marquardt is the same iteration on another quadratic model. Nothing here has a reverse
mode: solve on constants, and pass the answer to `implicit_solution`.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import safe
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.linear import dense
from invjax._numerics.minimize.implicit import free_set
from invjax._numerics.minimize.stationarity import (
    DataScale,
    Distance,
    heads_for_zero,
    lost_in_rounding,
    may_be_rounding,
    value_rounding,
    verdict,
)
from invjax._numerics.trees import either

FRESH = -1  # The `steps` of a state that has not yet evaluated its start.
# A solver gives up after this many steps without progress: few where rounding would explain them,
# and many elsewhere, which allows for a model with noise of its own, such as an ODE solver.
_PATIENCE_AT_ROUNDING = 3
PATIENCE = 30
# The least share of the predicted decrease for which a step is taken (Armijo's condition).
SUFFICIENT_DECREASE = 1e-4


class Quadratic(eqx.Module):
    """An objective's value, gradient and curvature at a point."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]

    # The share of the digits that the default tolerance asks for: it is eps**digits. Newton's
    # method doubles its digits in each step, so the last ones cost next to nothing.
    digits: ClassVar[float] = 1.0

    def times(self, v: Array) -> Array:
        """The curvature times a vector."""
        return jnp.sum(self.curvature * v[None, :], axis=1)

    def lengths(self) -> Array:
        """The root of the curvature along each axis: the natural scale of each unknown."""
        return jnp.sqrt(jnp.abs(jnp.diagonal(self.curvature)))

    def factor(self, ridge: Array, free: Array) -> Array:
        """The Cholesky factor of the curvature plus diag(ridge)**2, on the free set."""
        return dense.cholesky(dense.restrict(self.curvature + jnp.diag(ridge**2), free))

    def resolution(self) -> float:
        """The smallest ridge, relative to `lengths`, that `factor` can tell from none."""
        return (4 * len(self.gradient) * float(jnp.finfo(self.value.dtype).eps)) ** 0.5

    def size(self, at: Distance) -> Array:
        """What `rtol` is relative to.

        An offset in x inflates its extent, and a constant in the objective inflates the misfit.
        """
        return jnp.minimum(at.extent, at.misfit)

    def hidden_rounding(self, at: Distance) -> Array:
        """How far the value might be off if the objective is a difference of large terms."""
        return 0.01 * jnp.abs(self.value) + 256 * at.eps * at.extent**2

    def finite(self) -> Array:
        """Whether the model can be used."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient + self.lengths()).all()


class State(NamedTuple):
    """The best point so far. `code` is `RUNNING`, and then a `Status`."""

    x: Float[Array, " n"]
    model: Quadratic
    # The step is damped by `damping * scale**2`, where `scale` remembers recent `lengths`.
    scale: Float[Array, " n"]
    damping: Float[Array, ""]
    # The factor by which the next refused step raises the damping.
    growth: Float[Array, ""]
    decrement: Float[Array, ""]
    # The least decrement since the value last fell, and the steps since either of them did.
    least_decrement: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    code: Int[Array, ""]

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether further steps would change nothing."""
        return self.code != RUNNING

    @property
    def distance(self) -> Distance:
        """How far the point is from the minimum."""
        return Distance(self.x, self.model.lengths(), self.model.value, self.decrement)

    def meets(self, rtol: ArrayLike) -> Bool[Array, ""]:
        """Whether the decrement is below `rtol` times the model's `size`, or is mere rounding."""
        at = self.distance
        return at.decrement <= rtol * self.model.size(at) + lost_in_rounding(at)


class DampedNewton(NamedTuple):
    """Minimise in [lower, upper], given `evaluate(x)`, the quadratic model at x.

    It has converged when Newton's decrement on the free set is below `rtol` times the model's
    `size`. If it stops making progress before that, `stationarity.verdict` decides, with what
    `data` says of the data. With None, that is left to the caller.
    An unknown with equal bounds is fixed.

    A point whose slopes are not finite is refused. With `stop_on_singular_bound`, a good step onto
    a bound with such a slope ends the solve there, with the code `NON_FINITE_INPUT`.
    """

    evaluate: Callable[[Array], Quadratic]
    lower: ArrayLike = -jnp.inf
    upper: ArrayLike = jnp.inf
    rtol: ArrayLike | None = None
    data: DataScale | None = DataScale()
    stop_on_singular_bound: bool = False

    def fresh(self, x: Float[Array, " n"]) -> State:
        """A state whose next step starts a solve. `x` gives only the shapes."""
        shapes = jax.eval_shape(self.evaluate, x)
        return _starting(x, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))

    def step(self, state: State, start: Float[Array, " n"]) -> State:
        """One evaluation: at `start` if the state is fresh, and else of a proposed step.

        So a loop holds one copy of the model, which compiles quickly. A state that is `done` keeps
        its answer.
        """
        fresh, trial = state.steps == FRESH, self.propose(state)
        just_refused = state.growth > 2
        trial = jnp.where(heads_for_zero(state.distance, trial, start) & ~just_refused, 0, trial)
        trial = jnp.clip(jnp.where(fresh, start, trial), self.lower, self.upper)
        model = self.evaluate(trial)
        state = either(fresh, _starting(trial, model), state)
        after = self.update(state, trial, model)
        return (
            self._stop_if_singular(state, after, trial, model)
            if self.stop_on_singular_bound
            else after
        )

    def _stop_if_singular(self, state: State, after: State, trial: Array, new: Quadratic) -> State:
        """End the solve on a bound where the model cannot say whether an unknown should leave."""

        def on_bound(x: Array) -> Array:
            return ((x <= self.lower) | (x >= self.upper)) & (self.lower != self.upper)

        # A root falls faster than predicted on the way to its foot. A plateau falls more slowly.
        predicted, actual = _decreases(state, trial, new)[0], state.model.value - new.value
        good = (predicted > 0) & (actual > predicted / 2) & jnp.isfinite(actual)
        infinite = ~new.finite() & on_bound(trial).any() & good
        # The slope and the Gauss-Newton curvature of p**1.5 are both 0 at p = 0.
        silent = on_bound(after.x) & (after.model.gradient == 0) & (after.model.lengths() == 0)
        stop = (infinite | silent.any()) & ~state.done
        return after._replace(
            x=jnp.where(stop & infinite, trial, after.x),
            code=jnp.where(stop, int(Status.NON_FINITE_INPUT), after.code),
        )

    def propose(self, state: State) -> Array:
        """The damped step. Unknowns that it takes past a bound stop there; the rest solve again."""
        x, model = state.x, state.model
        ridge = jnp.sqrt(state.damping) * _positive(state.scale)

        def advance(x: Array, gradient: Array, free: Array) -> Array:
            return x - dense.cho_solve(model.factor(ridge, free), jnp.where(free, gradient, 0))

        free = free_set(x, model.gradient, self.lower, self.upper)
        trial = advance(x, model.gradient, free)
        if not _unbounded(self.lower, self.upper):
            inside = (trial >= self.lower) & (trial <= self.upper)
            stopped = jnp.where(inside, x, jnp.clip(trial, self.lower, self.upper))
            trial = advance(stopped, model.gradient + model.times(stopped - x), free & inside)
        return jnp.where(jnp.isfinite(trial).all(), jnp.clip(trial, self.lower, self.upper), x)

    def update(self, state: State, trial: Array, new: Quadratic) -> State:
        """Take or refuse the proposed point, given the model there, and adapt the damping."""
        predicted, actual = _decreases(state, trial, new)
        # A leap that leaves an unknown with almost no effect lands on a plateau with no way back.
        far = jnp.abs(trial - state.x) > jnp.abs(state.x)
        leap = far & (new.lengths() < 0.01 * state.model.lengths())
        sound = new.finite() & ~(leap.any() & (state.damping < 1e3))
        accept = sound & (predicted > 0) & (actual > SUFFICIENT_DECREASE * predicted) & ~state.done
        x, model = either(accept, (trial, new), (state.x, state.model))

        # Nielsen's (1999) update, with a faster fall while the model is very good.
        shrink = jnp.maximum(0.1, 1 - (2 * actual / predicted - 1) ** 3)
        damping = state.damping * jnp.where(accept, shrink, state.growth)
        damping = jnp.maximum(damping, model.resolution() ** 2)
        growth = jnp.where(accept | state.done, 2, 2 * state.growth)
        damping = jnp.where(state.done, state.damping, damping)
        scale = jnp.maximum(jnp.where(accept, state.scale / 2, state.scale), model.lengths())

        at = self.distance(x, model)._replace(step=None)
        fell = state.model.value - model.value > value_rounding(at)
        closer = at.decrement < state.least_decrement
        least = jnp.where(fell | closer, at.decrement, state.least_decrement)
        idle = jnp.where(fell | closer, 0, state.idle + 1)
        patience = jnp.where(may_be_rounding(at, model.size(at)), _PATIENCE_AT_ROUNDING, PATIENCE)
        stalled = (idle > patience) | (damping * at.eps**2 > 1)
        steps = jnp.maximum(state.steps + (~state.done).astype(jnp.int32), 0)
        after = State(
            x, model, scale, damping, growth, at.decrement, least, idle, steps, state.code
        )
        code = first_status(
            (state.done, state.code),
            (after.meets(at.eps**model.digits if self.rtol is None else self.rtol), Status.SUCCESS),
            (stalled, Status.NOT_STATIONARY if self.data is None else verdict(at, self.data)),
            otherwise=RUNNING,
        )
        return after._replace(code=code)

    def solve(self, start: Array, max_steps: ArrayLike) -> State:
        """The final state from `start`, moved inside the bounds. Its `code` is a `Status`."""
        state = jax.lax.while_loop(
            lambda state: ~state.done & (state.steps < max_steps),
            lambda state: self.step(state, start),
            self.fresh(start),
        )
        return state._replace(code=jnp.where(state.done, state.code, int(Status.MAX_STEPS)))

    def distance(self, x: Array, model: Quadratic) -> Distance:
        """How far x is from the minimum of its quadratic model."""
        free = free_set(x, model.gradient, self.lower, self.upper)
        gradient, lengths = jnp.where(free, model.gradient, 0), _positive(model.lengths())
        factor = model.factor(model.resolution() * lengths, free)
        whitened = dense.solve_lower(factor, gradient)
        # Where the curvature is indefinite, only its diagonal gives a norm.
        whitened, step = either(
            jnp.isfinite(whitened).all(),
            (whitened, dense.cho_solve(factor, gradient)),
            (gradient / lengths, gradient / lengths / lengths),
        )
        return Distance(x, model.lengths(), model.value, jnp.linalg.norm(whitened), step)


def _decreases(state: State, trial: Array, new: Quadratic) -> tuple[Array, Array]:
    """How far the model said that the step would lower the objective, and how far it did."""
    model, at, step = state.model, state.distance, trial - state.x
    predicted = -jnp.sum(step * (model.gradient + model.times(step) / 2))
    by_values, by_gradients = model.value - new.value, trapezoid(model.gradient, new.gradient, step)
    # If the new gradient and curvature are as predicted, a value that is not must be rounding.
    as_predicted = jnp.abs(by_gradients - predicted) < predicted / 4
    as_predicted &= jnp.all(jnp.abs(new.lengths() - at.lengths) <= 0.01 * at.lengths)
    rounding = value_rounding(at) + jnp.where(as_predicted, model.hidden_rounding(at), 0)
    return predicted, jnp.where(jnp.abs(by_values) <= rounding, by_gradients, by_values)


def _starting(x: Array, model: Quadratic) -> State:
    """The state before `update` has judged the start. That counts as no step, and no refusal."""
    damping, growth, decrement = (jnp.asarray(value, x.dtype) for value in (1e-3, 1, jnp.inf))
    code = first_status((~model.finite(), Status.NON_FINITE_INPUT), otherwise=RUNNING)
    counts = jnp.int32(0), jnp.int32(FRESH)
    return State(x, model, model.lengths(), damping, growth, decrement, decrement, *counts, code)


def newton(
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    rtol: ArrayLike | None = None,
) -> DampedNewton:
    """Bounded Newton's method for a scalar function of a vector, with its Hessian by autodiff."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = value_and_gradient(x)
        return slope, (value, slope)

    def evaluate(x: Array) -> Quadratic:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return Quadratic(value, slope, hessian)

    return DampedNewton(evaluate, lower, upper, rtol)


def trapezoid(gradient: Array, new_gradient: Array, step: Array) -> Array:
    """How far a step lowered the objective, by the trapezoid rule on the gradients at its ends.

    Near the optimum the difference of two values is rounding, which would cap the answer at half
    its digits. This estimate then takes over (Hager and Zhang, 2005).
    """
    return -jnp.sum((gradient + new_gradient) * step) / 2


def _positive(lengths: Array) -> Array:
    """Scales with which to damp an unknown along which the objective is flat."""
    return jnp.where(lengths > 0, lengths, safe.magnitude(lengths))


def _unbounded(lower: ArrayLike, upper: ArrayLike) -> bool:
    return isinstance(lower, float) and isinstance(upper, float) and -lower == upper == jnp.inf
