"""The problem f(x) + sum_i t_i g_i(K_i x) in a box, and the certificate of its minimum.

x is a minimum if there are dual variables p_i such that the forces balance, grad f + sum_i t_i
K_i'p_i = 0 off the bounds, and each p_i is a subgradient of g_i at K_i x. The certificate measures
both: the imbalance beside the force of the terms, and their duality gap beside the objective. So it
does not depend on the condition of f: x is exact for terms whose force is off by that share.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics import safe

Scalar = Float[Array, ""]

# The duality gap may be this share of the objective, times the tolerance.
_GAP_SHARE = 0.01
_LOOSEST = 0.3
_GIVING_UP = 6  # times the patience


class Term(Protocol):
    """A convex function g of a linear function K of x. z and p are pytrees like K x."""

    def transform(self, x: Array) -> PyTree:
        """K x. It may also hold a constant."""

    def value(self, z: PyTree) -> Scalar:
        """g(z)."""

    def prox(self, z: PyTree, step: Array) -> PyTree:
        """The u that minimises step g(u) + |u - z|^2 / 2."""

    def gap(self, z: PyTree, u: PyTree, p: PyTree) -> Scalar:
        """How far p is from being a subgradient at z, given that it is one at u."""


class Point(NamedTuple):
    """Where a solve starts or ends. `code` is a `Status`."""

    x: Float[Array, "..."]
    duals: tuple[PyTree, ...]
    # The greatest curvature of f that has been met, in the metric.
    curvature: Scalar
    gap: Scalar
    steps: Int[Array, ""]
    code: Int[Array, ""]


class Effort(NamedTuple):
    """A solve must reach `required`, and goes on to `goal` until it has done `spare` dual steps.

    Beyond `patience` steps it asks for less and less, down to `_LOOSEST`, and then gives up.
    """

    required: Scalar
    goal: Scalar
    spare: Scalar
    patience: Scalar

    def tolerance(self, work: Scalar, steps: Array) -> Scalar:
        eased = jnp.clip(
            self.required * (steps.astype(work.dtype) / self.patience) ** 2, self.required, _LOOSEST
        )
        return jnp.where(work < self.spare, self.goal, eased)

    def is_spent(self, steps: Array) -> Array:
        return steps.astype(self.patience.dtype) >= _GIVING_UP * self.patience


class Visit(NamedTuple):
    """A point, with the value and the gradient of f."""

    x: Array
    value: Scalar
    gradient: Array


def combine(function: Callable[..., Array], *trees: PyTree) -> PyTree:
    """`jax.tree.map`, for arithmetic on the pytrees of the terms."""
    return jax.tree.map(function, *trees)


def total(parts: Iterable[Array]) -> Array:
    """The sum of at least one array."""
    return functools.reduce(jnp.add, parts)


def dot(first: PyTree, second: PyTree) -> Scalar:
    """The inner product of two pytrees."""
    return total(jax.tree.leaves(combine(lambda a, b: jnp.sum(a * b), first, second)))


def dual_step(term: Term, x: Array, dual: PyTree, step: Array) -> tuple[PyTree, PyTree]:
    """The next dual variable, and the point u near K x at which it is a subgradient."""
    moved = combine(lambda z, p: z + step * p, term.transform(x), dual)
    nearest = term.prox(moved, step)
    return combine(lambda v, u: (v - u) / step, moved, nearest), nearest


class Proximal(NamedTuple):
    """A problem.

    Attributes:
        smooth: The value and the gradient of f.
        is_quadratic: Whether f is, which saves one gradient in two.
        terms: The g_i and the K_i.
        strengths: The t_i, which are positive.
        lower: A bound on x.
        upper: The other bound.
        metric: About the diagonal of f's Hessian, up to a factor.
        dual_metrics: For each term, a diagonal that is at least K diag(1 / metric) K'.
        level: The norm of the data inside f, whose rounding limits that of its gradient.
        steepness: What the terms charge for noise in x, per unit of its norm.
        unknowns_of: The inverse of K, if there is one term and its proximal map, clipped to the
            bounds, is that of both together. No dual steps are needed then.
        least_force: What the imbalance is measured against if the terms' force is less.
        on_step: Is called in each step of the solver.
    """

    smooth: Callable[[Array], tuple[Scalar, Array]]
    is_quadratic: bool
    terms: tuple[Term, ...]
    strengths: tuple[Scalar, ...]
    lower: ArrayLike
    upper: ArrayLike
    metric: Array
    dual_metrics: tuple[Array, ...]
    level: ArrayLike = 0.0
    steepness: ArrayLike = 0.0
    unknowns_of: Callable[[PyTree], Array] | None = None
    least_force: ArrayLike = 0.0
    on_step: Callable[[], None] | None = None

    def force(self, duals: tuple[PyTree, ...]) -> Array:
        """sum_i t_i K_i'p_i."""
        parts = zip(self.terms, self.strengths, duals, strict=True)
        zeros = jnp.zeros_like(self.metric)
        return sum((t * jax.vjp(term.transform, zeros)[1](p)[0] for term, t, p in parts), zeros)

    def prox_steps(self, curvature: Scalar) -> list[Array]:
        """The step of each term's proximal map, at which the dual steps are stable."""
        parts = zip(self.strengths, self.dual_metrics, strict=True)
        return [len(self.terms) * t / curvature * bound for t, bound in parts]

    def visit(self, x: Array) -> Visit:
        return Visit(x, *self.smooth(x))

    def size(self, v: Array) -> Scalar:
        """The norm of a change of x, in the metric."""
        return jnp.sqrt(jnp.sum(self.metric * v * v))

    def gap(self, x: Array, nearest: tuple[PyTree, ...], duals: tuple[PyTree, ...]) -> Scalar:
        """The terms' duality gap at x, for duals that are subgradients at the `nearest` points."""
        parts = zip(self.terms, self.strengths, nearest, duals, strict=True)
        return total(t * term.gap(term.transform(x), u, p) for term, t, u, p in parts)

    def rounding(self, x: Array, curvature: Scalar) -> Scalar:
        """What one unit in the last place of x or of the data does to the gradient."""
        eps = float(jnp.finfo(x.dtype).eps)
        return eps * (curvature * self.size(x) + jnp.sqrt(curvature) * self.level)

    def certify(
        self,
        at: Visit,
        duals: tuple,
        force: Array,
        gap: Scalar,
        curvature: Scalar,
        tolerance: Scalar,
    ) -> tuple[Int[Array, ""], Scalar]:
        """The verdict, and the least tolerance that the point would meet.

        The verdict is `SUCCESS`; `OUT_OF_DIGITS` if rounding hides too much; or `RUNNING`.
        """
        rounding = self.rounding(at.x, curvature)
        eps, net = float(jnp.finfo(at.x.dtype).eps), at.gradient + force
        held = (at.x <= self.lower) & (net > 0) | (at.x >= self.upper) & (net < 0)
        imbalance = self.size(jnp.where(held, 0, net) / self.metric)
        scale = jnp.maximum(self.size(force / self.metric), self.least_force)
        parts = zip(self.terms, self.strengths, strict=True)
        objective = jnp.abs(at.value) + sum(t * g.value(g.transform(at.x)) for g, t in parts)
        # Rounding x roughens it where it should be flat, and each term charges for that.
        pairs = zip(self.strengths, duals, strict=True)
        charge = self.steepness + total(t * jnp.sqrt(dot(p, p)) for t, p in pairs)
        gap_rounding = 4 * (eps * objective + charge * rounding / curvature)

        error = jnp.maximum(
            safe.divide(
                jnp.maximum(imbalance - 2 * rounding - 4 * eps * scale, 0), scale + eps * rounding
            ),
            safe.divide(jnp.maximum(gap - gap_rounding, 0), _GAP_SHARE * objective),
        )
        # Rounding must be slight beside the force, or be unable to hide much of the objective.
        resolved = (rounding <= 0.02 * scale) | (rounding * self.size(at.x) <= 0.01 * objective)
        exact = objective <= (16 * eps * self.level) ** 2 + 4 * gap_rounding
        unfinished = ~(error <= tolerance)
        return first_status(
            (unfinished, RUNNING), (~(resolved | exact), Status.OUT_OF_DIGITS)
        ), error
