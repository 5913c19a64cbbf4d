"""Several penalties on a dense matrix. No one basis makes them all diagonal, so B is factored."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import lapack
from invjax._core.derivative_rule import custom_jvp
from invjax._numerics.linear import dense
from invjax.operators import matrix_of
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.engines._svd import significant
from invjax.regularization.engines.common._engine import Band
from invjax.regularization.engines.common._normal import Factored


@custom_jvp
def _inverse(matrix: Array, factor: Array) -> Array:
    return dense.cho_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))


@_inverse.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@custom_jvp
def _log_det(matrix: Array, factor: Array) -> Scalar:
    """Its rule takes a few products, where autodiff through the factor takes many solves."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


@_log_det.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _log_det(*primals), jnp.sum(_inverse(*primals) * tangents[0])


def _factor(matrix: Array) -> tuple[Array, Scalar]:
    factor = dense.cholesky(jax.lax.stop_gradient(matrix))
    return factor, _log_det(matrix, factor)


def _combine(weights: Array, matrices: Array) -> Array:
    return sum((weights[i] * matrices[i] for i in range(1, len(weights))), weights[0] * matrices[0])


class Dense(Factored):
    """`basis` spans the penalties' joint range, and has a zero column for each null vector."""

    basis: Float[Array, "n n"] = eqx.field(default=None)
    gram: Float[Array, "n n"] = eqx.field(default=None)
    penalty_grams: Float[Array, "penalties n n"] = eqx.field(default=None)
    rotated_grams: Float[Array, "penalties n n"] = eqx.field(default=None)

    name = "spectral"
    offers = Factored.offers | {"null space"}

    def prepare(self, system: System) -> Self:
        """Find a basis in which strengths many decades apart do not share a column of K.

        It makes the sum of the J_i'J_i the identity, and each of them diagonal if there are two,
        or if their ranks add up.
        """
        n, matrices = system.unknowns, [matrix_of(J, system.dtype) for J in system.penalties]
        stacked = jnp.concatenate([*matrices, jnp.zeros((n, n), system.dtype)])
        rows = max(n, len(stacked) - n)
        _, values, Vt = lapack.svd(lapack.qr(stacked[:rows], mode="r"))
        seen = significant(values, n)
        basis = Vt.T * jnp.where(seen, 1 / values, 0)[None, :]
        weighted = jnp.concatenate([(i + 1) ** 0.5 * J for i, J in enumerate(matrices)]) @ basis
        levels, rotation = lapack.eigh(weighted.T @ weighted)
        basis = jnp.where(levels[None, :] > 0.5, basis @ rotation, 0)
        engine = dataclasses.replace(self, basis=basis, null_dim=jnp.sum(~seen).astype(basis.dtype))
        return dataclasses.replace(engine, singular=engine.attach(system).shares_null_vector())

    def attach(self, system: System, depth: int = 0) -> Self:
        A = matrix_of(system.A, system.dtype)
        matrices = [matrix_of(J, system.dtype) for J in system.penalties]
        rotated = [J @ self.basis for J in matrices]
        return dataclasses.replace(
            super().attach(system, depth),
            gram=A.T @ A,
            penalty_grams=jnp.stack([J.T @ J for J in matrices]),
            rotated_grams=jnp.stack([J.T @ J for J in rotated]),
        )

    def detach(self) -> Self:
        return type(self)(basis=self.basis, null_dim=self.null_dim, singular=self.singular)

    @property
    def chunk(self) -> int:
        return max(1, min(256, 2**21 // (self.system.unknowns**2 + self.system.y.size)))

    def factor(self, weight: Scalar, strengths: Strengths) -> tuple[Array, Scalar]:
        return _factor(weight * self.gram + _combine(strengths, self.penalty_grams))

    def substitute(self, factor: Array, rhs: Array) -> Array:
        return dense.cho_solve(factor, rhs)

    def penalty_log_det(self, strengths: Strengths) -> Scalar:
        null = jnp.all(self.basis == 0, axis=0).astype(strengths.dtype)
        if len(strengths) == 2 and self.depth == 0:
            diagonals = jnp.diagonal(self.rotated_grams, axis1=1, axis2=2)
            return jnp.sum(jnp.log(strengths @ diagonals + null))
        return _factor(_combine(strengths, self.rotated_grams) + jnp.diag(null))[1]

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> Array:
        matrix = self.gram + _combine(strengths, self.penalty_grams)
        inverse = _inverse(matrix, _factor(matrix)[0])
        if band.kind == "posterior":
            return jnp.diagonal(inverse)
        return jnp.sum((inverse @ self.gram) * inverse, axis=1)
