"""The solve of a problem by any method, and the derivatives of its answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core.batching import in_chunks_under_vmap, over_devices, with_own_vmap
from invjax._core.compiling import jit
from invjax._core.status import Status, first_status
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.minimize.lanes import copies, in_lanes
from invjax._numerics.minimize.levenberg_marquardt import levenberg_marquardt, with_jacobian
from invjax._numerics.minimize.newton import FRESH, DampedNewton, State, newton
from invjax._numerics.minimize.newton_cg import NewtonCG
from invjax._numerics.trees import constant, either
from invjax.estimation._problem import Options, Problem, Units
from invjax.estimation.solving._curvature import untested_inverse
from invjax.estimation.solving._foreign import solve_foreign
from invjax.estimation.solving._judge import Found, data_count, data_sizes, judged
from invjax.estimation.solving._preconditioner import precondition
from invjax.estimation.solving._units import better_units

# Each method's default max_steps. A narrow curved valley can take thousands of cheap steps.
MAX_STEPS = {"levenberg-marquardt": 20_000, "newton": 2_000, "newton-cg": 500}
# How often a solve may be repeated in new units. One repeat spans half the range of exponents.
_REPEATS = 3


def minimise(problem: Problem, start: Array, options: Options) -> Found:
    """Run the chosen method. This has no derivatives."""
    if _is_damped(options):
        return _found(_damped(problem, options).solve(start, options.max_steps), options)
    if options.method != "newton-cg":
        return solve_foreign(problem, start, options)
    state = NewtonCG(
        lambda x: jax.value_and_grad(problem.value)(x)[::-1],
        lambda x: precondition(problem, x),
        **problem.bounds,
        rtol=options.rtol,
        data=data_count(problem),
        measure_data=lambda x, lengths: data_sizes(problem, x, lengths),
    ).solve(start, options.max_steps)
    reached = jnp.asarray(options.rtol is not None)
    return Found(
        state.point.x, state.steps, state.code, state.least_decrement, reached, state.in_range
    )


def _is_damped(options: Options) -> bool:
    return options.method in ("newton", "levenberg-marquardt")


def _damped(problem: Problem, options: Options) -> DampedNewton:
    if options.method == "newton":
        return newton(problem.value, **problem.bounds, rtol=options.rtol)
    return levenberg_marquardt(with_jacobian(problem.residual), **problem.bounds, rtol=options.rtol)


def _found(state: State, options: Options) -> Found:
    """A solver that has stalled is left to `judged`, which knows more of the data than it does."""
    code = first_status(
        (~state.done | (state.code == int(Status.MAX_STEPS)), Status.MAX_STEPS),
        (state.code == int(Status.NON_FINITE_INPUT), state.code),
    )
    reached = jnp.asarray(False) if options.rtol is None else state.meets(options.rtol)
    return Found(state.x, state.steps, code, state.decrement, reached, state.distance.in_range)


def _minimise_in_lanes(arguments_of: Callable[[Any], tuple], items: PyTree) -> Found:
    """A batch of small problems, which take very uneven numbers of steps."""

    def step(state: State, item: PyTree) -> tuple[State, Found, Array]:
        problem, start, options = arguments_of(item)
        state = _damped(problem, options).step(state, start)
        finished = state.done | (state.steps >= options.max_steps)
        return (
            state._replace(steps=jnp.where(finished, FRESH, state.steps)),
            _found(state, options),
            finished,
        )

    def share(items: PyTree) -> Found:
        count = len(jax.tree.leaves(items)[0])
        problem, start, options = arguments_of(jax.tree.map(lambda leaf: leaf[0], items))
        state = _damped(problem, options).fresh(start)
        blank = copies(_found(state, options), count)
        return in_lanes(step, state, blank, items, jnp.ones(count, bool), problem.chunk)

    return over_devices(share, items)


@jit
def _search(problem: Problem, start: Array, options: Options) -> tuple[Found, Units]:
    """The answer and its units, which are 1 unless the problem's own numbers are out of range."""
    if _is_damped(options):
        run = with_own_vmap(minimise, _minimise_in_lanes)
    else:
        run = in_chunks_under_vmap(minimise, problem.chunk)

    def attempt(carry: tuple) -> tuple:
        earlier, units, repeats, wanted = carry
        scaled = dataclasses.replace(problem, units=units)
        found = run(scaled, earlier.x, options)
        found = found._replace(steps=earlier.steps + found.steps)
        better, worthwhile = jax.lax.cond(
            eqxi.unvmap_any(wanted & ~found.in_range),
            lambda: better_units(scaled, found.x),
            lambda: (units, jnp.asarray(False)),
        )
        again = worthwhile & ~found.in_range & (repeats < _REPEATS)
        rescaled = found._replace(x=found.x * units.x / better.x), better
        return *either(again, rescaled, (found, units)), repeats + 1, again

    no, count = jnp.asarray(False), jnp.int32(0)
    nothing = Found(start, count, count, jnp.zeros((), start.dtype), no, no)
    found, units, *_ = jax.lax.while_loop(
        lambda carry: carry[-1], attempt, (nothing, problem.units, count, ~no)
    )
    lower, upper = problem.bounds.values()
    valid = jnp.all(lower <= upper) & (options.rtol is None or options.rtol > 0)
    code = first_status(
        (~jnp.isfinite(problem.y).all(), Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        otherwise=found.code,
    )
    return found._replace(code=code), units


@jit
def _with_derivatives(problem: Problem, found: Found) -> tuple[Array, Array]:
    """The answer in the problem's units and in the user's."""

    def gradient(x: Array, problem: Problem) -> Array:
        return problem.gradient(x)

    ok = found.code == int(Status.SUCCESS)
    x = implicit_solution(
        gradient, found.x, problem, **problem.bounds, ok=ok, inverse=untested_inverse
    )
    return x, x * problem.units.x


def solve(
    problem: Problem, start: Array, options: Options, judge: bool
) -> tuple[Problem, Found, PyTree]:
    """The problem in the units of its answer, that answer, and the answer as the user sees it.

    Both are differentiable in the problem's arrays. `judge` also tests the Hessian there. The
    stages compile apart, so a solve, its gradient and its uncertainty share one search.
    """
    found, units = _search(*constant((problem, start, options)))
    problem = dataclasses.replace(problem, units=units)
    if judge:
        found = judged(constant(problem), found)
    x, unscaled = _with_derivatives(problem, found)
    return problem, found._replace(x=x), problem.x_layout.unflatten(unscaled)
