"""One run of the chosen method, for one problem or for a batch. Nothing here has derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core.batching import in_chunks_under_vmap, over_devices, traced_once, with_own_vmap
from invjax._core.status import Status, first_status
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.lanes import copies, in_lanes
from invjax._numerics.minimize.levenberg_marquardt import (
    FactoredGaussNewton,
    levenberg_marquardt,
    with_jacobian,
)
from invjax._numerics.minimize.newton import FRESH, DampedNewton, State, newton
from invjax._numerics.minimize.newton_cg import NewtonCG
from invjax._numerics.singular.guard import for_jacobian
from invjax.estimation._problem import Anchor, Options, Problem
from invjax.estimation.solving._anchor import anchor_at
from invjax.estimation.solving._foreign import solve_foreign
from invjax.estimation.solving._judge import Found, data_count, data_sizes
from invjax.estimation.solving._preconditioner import Learned, precondition
from invjax.estimation.solving._quadratic import is_quadratic, learn_once
from invjax.estimation.solving._singular import past_infinite_slopes

# Each method's default max_steps. A narrow curved valley can take thousands of cheap steps.
MAX_STEPS = {"levenberg-marquardt": 20_000, "newton": 2_000, "newton-cg": 500}


class _Anchored(FactoredGaussNewton):
    """A model that keeps the residual and the Jacobian from which it was made."""

    anchor: Anchor


def minimise(problem: Problem, start: Array, options: Options) -> Found:
    """Run the chosen method."""
    return past_infinite_slopes(_run, problem, start, options, blank(problem, start, options))


def minimise_any_batch(problem: Problem, start: Array, options: Options) -> Found:
    """`minimise`, which under `jax.vmap` does not make quick items wait for slow ones."""
    if _is_damped(options):
        run = with_own_vmap(_run, _minimise_in_lanes)
    else:
        run = in_chunks_under_vmap(_run_traced_once, problem.chunk)
    return past_infinite_slopes(run, problem, start, options, blank(problem, start, options))


def blank(problem: Problem, start: Array, options: Options) -> Found:
    """An answer with the shapes that `minimise` returns, from which a loop can start."""
    no, count, anchor = jnp.asarray(False), jnp.int32(0), None
    if _keeps_anchor(problem, options):
        rows = jnp.zeros((problem.function.size, len(start)), start.dtype)
        anchor = Anchor(start, rows[:, 0], rows)
    learned = Learned.blank(problem) if _learns_once(problem, options) else None
    zero = jnp.zeros((), start.dtype)
    return Found(start, count, count, zero, no, no, anchor, problem.held, learned)


def _run(problem: Problem, start: Array, options: Options) -> Found:
    if _is_damped(options):
        return _found(_damped(problem, options).solve(start, options.max_steps), options)
    if options.method != "newton-cg":
        return solve_foreign(problem, start, options)
    learned = learn_once(problem) if _learns_once(problem, options) else None

    def preconditioner_at(x: Array) -> tuple[Array, LinearMap]:
        if learned is None:
            return precondition(problem, x)
        return learned.lengths, learned.inverse(problem)

    state = NewtonCG(
        lambda x: problem.value_and_gradient(x)[::-1],
        preconditioner_at,
        **problem.bounds,
        rtol=options.rtol,
        data=data_count(problem),
        measure_data=lambda x, lengths: data_sizes(problem, x, lengths),
        linear=learned is not None and problem.lower is None and problem.upper is None,
    ).solve(start, options.max_steps)
    reached = jnp.asarray(options.rtol is not None)
    return Found(
        state.point.x,
        state.steps,
        state.code,
        state.least_decrement,
        reached,
        state.in_range,
        hessian=learned,
    )


_run_traced_once = traced_once(_run)


def _learns_once(problem: Problem, options: Options) -> bool:
    return options.method == "newton-cg" and is_quadratic(problem)


def _keeps_anchor(problem: Problem, options: Options) -> bool:
    """Whether `minimise` returns an `Anchor`."""
    return options.method == "levenberg-marquardt" and problem.modes.working != "both"


def _is_damped(options: Options) -> bool:
    return options.method in ("newton", "levenberg-marquardt")


def _damped(problem: Problem, options: Options) -> DampedNewton:
    if options.method == "newton":
        plain = newton(problem.value_and_gradient, **problem.bounds, rtol=options.rtol)
        return plain._replace(data=None, stop_on_singular_bound=problem.can_hold)

    def solver(problem: Problem) -> DampedNewton:
        linearized = with_jacobian(problem.residual)
        return levenberg_marquardt(linearized, **problem.bounds, rtol=options.rtol)

    def evaluate(x: Array) -> _Anchored:
        anchor = anchor_at(problem.function, x * problem.units.x, problem.y, problem.modes)
        model = solver(dataclasses.replace(problem, anchor=anchor)).evaluate(x)
        return _Anchored(model.value, model.gradient, model.curvature, anchor)

    if problem.modes.working == "both":
        problem = dataclasses.replace(problem, function=for_jacobian(problem.function))
    plain = solver(problem)._replace(data=None, stop_on_singular_bound=problem.can_hold)
    return plain._replace(evaluate=evaluate) if _keeps_anchor(problem, options) else plain


def _found(state: State, options: Options) -> Found:
    """A solver that has stalled is left to `judged`, which knows more of the data than it does."""
    code = first_status(
        (~state.done | (state.code == int(Status.MAX_STEPS)), Status.MAX_STEPS),
        (state.code == int(Status.NON_FINITE_INPUT), state.code),
    )
    reached = jnp.asarray(False) if options.rtol is None else state.meets(options.rtol)
    in_range, anchor = state.distance.in_range, getattr(state.model, "anchor", None)
    return Found(state.x, state.steps, code, state.decrement, reached, in_range, anchor)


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
        answers = copies(_found(state, options), count)
        return in_lanes(step, state, answers, items, jnp.ones(count, bool), problem.chunk)

    return over_devices(share, items)
