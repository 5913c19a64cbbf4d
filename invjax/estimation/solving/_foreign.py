"""Answers from other solvers: Optax, Optimistix or the user's own. None is taken on trust."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics.linear.cg import cg, on_free
from invjax._numerics.minimize.implicit import free_set
from invjax._numerics.minimize.levenberg_marquardt import levenberg_marquardt, with_jacobian
from invjax._numerics.minimize.newton import newton
from invjax._numerics.minimize.stationarity import DataScale, Distance, lost_in_rounding, verdict
from invjax.estimation._problem import Options, Problem
from invjax.estimation.solving._judge import Found, data_scale
from invjax.estimation.solving._preconditioner import precondition

MAX_STEPS = 10_000
_STEPS_BETWEEN_CHECKS = 50
_ACTIVE_SET_ROUNDS = 20
# The default `rtol` at which an Optax optimiser is stopped, unless rounding is coarser.
_OPTAX_AIM = 1e-7
# Interior-point solvers stop short of a bound. This near one, relative to the signal, is on it.
_TOUCHING = 1e-4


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


def solve_foreign(problem: Problem, start: Array, options: Options) -> Found:
    """The answer of another library's solver, or `start` itself if there is no method."""
    start = problem.clip(start)
    if options.method is None:
        x, steps = start, jnp.int32(0)
    else:
        run = _run_optax if is_optax(options.method) else _run_optimistix
        x, steps = run(problem, start, options)
    at, data = _distance(problem, x)
    reached = jnp.asarray(False)
    if options.rtol is not None:
        reached = _relative(at, data) <= options.rtol
    stationary = verdict(at, data, reached)
    code = first_status(
        (~jnp.isfinite(problem.value(start)), Status.NON_FINITE_INPUT),
        (~jnp.isfinite(at.value + at.decrement), Status.DIVERGED),
        ((stationary == int(Status.SUCCESS)) & (reached | (options.rtol is None)), stationary),
        (stationary == int(Status.OUT_OF_DIGITS), stationary),
        (steps >= options.max_steps, Status.MAX_STEPS),
        otherwise=Status.NOT_STATIONARY,
    )
    return Found(at.x, steps, code, at.decrement, reached, at.in_range)


def _relative(at: Distance, data: DataScale) -> Array:
    """The distance as `rtol` measures it: relative to x, or to the data if they vary less."""
    size = jnp.minimum(at.extent, data.signal(at)) + (at.misfit if data.squares else 0)
    excess = jnp.minimum(at.decrement, at.beyond_last_place) - lost_in_rounding(at)
    return jnp.where(excess <= 0, 0, excess / jnp.maximum(size, excess))


def _distance(problem: Problem, x: Array) -> tuple[Distance, DataScale]:
    """The distance from the minimum, once unknowns that all but touch a bound are put on it."""
    lower, upper = problem.bounds.values()
    if not problem.dense:
        value, gradient = problem.value_and_gradient(x)
        lengths, inverse = precondition(problem, x)
    else:
        solver = newton(problem.value_and_gradient, **problem.bounds)
        if problem.least_squares:
            solver = levenberg_marquardt(with_jacobian(problem.residual), **problem.bounds)
        model = solver.evaluate(x)
        value, gradient, lengths = model.value, model.gradient, model.lengths()

    data, given = data_scale(problem, x, lengths), Distance(x, lengths, value, value)
    bound = jnp.where(gradient > 0, lower, upper).astype(x.dtype)
    gap = jnp.abs(x - bound) * lengths
    size = jnp.maximum(data.signal(given), given.misfit if problem.least_squares else 0)
    near = jnp.where((gap * lengths < jnp.abs(gradient)) & (gap <= _TOUCHING * size), bound, x)
    # The model was taken before that move, so the move is part of the distance.
    moved = safe.norm(lengths * (near - x))

    if problem.dense:
        at = solver.distance(near, model)
        return at._replace(decrement=jnp.maximum(at.decrement, moved)), data
    free = free_set(near, gradient, lower, upper)
    hessian, inverse = on_free(problem.hessian(x), free), on_free(inverse, free)
    gradient = jnp.where(free, gradient, 0)
    step = cg(hessian, gradient, rtol=0.01, max_steps=100, precondition=inverse, lengths=lengths)
    unresolved = step.residual / lengths
    decrement = jnp.sqrt(jnp.vdot(gradient, step.x)) + safe.norm(unresolved)
    step_size = jnp.abs(step.x) + jnp.abs(unresolved) / lengths
    return Distance(near, lengths, value, jnp.maximum(decrement, moved), step_size), data


def _run_optax(problem: Problem, start: Array, options: Options) -> tuple[Array, Array]:
    """Projected steps of the optimiser. The most nearly stationary iterate checked is kept."""
    import optax

    optimiser, layout = optax.with_extra_args_support(options.method), problem.x_layout
    eps = float(jnp.finfo(start.dtype).eps)
    aim = max(_OPTAX_AIM, 30 * eps) if options.rtol is None else options.rtol

    def value_at(tree: Any) -> Array:
        return problem.value(problem.clip(layout.flatten(tree)))

    def step(_: Array, carry: tuple) -> tuple:
        x, state = carry
        value, gradient = problem.value_and_gradient(x)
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
        distance = _relative(*_distance(problem, iterate[0]))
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
