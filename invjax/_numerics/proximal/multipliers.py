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
from invjax._numerics.linear import dense
from invjax._numerics.proximal.problem import (
    Effort,
    Point,
    Proximal,
    Scalar,
    combine,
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


class _Rounded(NamedTuple):
    """The smooth function of one round. `walls` is the dual variable of the bounds."""

    duals: tuple[PyTree, ...]
    walls: Array
    width: Scalar


class _State(NamedTuple):
    x: Array
    rounded: _Rounded
    # The secant's share of the curvature, and a multiple of the diagonal that keeps it positive.
    mix: Scalar
    ridge: Scalar
    rounds: Int[Array, ""]
    steps_in_round: Int[Array, ""]
    work: Scalar
    point: Point


def _slopes(problem: Proximal, rounded: _Rounded, x: Array) -> tuple[_Rounded, tuple, Array]:
    """The next dual variables, the points at which they are subgradients, and the force."""
    pairs = zip(problem.terms, rounded.duals, strict=True)
    duals, nearest = zip(*(dual_step(g, x, p, rounded.width) for g, p in pairs), strict=True)
    pushed = x + rounded.width * rounded.walls
    inside = (pushed >= problem.lower) & (pushed <= problem.upper)
    walls = jnp.where(inside, 0, pushed - jnp.clip(pushed, problem.lower, problem.upper))
    walls /= rounded.width
    force = problem.force(duals) + sum(problem.strengths) * walls
    return _Rounded(duals, walls, rounded.width), nearest, force


def _direction(problem: Proximal, state: _State, gradient: Array, bend: Array) -> Array:
    """Newton's step with the mixed curvature. `bend` is the Hessian of f."""
    x, rounded = state.x, state.rounded
    (new, nearest, _), exact = jax.linearize(lambda x: _slopes(problem, rounded, x), x)

    def secant(p: Array, u: Array, change: Array) -> Array:
        return jnp.where(u == 0, 1 / rounded.width, jnp.abs(p / (u + rounded.width * p))) * change

    def column(v: Array) -> Array:
        changes = (jax.jvp(term.transform, (x,), (v,))[1] for term in problem.terms)
        secants = combine(secant, new.duals, nearest, tuple(changes))
        tangents, _, force = exact(v)
        return force + state.mix * problem.force(combine(jnp.subtract, secants, tangents.duals))

    units = jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape)
    matrix = bend + jax.vmap(column)(units).reshape(bend.shape)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    ridge = state.ridge * jnp.where(diagonal > 0, diagonal, diagonal.max())
    return -dense.cho_solve(dense.cholesky(matrix + jnp.diag(ridge)), gradient.ravel()).reshape(
        x.shape
    )


def improve(problem: Proximal, point: Point, effort: Effort, work: Scalar) -> tuple[Point, Scalar]:
    """Go on from a point whose status is `RUNNING`. It stays so if the rounds run out."""
    shape, eps = point.x.shape, float(jnp.finfo(point.x.dtype).eps)
    size = jnp.sqrt(jnp.mean(point.x**2)) + eps
    # A dual variable is a difference of numbers like x over the width, and must keep its digits.
    narrowest, least_ridge = eps**0.5 * size, 4 * eps

    def hessian(x: Array) -> Array:
        return jax.jacfwd(lambda v: problem.smooth(v.reshape(shape))[1].ravel())(x.ravel())

    fixed = hessian(point.x) if problem.is_quadratic else None

    def advance(state: _State) -> _State:
        def gradient(x: Array) -> Array:
            return problem.smooth(x)[1] + _slopes(problem, state.rounded, x)[2]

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

        new, nearest, force = _slopes(problem, state.rounded, x)
        tolerance = effort.tolerance(state.work, state.point.steps)
        found, error = _judged(problem, state.point, x, new, nearest, tolerance)
        # A round ends once its own minimum is near, beside what the next round must still mend.
        left = problem.size((problem.smooth(x)[1] + force) / problem.metric)
        scale = jnp.maximum(
            problem.size(problem.force(new.duals) / problem.metric), problem.least_force
        )
        ended = left <= 0.1 * jnp.minimum(error, 1) * scale + problem.rounding(x, point.curvature)
        ended |= definite & ~moved | (state.steps_in_round >= _STEPS_PER_ROUND)
        new = new._replace(width=jnp.maximum(_NARROWING * new.width, narrowest))
        return _State(
            x,
            either(ended, new, state.rounded),
            jnp.clip(state.mix * jnp.where(length > -0.7, 0.2, 2), eps**0.5, 1),
            jnp.maximum(state.ridge * jnp.where(definite, 0.5, 30), least_ridge),
            state.rounds + ended.astype(jnp.int32),
            jnp.where(ended, 0, state.steps_in_round + 1),
            state.work + step_cost(x.size),
            found,
        )

    rounded = _Rounded(point.duals, jnp.zeros_like(point.x), _FIRST_WIDTH * size)
    one, none = jnp.ones_like(size), jnp.int32(0)
    last = jax.lax.while_loop(
        lambda state: (state.point.code == RUNNING) & (state.rounds < _MOST_ROUNDS),
        advance,
        _State(point.x, rounded, one, least_ridge * one, none, none, work, point),
    )
    return last.point, last.work


def _judged(
    problem: Proximal, last: Point, x: Array, new: _Rounded, nearest: tuple, tolerance: Scalar
) -> tuple[Point, Scalar]:
    """The point set exactly on its bounds and kinks, with its verdict; and its error."""
    if problem.unknowns_of is not None:
        x = problem.unknowns_of(nearest[0])
    x = jnp.where(new.walls < 0, problem.lower, jnp.where(new.walls > 0, problem.upper, x))
    x = jnp.clip(x, problem.lower, problem.upper)
    at, gap = problem.visit(x), problem.gap(x, nearest, new.duals)
    code, error = problem.certify(
        at, new.duals, problem.force(new.duals), gap, last.curvature, tolerance
    )
    found = Point(x, new.duals, last.curvature, gap, last.steps + 1, code)
    return either(jnp.isfinite(at.value), found, last), error
