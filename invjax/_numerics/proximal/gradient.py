"""Accelerated proximal gradient steps, which store a few copies of x and no matrix.

The outer steps are FISTA with restarts (Beck and Teboulle 2009; O'Donoghue and Candes 2015), in a
diagonal metric. Each needs the proximal map of all the terms and the bounds together. That is found
by accelerated steps on the dual variables, which carry over from one outer step to the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.iterate import Accuracy, Iterate, Scalar
from invjax._numerics.proximal.problem import (
    Evaluation,
    ProximalProblem,
    dot,
    dual_step,
)
from invjax._numerics.trees import either

_FEWEST_DUAL_STEPS, _MOST_DUAL_STEPS = 3, 200
# How many dual steps an outer step is taken to cost.
_OUTER_COST = 5
# The error of the proximal map may be this share of the outer step.
_INEXACTNESS = 0.3


class GradientState(NamedTuple):
    """The last two points. `work` counts dual steps, and `code` is `RUNNING` or a `Status`."""

    here: Evaluation
    before: Evaluation
    duals: tuple[PyTree, ...]
    momentum: Scalar
    curvature: Scalar
    dual_steps: Scalar
    gap: Scalar
    work: Scalar
    steps: Int[Array, ""]
    code: Int[Array, ""]


def begin(problem: ProximalProblem, start: Iterate, work: Scalar) -> GradientState:
    """The state at a point, with no momentum."""
    here = problem.evaluate(jnp.clip(start.x, problem.lower, problem.upper))
    one, finite = jnp.ones_like(here.value), jnp.isfinite(here.value + here.gradient.sum())
    code = first_status((~finite, Status.NON_FINITE_INPUT), otherwise=RUNNING)
    return GradientState(
        here=here,
        before=here,
        duals=start.duals,
        momentum=one,
        curvature=start.curvature,
        dual_steps=2 * _FEWEST_DUAL_STEPS * one,
        gap=start.gap,
        work=work,
        steps=start.steps,
        code=code,
    )


def next_momentum(momentum: Scalar) -> tuple[Scalar, Scalar]:
    """Nesterov's next count, and how far to carry on along the last step."""
    new = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
    return new, (momentum - 1) / new


def step(
    problem: ProximalProblem, state: GradientState, accuracy: Accuracy, max_steps: int
) -> GradientState:
    """One outer step. It is refused if it shows that the curvature was taken too low."""
    problem.on_step()
    momentum, share = next_momentum(state.momentum)
    # The gradient of a quadratic is extrapolated exactly along with x. Its value is not used.
    ahead = jax.tree.map(lambda now, past: now + share * (now - past), state.here, state.before)
    if not problem.is_quadratic:
        ahead = problem.evaluate(jnp.clip(ahead.x, problem.lower, problem.upper))
    x, duals, subgradient, gap, unsettled = _prox(problem, ahead, state)
    new, move = problem.evaluate(x), x - ahead.x
    length, rounding = problem.size(move), problem.rounding(x, state.curvature)

    bend, allowed = dot(new.gradient - ahead.gradient, move), state.curvature * length**2
    accept = jnp.isfinite(new.value) & (bend <= allowed + 4 * rounding * length)
    if not problem.is_quadratic:  # A long step may cross a ridge, which gradients do not show.
        excess = new.value - ahead.value - dot(ahead.gradient, move)
        accept &= excess <= allowed + 0.01 * jnp.abs(ahead.value) + rounding * problem.size(x)
    growth = jnp.clip(jnp.nan_to_num(1.1 * bend / allowed, nan=10), 1.1, 10)
    if not problem.is_quadratic:
        growth = jnp.maximum(growth, 1.5)
    curvature = state.curvature * jnp.where(accept, 1 if problem.is_quadratic else 0.97, growth)

    work = state.work + _OUTER_COST + (state.dual_steps if problem.unknowns_of is None else 0)
    last = (state.steps + 1 >= max_steps) | accuracy.is_spent(state.steps)
    tolerance = accuracy.tolerance(jnp.where(last, jnp.inf, work), state.steps)
    verdict, _ = problem.certify(new, duals, subgradient, gap, state.curvature, tolerance)
    code = first_status(
        (accept & (verdict != RUNNING), verdict),
        (~jnp.isfinite(curvature), Status.BREAKDOWN),
        (last, Status.MAX_STEPS),
        otherwise=RUNNING,
    )

    uphill = dot(problem.metric * move, x - state.here.x) < 0
    momentum = jnp.where(accept, momentum, state.momentum)
    momentum = jnp.where(accept & uphill | ~jnp.isfinite(ahead.value), 1, momentum)
    more = unsettled * state.dual_steps > _INEXACTNESS * length
    dual_steps = state.dual_steps * jnp.where(more, 1.2, 0.9)
    here, before, duals, gap = either(
        accept,
        (new, state.here, duals, gap),
        (state.here, state.before, state.duals, state.gap),
    )
    return GradientState(
        here=here,
        before=before,
        duals=duals,
        momentum=momentum,
        curvature=curvature,
        dual_steps=jnp.clip(dual_steps, _FEWEST_DUAL_STEPS, _MOST_DUAL_STEPS),
        gap=gap,
        work=work,
        steps=state.steps + 1,
        code=code,
    )


def _prox(
    problem: ProximalProblem, ahead: Evaluation, state: GradientState
) -> tuple[Array, tuple, Array, Scalar, Scalar]:
    """The proximal gradient step: x, the duals, their subgradient and gap, and x's last change."""
    reach = 1 / (state.curvature * problem.metric)
    target, steps = ahead.x - reach * ahead.gradient, problem.prox_steps(state.curvature)
    zero = jnp.zeros_like(ahead.value)
    if problem.unknowns_of is not None:
        none = jax.tree.map(jnp.zeros_like, state.duals[0])
        dual, nearest = dual_step(problem.terms[0], target, none, steps[0])
        x = jnp.clip(problem.unknowns_of(nearest), problem.lower, problem.upper)
        return x, (dual,), problem.subgradient((dual,)), zero, zero

    def primal(subgradient: Array) -> Array:
        return jnp.clip(target - reach * subgradient, problem.lower, problem.upper)

    def ascend(x: Array, duals: tuple) -> tuple[tuple, tuple]:
        parts = zip(problem.terms, duals, steps, strict=True)
        return tuple(zip(*(dual_step(term, x, p, step) for term, p, step in parts), strict=True))  # type: ignore[return-value]

    def accelerate(_: Any, carry: tuple) -> tuple:
        duals, leading, momentum = carry
        new, _ = ascend(primal(problem.subgradient(leading)), leading)
        momentum, share = next_momentum(momentum)
        return new, jax.tree.map(lambda now, past: now + share * (now - past), new, duals), momentum

    count = jnp.round(state.dual_steps).astype(jnp.int32) - 1
    _, leading, _ = jax.lax.fori_loop(0, count, accelerate, (state.duals, state.duals, zero + 1))
    before = primal(problem.subgradient(leading))
    duals, nearest = ascend(before, leading)
    x = primal(subgradient := problem.subgradient(duals))
    gap = problem.gap(x, nearest, duals)
    return x, duals, subgradient, gap, problem.size(x - before)
