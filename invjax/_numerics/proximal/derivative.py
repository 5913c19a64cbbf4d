"""Derivatives of a minimum at which some terms sit on their kinks.

x and the dual variables together make the augmented Lagrangian stationary. Its gradient is a
smooth function wherever the set of kinks does not change, so the implicit function theorem applies
to the pair. The linear system that it leads to is again a proximal problem: a quadratic, plus terms
whose proximal maps are the derivatives of the true ones.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from invjax._core.status import Status
from invjax._numerics import safe
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.proximal.problem import (
    Effort,
    Point,
    Proximal,
    Scalar,
    Term,
    combine,
    dot,
    dual_step,
)
from invjax._numerics.proximal.solver import solve
from invjax._numerics.trees import constant

# The relative residual that a linear solve must reach. One that does not gives NaN.
_TOLERANCE = 1e-4


class _Linearized(NamedTuple):
    """A term's second-order part at the point u, where `dual` is its subgradient."""

    term: Term
    u: PyTree
    dual: PyTree
    offset: PyTree

    def transform(self, x: Array) -> PyTree:
        return combine(jnp.subtract, self.term.transform(x), self.offset)

    def value(self, z: PyTree) -> Scalar:
        return jnp.zeros((), jax.tree.leaves(z)[0].dtype)

    def prox(self, z: PyTree, step: Array) -> PyTree:
        at = combine(lambda u, p: u + step * p, self.u, self.dual)
        return jax.jvp(lambda v: self.term.prox(v, step), (at,), (z,))[1]

    def gap(self, z: PyTree, u: PyTree, p: PyTree) -> Scalar:
        return dot(combine(lambda z, u: jnp.abs(z - u), z, u), combine(jnp.abs, p))


def with_derivatives(
    pose: Callable[[Any], Proximal],
    params: PyTree,
    point: Point,
    ok: Array,
    effort: Effort,
    max_steps: int,
) -> Array:
    """`point.x`, with the derivatives of the minimum of `pose(params)`, to any order.

    `pose` must not close over traced values. Unless `ok`, every derivative is 0.
    """
    problem, point = pose(params), constant(point)
    flat, unravel = ravel_pytree((point.x, point.duals))
    size, shape = point.x.size, point.x.shape
    lower, upper = (
        jnp.pad(
            jnp.broadcast_to(bound, shape).astype(flat.dtype).ravel(),
            (0, len(flat) - size),
            constant_values=beyond,
        )
        for bound, beyond in ((problem.lower, -jnp.inf), (problem.upper, jnp.inf))
    )

    def gradient(flat: Array, given: tuple) -> Array:
        problem, (x, duals) = pose(given[0]), unravel(flat)
        new, slopes = [], []
        steps = constant(problem.prox_steps(given[1]))
        for term, t, p, step in zip(problem.terms, problem.strengths, duals, steps, strict=True):
            dual, u = dual_step(term, x, p, step)
            new.append(dual)
            slopes.append(combine(lambda z, u, t=t: t * (z - u), term.transform(x), u))
        return ravel_pytree((problem.smooth(x)[1] + problem.force(tuple(new)), slopes))[0]

    def inverse(flat: Array, given: tuple, free: Array) -> LinearMap:
        params, curvature, effort = given
        x, duals = unravel(flat)
        at = Point(x, duals, curvature, 0 * curvature, jnp.int32(0), jnp.int32(0))
        free = free[:size].reshape(shape)
        changes = functools.partial(_solve_linear, pose(params), at, free, effort, max_steps)

        def scaled(b: Array) -> Array:
            unit = safe.magnitude(b)
            return unit * ravel_pytree(changes(*unravel(b / unit)))[0]

        return scaled

    given = params, point.curvature, effort
    flat = implicit_solution(
        gradient, flat, given, lower=lower, upper=upper, ok=ok, inverse=inverse
    )
    return flat[:size].reshape(shape)


def _solve_linear(
    problem: Proximal, at: Point, free: Array, effort: Effort, max_steps: int, b: Array, c: tuple
) -> tuple[Array, tuple]:
    """The change of x and of the duals that changes the Lagrangian's gradient by (b, c)."""
    steps, terms = problem.prox_steps(at.curvature), []
    for term, t, p, step, push in zip(
        problem.terms, problem.strengths, at.duals, steps, c, strict=True
    ):
        dual, u = dual_step(term, at.x, p, step)
        terms.append(_Linearized(term, u, dual, combine(lambda v, t=t: v / t, push)))
    _, hessian = jax.linearize(lambda x: problem.smooth(x)[1], at.x)

    def quadratic(v: Array) -> tuple[Scalar, Array]:
        bent = hessian(v)
        return dot(v, bent / 2 - b), bent - b

    reach = jnp.where(free, jnp.inf, jnp.zeros_like(b))
    linear = problem._replace(
        smooth=quadratic,
        is_quadratic=True,
        terms=tuple(terms),
        lower=-reach,
        upper=reach,
        level=0.0,
        steepness=0.0,
        unknowns_of=None,
        least_force=jnp.sqrt(dot(b, b / problem.metric)),
        on_step=None,
    )
    start = at._replace(x=jnp.zeros_like(b), duals=combine(jnp.zeros_like, at.duals))
    required = jnp.maximum(effort.goal, _TOLERANCE)
    found = solve(linear, start, effort._replace(required=required), max_steps)
    duals = tuple(
        combine(lambda p, offset, step=step: p - offset / step, p, term.offset)
        for p, term, step in zip(found.duals, terms, steps, strict=True)
    )
    solved = found.code == int(Status.SUCCESS)
    return combine(lambda v: jnp.where(solved, v, jnp.nan), (found.x, duals))
