"""The problem f(x) + sum_i t_i g_i(K_i x) in a box, and the certificate of its minimum.

x is a minimum if there are dual variables p_i that meet two conditions.

- The dual residual, grad f(x) + sum_i t_i K_i'p_i, is 0 for every unknown that no bound holds.
- Each p_i is a subgradient of g_i at K_i x, so that the duality gap is 0.

The certificate compares the residual with the penalties' subgradient sum_i t_i K_i'p_i, and the gap
with the objective. Neither ratio depends on the condition of f. A residual of 1 % means that x is
the exact minimum for penalties whose slopes are 1 % off.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from invjax._core import safe
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.iterate import Scalar
from invjax._numerics.linear.dense import dots

# The duality gap may be this share of the objective, times the tolerance.
_GAP_SHARE = 0.01
# Rounding is harmless if it is below the first share of the penalties' subgradient, or if it can
# hide no more than the second share of the objective.
_SLIGHT_IN_SLOPE, _SLIGHT_IN_VALUE = 0.02, 0.01


class Term(Protocol):
    """A convex function g of a linear function K of x. z and p are pytrees like K x."""

    def transform(self, x: Array) -> PyTree:
        """K x. It may also hold a constant."""

    def value(self, z: PyTree) -> Scalar:
        """g(z)."""

    def prox(self, z: PyTree, step: Array) -> PyTree:
        """The u that minimises step g(u) + |u - z|^2 / 2."""

    def gap(self, z: PyTree, u: PyTree, p: PyTree) -> Scalar:
        """g(z) - g(u) - p'(z - u), for a p that is a subgradient at u."""


class Evaluation(NamedTuple):
    """A point, with the value and the gradient of f."""

    x: Array
    value: Scalar
    gradient: Array


def total(parts: Iterable[Array]) -> Array:
    """The sum of at least one array."""
    return functools.reduce(jnp.add, parts)


def dot(first: PyTree, second: PyTree) -> Scalar:
    """The inner product of two pytrees."""
    return total(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second)))


def dual_step(term: Term, x: Array, dual: PyTree, step: Array) -> tuple[PyTree, PyTree]:
    """The next dual variable, and the point u near K x at which it is a subgradient."""
    moved = jax.tree.map(lambda z, p: z + step * p, term.transform(x), dual)
    nearest = term.prox(moved, step)
    return jax.tree.map(lambda v, u: (v - u) / step, moved, nearest), nearest


class ProximalProblem(NamedTuple):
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
        data_norm: The norm of the data inside f, whose rounding limits that of its gradient.
        lipschitz: By how much white noise of norm 1 in x raises the sum of the terms.
        unknowns_of: The inverse of K, if there is one term and its proximal map, clipped to the
            bounds, is that of both together. No dual steps are needed then.
        least_slope: What the residual is compared with, if the penalties' subgradient is less.
        on_step: Is called in each step of the solver.
        spectra: If the problem is to be solved by `splitting`, about the eigenvalues of f's Hessian
            over `splitting.diagonal`, and of each K'K, at the frequencies of `rfftn`.
        axes: Those of that transform.
        is_bounded: Whether any bound may be finite.
    """

    smooth: Callable[[Array], tuple[Scalar, Array]]
    is_quadratic: bool
    terms: tuple[Term, ...]
    strengths: tuple[Scalar, ...]
    lower: ArrayLike
    upper: ArrayLike
    metric: Array
    dual_metrics: tuple[Array, ...]
    data_norm: ArrayLike = 0.0
    lipschitz: ArrayLike = 0.0
    unknowns_of: Callable[[PyTree], Array] | None = None
    least_slope: Array | None = None
    on_step: Callable[[], None] = lambda: None
    spectra: tuple[Array, ...] = ()
    axes: tuple[int, ...] = ()
    is_bounded: bool = True

    def subgradient(self, duals: tuple[PyTree, ...]) -> Array:
        """sum_i t_i K_i'p_i."""
        parts = zip(self.terms, self.strengths, duals, strict=True)
        zeros = jnp.zeros_like(self.metric)
        return total(t * jax.vjp(term.transform, zeros)[1](p)[0] for term, t, p in parts)

    def prox_steps(self, curvature: Scalar) -> list[Array]:
        """The step of each term's proximal map, at which the dual steps are stable."""
        parts = zip(self.strengths, self.dual_metrics, strict=True)
        return [len(self.terms) * t / curvature * bound for t, bound in parts]

    def evaluate(self, x: Array) -> Evaluation:
        return Evaluation(x, *self.smooth(x))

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
        return eps * (curvature * self.size(x) + jnp.sqrt(curvature) * self.data_norm)

    def certify(
        self,
        at: Evaluation,
        duals: tuple,
        subgradient: Array,
        gap: Scalar,
        curvature: Scalar,
        tolerance: Scalar,
    ) -> tuple[Int[Array, ""], Scalar]:
        """The verdict, and the least tolerance that the point would meet.

        The verdict is `SUCCESS`; `OUT_OF_DIGITS` if rounding hides too much; or `RUNNING`.
        """
        eps, rounding = float(jnp.finfo(at.x.dtype).eps), self.rounding(at.x, curvature)
        net = at.gradient + subgradient
        held = (at.x <= self.lower) & (net > 0) | (at.x >= self.upper) & (net < 0)
        # Each is measured in two norms. The metric's hides the unknowns that a very precise datum
        # ties together, and the plain one hides those that the data hardly see.
        residual, slope = self._both_norms(jnp.where(held, 0, net), subgradient)
        if self.least_slope is not None:
            slope = jnp.maximum(slope, self.least_slope)
        blur = rounding * jnp.stack([jnp.ones_like(rounding), jnp.sqrt(jnp.mean(self.metric))])
        excess = jnp.maximum(residual - 2 * blur - 4 * eps * slope, 0)

        parts = zip(self.terms, self.strengths, strict=True)
        objective = jnp.abs(at.value) + sum(t * g.value(g.transform(at.x)) for g, t in parts)
        # Rounding x roughens it where it should be flat, which raises every term.
        pairs = zip(self.strengths, duals, strict=True)
        lipschitz = self.lipschitz + total(t * jnp.sqrt(dot(p, p)) for t, p in pairs)
        gap_rounding = 4 * (eps * objective + lipschitz * rounding / curvature)

        errors = jnp.append(excess, jnp.maximum(gap - gap_rounding, 0))
        error = safe.divide(errors, jnp.append(slope + eps * blur, _GAP_SHARE * objective)).max()
        resolved = jnp.all(blur <= _SLIGHT_IN_SLOPE * slope)
        resolved |= rounding * self.size(at.x) <= _SLIGHT_IN_VALUE * objective
        exact = objective <= (16 * eps * self.data_norm) ** 2 + 4 * gap_rounding
        return first_status(
            (~(error <= tolerance), RUNNING), (~(resolved | exact), Status.OUT_OF_DIGITS)
        ), error

    def _both_norms(self, *gradients: Array) -> Array:
        """For each gradient, its norm in the inverse of the metric, and its plain norm."""
        pairs = [(g.ravel(), h.ravel()) for g in gradients for h in (g / self.metric, g)]
        return jnp.sqrt(jnp.stack(dots(pairs))).reshape(-1, 2)
