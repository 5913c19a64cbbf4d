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

from invjax._core import safe
from invjax._core.status import Status
from invjax._numerics.iterate import Accuracy, Iterate, Scalar
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.proximal.problem import (
    ProximalProblem,
    Term,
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
        return jax.tree.map(jnp.subtract, self.term.transform(x), self.offset)

    def value(self, z: PyTree) -> Scalar:
        return jnp.zeros((), jax.tree.leaves(z)[0].dtype)

    def prox(self, z: PyTree, step: Array) -> PyTree:
        at = jax.tree.map(lambda u, p: u + step * p, self.u, self.dual)
        return jax.jvp(lambda v: self.term.prox(v, step), (at,), (z,))[1]

    def gap(self, z: PyTree, u: PyTree, p: PyTree) -> Scalar:
        return dot(jax.tree.map(lambda z, u: jnp.abs(z - u), z, u), jax.tree.map(jnp.abs, p))


def with_derivatives(
    pose: Callable[[Any], ProximalProblem],
    params: PyTree,
    point: Iterate,
    ok: Array,
    accuracy: Accuracy,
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
        (params, curvature, _), (x, duals) = given, unravel(flat)
        problem = pose(params)
        new, slopes = [], []
        steps = constant(problem.prox_steps(curvature))
        for term, t, p, step in zip(problem.terms, problem.strengths, duals, steps, strict=True):
            dual, u = dual_step(term, x, p, step)
            new.append(dual)
            slopes.append(jax.tree.map(lambda z, u, t=t: t * (z - u), term.transform(x), u))
        return ravel_pytree((problem.smooth(x)[1] + problem.subgradient(tuple(new)), slopes))[0]

    def inverse(flat: Array, given: tuple, free: Array) -> LinearMap:
        params, curvature, accuracy = given
        x, duals = unravel(flat)
        zero = jnp.int32(0)
        at = Iterate(
            x=x, duals=duals, curvature=curvature, gap=0 * curvature, steps=zero, code=zero
        )
        free = free[:size].reshape(shape)
        changes = functools.partial(_solve_linear, pose(params), at, free, accuracy, max_steps)

        def scaled(b: Array) -> Array:
            unit = safe.magnitude(b)
            return unit * ravel_pytree(changes(*unravel(b / unit)))[0]

        return scaled

    given = params, point.curvature, accuracy
    flat = implicit_solution(
        gradient, flat, given, lower=lower, upper=upper, ok=ok, inverse=inverse
    )
    return flat[:size].reshape(shape)


def _solve_linear(
    problem: ProximalProblem,
    at: Iterate,
    free: Array,
    accuracy: Accuracy,
    max_steps: int,
    b: Array,
    c: tuple,
) -> tuple[Array, tuple]:
    """The change of x and of the duals that changes the Lagrangian's gradient by (b, c)."""
    steps, terms = problem.prox_steps(at.curvature), []
    for term, t, p, step, push in zip(
        problem.terms, problem.strengths, at.duals, steps, c, strict=True
    ):
        dual, u = dual_step(term, at.x, p, step)
        terms.append(_Linearized(term, u, dual, jax.tree.map(lambda v, t=t: v / t, push)))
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
        data_norm=0.0,
        lipschitz=0.0,
        unknowns_of=None,
        least_slope=jnp.sqrt(jnp.stack([dot(b, b / problem.metric), dot(b, b)])),
        on_step=lambda: None,
    )
    start = at._replace(x=jnp.zeros_like(b), duals=jax.tree.map(jnp.zeros_like, at.duals))
    required = jnp.maximum(accuracy.goal, _TOLERANCE)
    found = solve(linear, start, accuracy._replace(required=required), max_steps)
    duals = tuple(
        jax.tree.map(lambda p, offset, step=step: p - offset / step, p, term.offset)
        for p, term, step in zip(found.duals, terms, steps, strict=True)
    )
    solved = found.code == int(Status.SUCCESS)
    return jax.tree.map(lambda v: jnp.where(solved, v, jnp.nan), (found.x, duals))
