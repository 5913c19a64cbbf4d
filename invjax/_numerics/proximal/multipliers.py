"""The method of multipliers, for a problem that is small enough for its Hessian.

Each round rounds off the kinks and the bounds over a width, minimises that smooth function, and
moves the dual variables to its slopes (Rockafellar 1976; Li, Sun and Toh 2018). The width then
shrinks. Unlike gradient steps, this does not slow down where f or a term's K is ill-conditioned.

The rounded function is straight between its kinks, where Newton's step would overshoot. So the
curvature is mixed with that of the secant through 0, for as long as the steps come out short.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from invjax._core.status import RUNNING
from invjax._numerics.iterate import Accuracy, Iterate, Scalar
from invjax._numerics.linear import dense
from invjax._numerics.proximal.problem import (
    ProximalProblem,
    dot,
    dual_step,
)
from invjax._numerics.trees import either

_MOST_ROUNDS, _STEPS_PER_ROUND = 25, 40
# The first width, as a share of the size of x, and the factor from each width to the next.
_FIRST_WIDTH, _NARROWING = 0.03, 0.3
# The range of the log of a step's length, and how often it is halved.
_SHORTEST, _LONGEST, _HALVINGS = -15.0, 1.0, 12


def step_cost(size: int) -> float:
    """About how many dual steps take as long as one of these steps in so many unknowns."""
    return 20 + size**3 / 100_000


class _Lagrangian(NamedTuple):
    """The augmented Lagrangian of one round: the multipliers, and the width of its rounding."""

    duals: tuple[PyTree, ...]
    bound_duals: Array
    width: Scalar


class _MultiplierState(NamedTuple):
    x: Array
    lagrangian: _Lagrangian
    # The secant's share of the curvature, and a multiple of the diagonal that keeps it positive.
    mix: Scalar
    ridge: Scalar
    rounds: Int[Array, ""]
    steps_in_round: Int[Array, ""]
    work: Scalar
    point: Iterate


def _slopes(
    problem: ProximalProblem, lagrangian: _Lagrangian, x: Array
) -> tuple[_Lagrangian, tuple, Array]:
    """The next dual variables, the points at which they are subgradients, and the subgradient."""
    pairs = zip(problem.terms, lagrangian.duals, strict=True)
    duals, nearest = zip(*(dual_step(g, x, p, lagrangian.width) for g, p in pairs), strict=True)
    pushed = x + lagrangian.width * lagrangian.bound_duals
    inside = (pushed >= problem.lower) & (pushed <= problem.upper)
    bound_duals = jnp.where(inside, 0, pushed - jnp.clip(pushed, problem.lower, problem.upper))
    bound_duals /= lagrangian.width
    subgradient = problem.subgradient(duals) + sum(problem.strengths) * bound_duals
    return _Lagrangian(duals, bound_duals, lagrangian.width), nearest, subgradient


def _direction(
    problem: ProximalProblem, state: _MultiplierState, gradient: Array, bend: Array
) -> Array:
    """Newton's step with the mixed curvature. `bend` is the Hessian of f."""
    x, lagrangian = state.x, state.lagrangian
    (new, nearest, _), exact = jax.linearize(lambda x: _slopes(problem, lagrangian, x), x)

    def secant(p: Array, u: Array, change: Array) -> Array:
        return (
            jnp.where(u == 0, 1 / lagrangian.width, jnp.abs(p / (u + lagrangian.width * p)))
            * change
        )

    def column(v: Array) -> Array:
        changes = (jax.jvp(term.transform, (x,), (v,))[1] for term in problem.terms)
        secants = jax.tree.map(secant, new.duals, nearest, tuple(changes))
        tangents, _, subgradient = exact(v)
        return subgradient + state.mix * problem.subgradient(
            jax.tree.map(jnp.subtract, secants, tangents.duals)
        )

    units = jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape)
    matrix = bend + jax.vmap(column)(units).reshape(bend.shape)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    ridge = state.ridge * jnp.where(diagonal > 0, diagonal, diagonal.max())
    return -dense.cho_solve(dense.cholesky(matrix + jnp.diag(ridge)), gradient.ravel()).reshape(
        x.shape
    )


def improve(
    problem: ProximalProblem, point: Iterate, accuracy: Accuracy, work: Scalar
) -> tuple[Iterate, Scalar]:
    """Go on from a point whose status is `RUNNING`. It stays so if the rounds run out."""
    shape, eps = point.x.shape, float(jnp.finfo(point.x.dtype).eps)
    size = jnp.sqrt(jnp.mean(point.x**2)) + eps
    # A dual variable is a difference of numbers like x over the width, and must keep its digits.
    narrowest, least_ridge = eps**0.5 * size, 4 * eps

    def hessian(x: Array) -> Array:
        return jax.jacfwd(lambda v: problem.smooth(v.reshape(shape))[1].ravel())(x.ravel())

    fixed = hessian(point.x) if problem.is_quadratic else None

    def advance(state: _MultiplierState) -> _MultiplierState:
        def gradient(x: Array) -> Array:
            return problem.smooth(x)[1] + _slopes(problem, state.lagrangian, x)[2]

        bend = hessian(state.x) if fixed is None else fixed
        direction = _direction(problem, state, gradient(state.x), bend)
        definite = jnp.isfinite(direction).all()

        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            falls = dot(gradient(state.x + jnp.exp(middle) * direction), direction) < 0
            return either(falls, (middle, ends[1]), (ends[0], middle))

        ends = jnp.full_like(size, _SHORTEST), jnp.full_like(size, _LONGEST)
        length = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[0]
        moved = definite & (length > _SHORTEST)
        x = jnp.where(moved, state.x + jnp.exp(length) * direction, state.x)

        new, nearest, subgradient = _slopes(problem, state.lagrangian, x)
        tolerance = accuracy.tolerance(state.work, state.point.steps)
        found, error = _judged(problem, state.point, x, new, nearest, tolerance)
        # A round ends once its own minimum is near, beside what the next round must still mend.
        left = problem.size((problem.smooth(x)[1] + subgradient) / problem.metric)
        scale = problem.size(problem.subgradient(new.duals) / problem.metric)
        if problem.least_slope is not None:
            scale = jnp.maximum(scale, problem.least_slope[0])
        ended = left <= 0.1 * jnp.minimum(error, 1) * scale + problem.rounding(x, point.curvature)
        ended |= definite & ~moved | (state.steps_in_round >= _STEPS_PER_ROUND)
        new = new._replace(width=jnp.maximum(_NARROWING * new.width, narrowest))
        return _MultiplierState(
            x=x,
            lagrangian=either(ended, new, state.lagrangian),
            mix=jnp.clip(state.mix * jnp.where(length > -0.7, 0.2, 2), eps**0.5, 1),
            ridge=jnp.maximum(state.ridge * jnp.where(definite, 0.5, 30), least_ridge),
            rounds=state.rounds + ended.astype(jnp.int32),
            steps_in_round=jnp.where(ended, 0, state.steps_in_round + 1),
            work=state.work + step_cost(x.size),
            point=found,
        )

    first = _Lagrangian(point.duals, jnp.zeros_like(point.x), _FIRST_WIDTH * size)
    one, none = jnp.ones_like(size), jnp.int32(0)
    last = jax.lax.while_loop(
        lambda state: (state.point.code == RUNNING) & (state.rounds < _MOST_ROUNDS),
        advance,
        _MultiplierState(
            x=point.x,
            lagrangian=first,
            mix=one,
            ridge=least_ridge * one,
            rounds=none,
            steps_in_round=none,
            work=work,
            point=point,
        ),
    )
    return last.point, last.work


def _judged(
    problem: ProximalProblem,
    last: Iterate,
    x: Array,
    new: _Lagrangian,
    nearest: tuple,
    tolerance: Scalar,
) -> tuple[Iterate, Scalar]:
    """The point set exactly on its bounds and kinks, with its verdict; and its error."""
    if problem.unknowns_of is not None:
        x = problem.unknowns_of(nearest[0])
    x = jnp.where(
        new.bound_duals < 0, problem.lower, jnp.where(new.bound_duals > 0, problem.upper, x)
    )
    x = jnp.clip(x, problem.lower, problem.upper)
    at, gap = problem.evaluate(x), problem.gap(x, nearest, new.duals)
    code, error = problem.certify(
        at, new.duals, problem.subgradient(new.duals), gap, last.curvature, tolerance
    )
    found = last._replace(x=x, duals=new.duals, gap=gap, steps=last.steps + 1, code=code)
    return either(jnp.isfinite(at.value), found, last), error
