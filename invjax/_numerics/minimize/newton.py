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

from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear import dense
from invjax._numerics.minimize.implicit import free_set
from invjax._numerics.trees import either

FRESH = -1  # the steps of a state that has not seen its start


class Quadratic(eqx.Module):
    """An objective's value, gradient and curvature at a point."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]

    # The default tolerance is eps**digits. Newton's last digits cost next to nothing.
    digits: ClassVar[float] = 0.8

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

    def size(self, x: Array) -> Array:
        """What `rtol` is relative to. A constant added to the objective must not change it."""
        return jnp.linalg.norm(self.lengths() * x)

    def finite(self) -> Array:
        """Whether the model can be used."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient + self.lengths()).all()


class State(NamedTuple):
    """The best point so far. `code` is `RUNNING`, and then a `Status`."""

    x: Float[Array, " n"]
    model: Quadratic
    scale: Float[Array, " n"]
    damping: Float[Array, ""]
    growth: Float[Array, ""]
    decrement: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    code: Int[Array, ""]

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether further steps would change nothing."""
        return self.code != RUNNING


class DampedNewton(NamedTuple):
    """Minimise in [lower, upper], given `evaluate(x)`, the quadratic model at x.

    It has converged when Newton's decrement sqrt(g' H^-1 g) on the free set is below `rtol` times
    the model's `size`, or is lost in rounding. An unknown with equal bounds is fixed.
    """

    evaluate: Callable[[Array], Quadratic]
    lower: ArrayLike = -jnp.inf
    upper: ArrayLike = jnp.inf
    rtol: ArrayLike | None = None

    def fresh(self, x: Float[Array, " n"]) -> State:
        """A state whose next step starts a solve. `x` gives only the shapes."""
        shapes = jax.eval_shape(self.evaluate, x)
        return _starting(x, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))

    def step(self, state: State, start: Float[Array, " n"]) -> State:
        """One evaluation: at `start` if the state is fresh, and else of a proposed step.

        So a loop holds one copy of the model, which compiles quickly. A state that is `done` keeps
        its answer.
        """
        fresh = state.steps == FRESH
        trial = jnp.where(fresh, jnp.clip(start, self.lower, self.upper), self.propose(state))
        model = self.evaluate(trial)
        return self.update(either(fresh, _starting(trial, model), state), trial, model)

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
        x, model, s = state.x, state.model, trial - state.x
        predicted = -jnp.sum(s * (model.gradient + model.times(s) / 2))
        actual = decrease(model.value, new.value, model.gradient, new.gradient, s, model.size(x))
        # A leap that leaves an unknown with almost no effect lands on a plateau with no way back.
        leap = (jnp.abs(s) > jnp.abs(x)) & (new.lengths() < 0.01 * model.lengths())
        sound = new.finite() & ~(leap.any() & (state.damping < 1e3))
        accept = sound & (predicted > 0) & (actual > 1e-4 * predicted) & ~state.done
        x, model = either(accept, (trial, new), (x, model))

        # Nielsen's (1999) update, with a faster fall while the model is very good.
        shrink = jnp.maximum(0.1, 1 - (2 * actual / predicted - 1) ** 3)
        damping = state.damping * jnp.where(accept, shrink, state.growth)
        damping = jnp.maximum(damping, model.resolution() ** 2)
        growth = jnp.where(accept | state.done, 2, 2 * state.growth)
        damping = jnp.where(state.done, state.damping, damping)
        scale = jnp.maximum(jnp.where(accept, state.scale / 2, state.scale), model.lengths())

        decrement = self.decrement(x, model)
        close = decrement <= stationary_tolerance(model.value, jnp.linalg.norm(model.lengths() * x))
        idle = state.idle + (close & (decrement >= state.decrement)).astype(jnp.int32)
        stuck = damping * float(jnp.finfo(x.dtype).eps) ** 2 > 1
        code = first_status(
            (state.done, state.code),
            ((decrement <= self.tolerance(x, model)) | (idle > 3) | stuck & close, Status.SUCCESS),
            (stuck, Status.NOT_STATIONARY),
            otherwise=RUNNING,
        )
        steps = jnp.maximum(state.steps + (~state.done).astype(jnp.int32), 0)
        return State(x, model, scale, damping, growth, decrement, idle, steps, code)

    def solve(self, start: Array, max_steps: ArrayLike) -> State:
        """The final state from `start`, moved inside the bounds. Its `code` is a `Status`."""
        state = jax.lax.while_loop(
            lambda state: ~state.done & (state.steps < max_steps),
            lambda state: self.step(state, start),
            self.fresh(start),
        )
        return state._replace(code=jnp.where(state.done, state.code, int(Status.MAX_STEPS)))

    def decrement(self, x: Array, model: Quadratic) -> Array:
        """The distance to the model's minimum in the norm of its curvature."""
        free = free_set(x, model.gradient, self.lower, self.upper)
        gradient, lengths = jnp.where(free, model.gradient, 0), _positive(model.lengths())
        whitened = dense.solve_lower(model.factor(model.resolution() * lengths, free), gradient)
        # Where the curvature is indefinite, only its diagonal gives a norm.
        return jnp.linalg.norm(
            jnp.where(jnp.isfinite(whitened).all(), whitened, gradient / lengths)
        )

    def tolerance(self, x: Array, model: Quadratic) -> Array:
        """The decrement at which to stop."""
        eps = float(jnp.finfo(x.dtype).eps)
        rounding = 2 * eps * (jnp.linalg.norm(model.lengths() * x) + jnp.sqrt(jnp.abs(model.value)))
        return (eps**model.digits if self.rtol is None else self.rtol) * model.size(x) + rounding


def _starting(x: Array, model: Quadratic) -> State:
    """The state before `update` has judged the start. That counts as no step, and no refusal."""
    damping, growth, decrement = (jnp.asarray(value, x.dtype) for value in (1e-3, 1, jnp.inf))
    code = first_status((~model.finite(), Status.NON_FINITE_INPUT), otherwise=RUNNING)
    counts = jnp.int32(0), jnp.int32(FRESH)
    return State(x, model, model.lengths(), damping, growth, decrement, *counts, code)


def newton(
    objective: Callable[[Array], Array],
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    rtol: ArrayLike | None = None,
) -> DampedNewton:
    """Bounded Newton's method for a scalar function of a vector, with derivatives by autodiff."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x)
        return slope, (value, slope)

    def evaluate(x: Array) -> Quadratic:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return Quadratic(value, slope, hessian)

    return DampedNewton(evaluate, lower, upper, rtol)


def decrease(
    value: Array, new_value: Array, gradient: Array, new_gradient: Array, step: Array, size: Array
) -> Array:
    """How far a step lowered the objective.

    Near the optimum the difference of two values is rounding, which would cap the answer at half
    its digits. The trapezoid rule on the gradients then takes over (Hager and Zhang, 2005).
    """
    rounding = 256 * float(jnp.finfo(step.dtype).eps) * (jnp.abs(value) + size**2)
    by_gradients = -jnp.sum((gradient + new_gradient) * step) / 2
    return jnp.where(jnp.abs(value - new_value) <= rounding, by_gradients, value - new_value)


def stationary_tolerance(value: Array, size: Array) -> Array:
    """The decrement below which a point counts as stationary once no step improves on it."""
    return float(jnp.finfo(size.dtype).eps) ** 0.5 * (size + jnp.sqrt(jnp.abs(value)))


def _positive(lengths: Array) -> Array:
    """Scales with which to damp an unknown along which the objective is flat."""
    return jnp.where(lengths > 0, lengths, safe.magnitude(lengths))


def _unbounded(lower: ArrayLike, upper: ArrayLike) -> bool:
    return isinstance(lower, float) and isinstance(upper, float) and -lower == upper == jnp.inf
