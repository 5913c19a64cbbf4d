"""The solve of a problem by any method, and the derivatives of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from invjax._core.batching import in_chunks_under_vmap, over_devices, with_own_vmap
from invjax._core.compiling import jit
from invjax._core.status import Status, first_status
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.minimize.lanes import copies, in_lanes
from invjax._numerics.minimize.levenberg_marquardt import levenberg_marquardt, with_jacobian
from invjax._numerics.minimize.newton import FRESH, DampedNewton, State, newton
from invjax._numerics.minimize.newton_cg import NewtonCG
from invjax._numerics.trees import constant
from invjax.estimation._curvature import hessian_status, inverse_hessian
from invjax.estimation._foreign import solve_foreign
from invjax.estimation._preconditioner import precondition
from invjax.estimation._problem import Options, Problem

# Each method's default max_steps. A narrow curved valley can take thousands of cheap steps.
MAX_STEPS = {"levenberg-marquardt": 20_000, "newton": 2_000, "newton-cg": 500}


class Found(NamedTuple):
    """A flat answer."""

    x: Float[Array, " n"]
    steps: Int[Array, ""]
    code: Int[Array, ""]


def minimise(problem: Problem, start: Array, options: Options) -> Found:
    """Run the chosen method. This has no derivatives."""
    bounds, rtol = problem.bounds, options.rtol
    if options.method == "newton-cg":
        large = NewtonCG(
            lambda x: jax.value_and_grad(problem.value)(x)[::-1],
            lambda x: precondition(problem, x),
            **bounds,
            rtol=rtol,
        )
        return Found(*large.solve(start, options.max_steps))
    if not _is_damped(options):
        return Found(*solve_foreign(problem, start, options))
    return _found(_damped(problem, options).solve(start, options.max_steps))


def _is_damped(options: Options) -> bool:
    return options.method in ("newton", "levenberg-marquardt")


def _damped(problem: Problem, options: Options) -> DampedNewton:
    if options.method == "newton":
        return newton(problem.value, **problem.bounds, rtol=options.rtol)
    return levenberg_marquardt(with_jacobian(problem.residual), **problem.bounds, rtol=options.rtol)


def _found(state: State) -> Found:
    return Found(state.x, state.steps, jnp.where(state.done, state.code, int(Status.MAX_STEPS)))


def _minimise_in_lanes(arguments_of: Callable[[Any], tuple], items: PyTree) -> Found:
    """A batch of small problems, which take very uneven numbers of steps."""

    def step(state: State, item: PyTree) -> tuple[State, Found, Array]:
        problem, start, options = arguments_of(item)
        state = _damped(problem, options).step(state, start)
        finished = state.done | (state.steps >= options.max_steps)
        return (
            state._replace(steps=jnp.where(finished, FRESH, state.steps)),
            _found(state),
            finished,
        )

    def share(items: PyTree) -> Found:
        count = len(jax.tree.leaves(items)[0])
        problem, start, options = arguments_of(jax.tree.map(lambda leaf: leaf[0], items))
        state = _damped(problem, options).fresh(start)
        blank = copies(_found(state), count)
        return in_lanes(step, state, blank, items, jnp.ones(count, bool), problem.chunk)

    return over_devices(share, items)


@jit
def _search(problem: Problem, start: Array, options: Options) -> Found:
    if _is_damped(options):
        found = with_own_vmap(minimise, _minimise_in_lanes)(problem, start, options)
    else:
        found = in_chunks_under_vmap(minimise, problem.chunk)(problem, start, options)
    lower, upper = problem.bounds.values()
    valid = jnp.all(lower <= upper) & (options.rtol is None or options.rtol > 0)
    code = first_status(
        (~jnp.isfinite(problem.y).all(), Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        otherwise=found.code,
    )
    return found._replace(code=code)


@jit
def judged(problem: Problem, found: Found) -> Found:
    """The answer, which keeps its success only if the Hessian there is positive definite."""
    solved, status = (
        found.code == int(Status.SUCCESS),
        in_chunks_under_vmap(hessian_status, problem.chunk),
    )
    code = status(found.x, problem, problem.inside(found.x) & solved)
    return found._replace(code=jnp.where(solved, code, found.code))


@jit
def _with_derivatives(problem: Problem, found: Found) -> Array:
    def gradient(x: Array, problem: Problem) -> Array:
        return problem.gradient(x)

    ok = found.code == int(Status.SUCCESS)
    return implicit_solution(
        gradient, found.x, problem, **problem.bounds, ok=ok, inverse=inverse_hessian
    )


def solve(problem: Problem, start: Array, options: Options, judge: bool) -> Found:
    """The answer, differentiable in the problem's arrays. `judge` also tests the Hessian there.

    The stages compile apart, so a solve, its gradient and its uncertainty share one search.
    """
    fixed = constant(problem)
    found = _search(fixed, *constant((start, options)))
    if judge:
        found = judged(fixed, found)
    return found._replace(x=_with_derivatives(problem, found))
