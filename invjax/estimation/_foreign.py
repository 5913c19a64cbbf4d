"""Answers from other solvers: Optax, Optimistix or the user's own. None is taken on trust."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.status import Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear.cg import cg, on_free
from invjax._numerics.minimize.implicit import free_set
from invjax._numerics.minimize.levenberg_marquardt import levenberg_marquardt, with_jacobian
from invjax._numerics.minimize.newton import newton
from invjax.estimation._preconditioner import precondition
from invjax.estimation._problem import Options, Problem

MAX_STEPS = 10_000
_STEPS_BETWEEN_CHECKS = 50
_ACTIVE_SET_ROUNDS = 20


def is_optax(method: Any) -> bool:
    """Whether this is an Optax optimiser. Whoever holds one has imported Optax."""
    optax = sys.modules.get("optax")
    return optax is not None and isinstance(method, optax.GradientTransformation)


def is_optimistix(method: Any, least_squares: bool) -> bool:
    """Whether this is an Optimistix solver for an objective, or for a residual."""
    if (optx := sys.modules.get("optimistix")) is None:
        return False
    fits_residuals = least_squares and isinstance(method, optx.AbstractLeastSquaresSolver)
    return fits_residuals or isinstance(method, optx.AbstractMinimiser)


def solve_foreign(problem: Problem, start: Array, options: Options) -> tuple[Array, Array, Array]:
    """The answer, steps and status of another library's solver, or of `start` with no method."""
    start = problem.clip(start)
    eps = float(jnp.finfo(start.dtype).eps)
    rtol = max(1e-4, eps**0.5) if options.rtol is None else options.rtol
    if options.method is None:
        x, steps = start, jnp.int32(0)
    elif is_optax(options.method):
        aim = max(1e-7, 30 * eps) if options.rtol is None else options.rtol
        x, steps = _run_optax(problem, start, options, aim)
    else:
        x, steps = _run_optimistix(problem, start, options)
    x, distance = _distance(problem, x, start, rtol)
    code = first_status(
        (~jnp.isfinite(problem.value(start)), Status.NON_FINITE_INPUT),
        (distance <= rtol, Status.SUCCESS),
        (~jnp.isfinite(distance), Status.DIVERGED),
        (steps >= options.max_steps, Status.MAX_STEPS),
        otherwise=Status.NOT_STATIONARY,
    )
    return x, steps, code


def _distance(problem: Problem, x: Array, start: Array, rtol: Any) -> tuple[Array, Array]:
    """x with unknowns that all but touch a bound put on it, and its distance from stationary.

    The distance is Newton's decrement, relative to x in the scaling of the Hessian.
    """
    lower, upper = problem.bounds.values()
    if not problem.dense:
        (value, gradient), (lengths, inverse) = (
            jax.value_and_grad(problem.value)(x),
            precondition(problem, x),
        )
    else:
        solver = newton(problem.value)
        if problem.least_squares:
            solver = levenberg_marquardt(with_jacobian(problem.residual))
        model = solver.evaluate(x)
        value, gradient, lengths = model.value, model.gradient, model.lengths()

    # The smaller terms give a scale to a solution at zero.
    size = safe.norm(lengths * x) + rtol * safe.norm(lengths * (x - start))
    size += (1 if problem.least_squares else rtol) * jnp.sqrt(jnp.abs(value))
    bound = jnp.where(gradient > 0, lower, upper).astype(x.dtype)
    gap = jnp.abs(x - bound) * lengths
    held = (gap * lengths < jnp.abs(gradient)) & (gap <= rtol * size)
    near = jnp.where(held, bound, x)

    if problem.dense:
        decrement = solver._replace(lower=lower, upper=upper).decrement(near, model)
    else:
        free = free_set(near, gradient, lower, upper)
        hessian, inverse = on_free(problem.hessian(x), free), on_free(inverse, free)
        gradient = jnp.where(free, gradient, 0)
        step = cg(hessian, gradient, rtol=0.01, max_steps=100, precondition=inverse)
        unresolved = safe.norm(step.residual / lengths)
        decrement = jnp.sqrt(jnp.vdot(gradient, step.x)) + unresolved
    distance = jnp.where(decrement == 0, 0, decrement / jnp.maximum(size, decrement))
    return near, jnp.where(jnp.isfinite(value), distance, jnp.nan)


def _run_optax(problem: Problem, start: Array, options: Options, aim: Any) -> tuple[Array, Array]:
    """Projected steps of the optimiser. The most nearly stationary iterate checked is kept."""
    import optax

    optimiser, layout = optax.with_extra_args_support(options.method), problem.x_layout

    def value_at(tree: Any) -> Array:
        return problem.value(problem.clip(layout.flatten(tree)))

    def step(_: Array, carry: tuple) -> tuple:
        x, state = carry
        value, gradient = jax.value_and_grad(problem.value)(x)
        slope = layout.unflatten(jnp.where(free_set(x, gradient, **problem.bounds), gradient, 0))
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes step counts with floats.
            updates, state = optimiser.update(
                slope, state, layout.unflatten(x), value=value, grad=slope, value_fn=value_at
            )
        return problem.clip(x + layout.flatten(updates).astype(x.dtype)), state

    def stretch(carry: tuple) -> tuple:
        iterate, steps, best, least = carry
        end = jnp.minimum(steps + _STEPS_BETWEEN_CHECKS, options.max_steps)
        iterate = jax.lax.fori_loop(steps, end, step, iterate)
        distance = _distance(problem, iterate[0], start, aim)[1]
        better = distance <= least
        return iterate, end, jnp.where(better, iterate[0], best), jnp.where(better, distance, least)

    def running(carry: tuple) -> Array:
        (x, _), steps, _, least = carry
        return (least > aim) & (steps < options.max_steps) & jnp.isfinite(x).all()

    iterate = start, optimiser.init(layout.unflatten(start))
    carry = iterate, jnp.int32(0), start, jnp.array(jnp.inf, start.dtype)
    (x, _), steps, best, least = jax.lax.while_loop(running, stretch, carry)
    return jnp.where(least < 1, best, x), steps


def _run_optimistix(problem: Problem, start: Array, options: Options) -> tuple[Array, Array]:
    """Optimistix ignores bounds, so solve for the free unknowns, clip, and repeat."""
    import optimistix as optx

    def one_round(carry: tuple) -> tuple:
        x, free, steps, rounds, _ = carry
        run, function = (
            (optx.least_squares, problem.residual)
            if problem.least_squares
            else (optx.minimise, problem.value)
        )
        solution: Any = run(
            lambda z, _: function(jnp.where(free, z, x)),
            options.method,
            x,
            max_steps=options.max_steps,
            throw=False,
        )
        found = jnp.where(free, solution.value, x)
        x = problem.clip(found)
        now_free = free_set(x, problem.gradient(x), **problem.bounds)
        crossed = (x != found) & jnp.isfinite(found)
        now_free = jnp.where(crossed.any(), free & ~crossed, now_free)
        steps += solution.stats["num_steps"].astype(jnp.int32)
        return (
            x,
            now_free,
            steps,
            rounds + 1,
            jnp.any(now_free != free) & now_free.any() | crossed.any(),
        )

    free = free_set(start, problem.gradient(start), **problem.bounds)
    carry = start, free, jnp.int32(0), jnp.int32(0), jnp.array(True)
    x, _, steps, _, _ = jax.lax.while_loop(
        lambda carry: carry[4] & (carry[3] < _ACTIVE_SET_ROUNDS), one_round, carry
    )
    return x, steps
