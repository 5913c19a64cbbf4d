"""A fit with quadratic penalties, linearized at its solution.

With B the weighted Jacobian, its influence matrix is P = B (B'B + sum_i t_i J_i'J_i)^-1 B', taken
over the `free` unknowns. A rule gets the trace over all unknowns even where bounds hold. That over
the others alone jumps as each meets its bound, and leads GCV to strengths that are far too weak.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core import lapack
from invjax._numerics.linear import dense
from invjax._numerics.linear.cg import cg, on_free
from invjax.regularization._system import Strengths
from invjax.regularization.general._problem import Problem

# The trace is far more accurate than the solves: its error is the square of theirs.
_PROBE_RTOL, _MOST_STEPS = 1e-3, 2000


class Rows(NamedTuple):
    """A matrix as `basis @ rows`, with no more rows than columns. None is the identity."""

    basis: Float[Array, "m k"] | None
    rows: Float[Array, "k n"]

    @classmethod
    def of(cls, function: Callable[[Array], Array], x: Array) -> "Rows":
        """The Jacobian of a function at x."""
        matrix = jax.jacfwd(lambda flat: function(flat.reshape(x.shape)).ravel())(x.ravel())
        return cls(*lapack.qr(matrix)) if len(matrix) > x.size else cls(None, matrix)

    def reduce(self, v: Array) -> Float[Array, " k"]:
        """A right-hand side for the `rows`."""
        return v.ravel() if self.basis is None else v.ravel() @ self.basis

    def expand(self, v: Float[Array, " k"]) -> Float[Array, " m"]:
        return v if self.basis is None else self.basis @ v


def weighted_mean(problem: Problem, x: Array) -> Callable[[Array], Array]:
    """The function whose Jacobian at x is B."""
    weights = problem.loss.root_weights(problem.y, problem.mean(x))
    return lambda x: weights * problem.mean(x)


def stacked(data: Rows, penalties: tuple[Rows, ...], strengths: Strengths) -> Float[Array, "k n"]:
    """The rows of the data over those of the penalties."""
    scaled = (jnp.sqrt(strengths[i]) * penalty.rows for i, penalty in enumerate(penalties))
    return jnp.concatenate([data.rows, *scaled])


def factor(matrix: Float[Array, "k n"], free: Bool[Array, " n"]) -> Array:
    """A lower L with L L' = matrix' matrix on the free unknowns, and the identity elsewhere."""
    lengths = jnp.linalg.norm(matrix, axis=0)
    floor = jnp.finfo(matrix.dtype).eps * jnp.where(lengths > 0, lengths, 1)
    return dense.gram_factor(jnp.where(free[None, :], matrix, 0), jnp.where(free, floor, 1))


def exact_influence(
    data: Rows, penalties: tuple[Rows, ...], strengths: Strengths, free: Array, probes: Array
) -> tuple[Array, Array, Array]:
    """tr P, tr P^2, and P times each probe."""
    free = free.ravel()
    lower = factor(stacked(data, penalties, strengths), free)
    half = dense.solve_lower(lower, jnp.where(free[:, None], data.rows.T, 0))
    influence = half.T @ half
    responses = jax.vmap(lambda z: data.expand(influence @ data.reduce(z)))(probes)
    return jnp.trace(influence), jnp.sum(influence**2), responses.reshape(probes.shape)


def responses_by_cg(
    problem: Problem, strengths: Strengths, x: Array, free: Array, probes: Array
) -> Array:
    """P times each probe, with no matrix."""
    _, forward = jax.linearize(weighted_mean(problem, x), x)
    backward = jax.linear_transpose(forward, x)
    pull = jax.grad(lambda v: strengths @ problem.roughness(v) / 2)

    def respond(z: Array) -> Array:
        solved = cg(
            on_free(lambda v: backward(forward(v))[0] + pull(v), free),
            jnp.where(free, backward(z)[0], 0),
            rtol=_PROBE_RTOL,
            max_steps=_MOST_STEPS,
        )
        return forward(solved.x)

    return jax.vmap(respond)(probes)
