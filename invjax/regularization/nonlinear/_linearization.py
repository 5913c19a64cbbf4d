"""A fit with quadratic penalties, linearized at its solution.

With B the weighted Jacobian of the mean, the curvature is H = B'B + sum_i t_i J_i'J_i, taken over
the `free` unknowns. The influence matrix P = B H^-1 B' is the derivative of the fitted data in the
data. Everything here has derivatives of any order in the objective and in x.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core.status import Status
from invjax._numerics.linear import dense
from invjax._numerics.linear.cg import LinearMap, cg, on_free
from invjax._numerics.minimize.implicit import free_solver
from invjax._numerics.trees import constant
from invjax.regularization._system import Scalar
from invjax.regularization.objective import ScaledObjective
from invjax.regularization.solvers import Matrices, Rows, jacobian, precondition

_MOST_STEPS = 2000


class Influence(NamedTuple):
    """tr P, tr P^2, and P times each probe. The traces may be estimates."""

    dof: Scalar
    dof_squared: Scalar
    responses: Float[Array, "k ..."]

    @classmethod
    def by_probes(cls, probes: Array, responses: Array) -> "Influence":
        count = len(probes)
        return cls(jnp.sum(probes * responses) / count, jnp.sum(responses**2) / count, responses)


def weighted_mean(objective: ScaledObjective, x: Array) -> Callable[[Array], Array]:
    """The function whose Jacobian at x is B."""
    weights = objective.data.root_weights(objective.y, objective.mean(x))
    return lambda v: weights * objective.mean(v)


class Linearization(abc.ABC):
    """The linearized fit."""

    @abc.abstractmethod
    def solve(self, b: Array) -> Array:
        """H^-1 b on the free unknowns, and 0 on the others."""

    @abc.abstractmethod
    def influence(self, probes: Array) -> Influence: ...

    def log_det(self, null_dim: Scalar, null_rows: Array | None) -> Scalar:
        """log det H, less that of the penalties outside their null space, up to a constant."""
        return jnp.full_like(null_dim, jnp.nan)


def linearize(
    objective: ScaledObjective, x: Array, free: Array, rtol: Scalar, *, differentiable: bool
) -> Linearization:
    """The linearization at x. `rtol` is for conjugate gradients, if there are no matrices."""
    if objective.matrices is None:
        return MatrixFree(objective, x, free, rtol)
    return Dense(objective, x, free, differentiable=differentiable)


class Dense(Linearization):
    """From a QR factorization, so that the condition number is never squared.

    That factorization has no derivative where B lacks rank. So with L L' = H held fixed, H is
    written as L G L', and the derivatives are those of G, whose value is the identity.
    """

    def __init__(
        self, objective: ScaledObjective, x: Array, free: Array, *, differentiable: bool
    ) -> None:
        matrices, self.free, self.strengths = objective.matrices, free.ravel(), objective.strengths
        if differentiable:
            data = Rows(None, jacobian(weighted_mean(objective, x), x))
            penalties = (Rows(None, jacobian(term.transform, x)) for term in objective.terms)
            matrices = Matrices(data, tuple(penalties))
        elif matrices.data is None:
            matrices = matrices._replace(data=Rows.of(jacobian(weighted_mean(objective, x), x)))
        self.data, self.penalties = matrices.data, matrices.penalty_rows(self.strengths)
        self.factor = _Factor(
            jnp.concatenate([self.data.rows, self.penalties]), self.free, differentiable
        )
        self.differentiable = differentiable

    def solve(self, b: Array) -> Array:
        """b may have a column for each of several right-hand sides."""
        return self.factor.solve(b)

    def influence(self, probes: Array) -> Influence:
        half = self.factor.whiten(self.data.rows.T)
        square = self.factor.correct(half @ half.T)

        def respond(z: Array) -> Array:
            return self.data.expand(self.factor.correct(half @ self.data.reduce(z)) @ half)

        responses = jax.vmap(respond)(probes).reshape(probes.shape)
        return Influence(jnp.trace(square), jnp.sum(square * square.T), responses)

    def log_det(self, null_dim: Scalar, null_rows: Array | None) -> Scalar:
        if len(self.strengths) == 1:
            return self.factor.log_det - (len(self.free) - null_dim) * jnp.log(self.strengths[0])
        rows = jnp.concatenate([self.penalties, null_rows])  # type: ignore[list-item]
        prior = _Factor(rows, jnp.ones_like(self.free), self.differentiable)
        return self.factor.log_det - prior.log_det


class _Factor:
    """M'M = L G L' on the free unknowns. L is constant, and G is the identity with a derivative."""

    def __init__(self, matrix: Float[Array, "k n"], free: Bool[Array, " n"], moving: bool) -> None:
        self.free, fixed = free, constant(matrix)
        lengths = jnp.linalg.norm(fixed, axis=0)
        floor = jnp.finfo(matrix.dtype).eps * jnp.where(lengths > 0, lengths, 1)
        self.lower = dense.gram_factor(
            jnp.where(free[None, :], fixed, 0), jnp.where(free, floor, 1)
        )
        self.inner = None
        if moving:
            gram = dense.gram(self.whiten(matrix.T).T)
            identity = jnp.eye(len(free), dtype=matrix.dtype)
            self.inner = dense.cholesky(identity + (gram - constant(gram)))

    def whiten(self, b: Array) -> Array:
        """L^-1 b, for the free rows of b."""
        free = self.free.reshape(-1, *(1,) * (b.ndim - 1))
        return dense.solve_lower(self.lower, jnp.where(free, b, 0))

    def correct(self, b: Array) -> Array:
        """G^-1 b."""
        return b if self.inner is None else dense.cho_solve(self.inner, b)

    def solve(self, b: Array) -> Array:
        return dense.solve_upper(self.lower, self.correct(self.whiten(b)))

    @property
    def log_det(self) -> Scalar:
        factors = [self.lower] if self.inner is None else [self.lower, self.inner]
        return 2 * sum(jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factor)))) for factor in factors)  # type: ignore[return-value]


class MatrixFree(Linearization):
    """By preconditioned conjugate gradients. A trace's error is the square of theirs."""

    def __init__(self, objective: ScaledObjective, x: Array, free: Array, rtol: Scalar) -> None:
        self.forward = jax.linearize(weighted_mean(objective, x), x)[1]
        transposed = jax.linear_transpose(self.forward, x)
        self.backward = lambda z: transposed(z)[0]
        pull = jax.grad(lambda v: objective.strengths @ objective.roughness(v) / 2)

        def curvature(v: Array) -> Array:
            return self.backward(self.forward(v)) + pull(v)

        inverse = by_cg(constant(objective), constant(x), curvature, free, rtol, _MOST_STEPS)
        self._solve = free_solver(curvature, lambda b: inverse(b)[0], free)

    def solve(self, b: Array) -> Array:
        return self._solve(b)

    def influence(self, probes: Array) -> Influence:
        responses = jax.vmap(lambda z: self.forward(self.solve(self.backward(z))))(probes)
        return Influence.by_probes(probes, responses)


def by_cg(
    objective: ScaledObjective,
    x: Array,
    curvature: LinearMap,
    free: Array,
    rtol: Scalar | float,
    max_steps: int,
) -> Callable[[Array], tuple[Array, Bool[Array, ""]]]:
    """From b to H^-1 b and whether that has converged, for a `curvature` of the objective at x."""
    lengths, inverse = precondition(objective, x)
    solve = functools.partial(
        cg,
        on_free(curvature, free),
        rtol=rtol,
        max_steps=max_steps,
        precondition=on_free(inverse, free),
        lengths=lengths,
    )

    def solution(b: Array) -> tuple[Array, Array]:
        found = solve(b)
        return found.x, found.code == int(Status.SUCCESS)

    return solution
