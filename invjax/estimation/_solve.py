"""The solve of a problem by any method, and the derivatives of its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from invjax._core.batching import in_chunks_under_vmap
from invjax._core.compiling import jit
from invjax._core.status import Status, first_status
from invjax._numerics.implicit import implicit_solution
from invjax._numerics.levenberg_marquardt import levenberg_marquardt, with_jacobian
from invjax._numerics.newton import newton
from invjax._numerics.newton_cg import NewtonCG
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
    if options.method == "newton":
        solver = newton(problem.value, **bounds, rtol=rtol)
    elif options.method == "levenberg-marquardt":
        linearized = with_jacobian(problem.residual)
        solver = levenberg_marquardt(linearized, **bounds, rtol=rtol, orthogonal=True)
    else:
        return Found(*solve_foreign(problem, start, options))
    damped = solver.solve(start, options.max_steps)
    return Found(damped.x, damped.steps, damped.code)


@jit
def _search(problem: Problem, start: Array, options: Options) -> Found:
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
def _judge(problem: Problem, found: Found) -> Found:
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
        found = _judge(fixed, found)
    return found._replace(x=_with_derivatives(problem, found))
