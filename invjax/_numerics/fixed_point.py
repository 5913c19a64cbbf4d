"""A root of G by the iteration v <- v - M^-1 G(v), and the derivatives of that root.

The Jacobian J of G need not be symmetric. The same iteration solves with J and with its transpose,
and converges wherever the root is stable. It is not accelerated, so it never settles on a root that
the plain iteration would leave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from invjax._core import safe
from invjax._core.derivative_rule import custom_jvp
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.iterate import Accuracy, Scalar
from invjax._numerics.trees import constant, either, guarded

# The iteration has diverged once its residual is so many times its least.
_DIVERGED = 1e3
# It cycles if so many steps have not lowered the least residual by a tenth.
_PATIENCE = 100
# How many dual steps, which `Accuracy` counts, a step is taken to cost.
_STEP_COST = 50
# A slow iteration is further from its root than its residual says, so it gets this share of the
# required tolerance.
_SHARE = 0.2
# The relative residual that the solve for a derivative must reach. One that does not gives NaN.
_DERIVATIVE_TOLERANCE = 1e-3


class Step(NamedTuple):
    """M^-1 G(v); the norm of G(v), less its rounding; and what that norm is compared with."""

    change: Array
    residual: Scalar
    scale: Scalar


class FixedPointState(NamedTuple):
    """`best` has the `least` relative residual so far. It has not fallen much for `idle` steps."""

    v: Array
    best: Array
    least: Scalar
    first_residual: Scalar
    mark: Scalar
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    code: Int[Array, ""]


def iterate(
    step: Callable[[Array], Step], start: Array, accuracy: Accuracy, max_steps: int
) -> FixedPointState:
    """Iterate until the status is `SUCCESS`, `DIVERGED`, `CYCLING` or `MAX_STEPS`."""

    def advance(state: FixedPointState) -> FixedPointState:
        found, steps = step(state.v), state.steps + 1
        error = safe.divide(found.residual, found.scale + jnp.finfo(start.dtype).tiny)
        best, least = either(error < state.least, (state.v, error), (state.best, state.least))
        gained = error < 0.9 * state.mark
        idle = jnp.where(gained, 0, state.idle + 1)
        first = jnp.where(state.steps == 0, found.residual + found.scale, state.first_residual)
        spent = (steps >= max_steps) | accuracy.is_spent(steps)
        work = jnp.where(
            spent | (idle > _PATIENCE), jnp.inf, _STEP_COST * steps.astype(error.dtype)
        )
        tolerance = jnp.maximum(_SHARE * accuracy.tolerance(work, steps), accuracy.goal)
        code = first_status(
            (~(found.residual <= _DIVERGED * first), Status.DIVERGED),
            (error <= tolerance, Status.SUCCESS),
            (idle > _PATIENCE, Status.CYCLING),
            (spent, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        return FixedPointState(
            v=jnp.where(code == RUNNING, state.v - found.change, state.v),
            best=best,
            least=least,
            first_residual=first,
            mark=jnp.where(gained, error, state.mark),
            idle=idle,
            steps=steps,
            code=code,
        )

    far, none = jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    first = FixedPointState(
        v=start,
        best=start,
        least=far,
        first_residual=far,
        mark=far,
        idle=none,
        steps=none,
        code=jnp.int32(RUNNING),
    )
    return jax.lax.while_loop(lambda state: state.code == RUNNING, advance, first)


class Equation(Protocol):
    """G(v) = 0, as a pytree."""

    def residual(self, v: Array) -> Array:
        """G(v)."""

    def inverse(self, v: Array) -> Callable[[Array], Array]:
        """The M^-1 at v, which is symmetric and need be only rough."""


def with_derivatives(
    equation: Equation, v: Array, ok: Array, accuracy: Accuracy, max_steps: int
) -> Array:
    """The root v, with its derivatives in the equation's arrays; or with none, unless `ok`."""
    required = jnp.maximum(accuracy.goal, _DERIVATIVE_TOLERANCE)
    accuracy = constant(accuracy._replace(required=required / _SHARE))
    return _root(guarded(equation, ok), constant(v), ok, accuracy, max_steps=max_steps)


@custom_jvp
def _root(equation: Any, v: Array, ok: Array, accuracy: Accuracy, *, max_steps: int) -> Array:
    return v


@_root.def_jvp
def _(primals: tuple, tangents: tuple, *, max_steps: int) -> tuple[Array, Array | None]:
    (equation, start, ok, accuracy), v = primals, _root(*primals, max_steps=max_steps)
    push = eqx.filter_jvp(lambda equation: equation.residual(v), (equation,), (tangents[0],))[1]
    inverse = constant(equation).inverse(start)

    def solve(jacobian: Callable[[Array], Array], b: Array) -> Array:
        unit = safe.magnitude(b)
        b = jnp.where(ok, b / unit, 0)

        def step(w: Array) -> Step:
            left = jacobian(w) - b
            return Step(inverse(left), safe.norm(left), safe.norm(b))

        last = iterate(step, jnp.zeros_like(b), accuracy, max_steps)
        return unit * jnp.where((last.code == int(Status.SUCCESS)) | ~ok, last.best, jnp.nan)

    if push is None:
        return v, None
    jacobian = jax.linearize(equation.residual, v)[1]
    return v, -jax.lax.custom_linear_solve(jacobian, push, solve, transpose_solve=solve)
