"""The Jacobians of a small problem with quadratic penalties, as matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import lapack
from invjax.regularization._system import Strengths
from invjax.regularization.objective import ScaledObjective


def jacobian(function: Callable[[Array], Array], x: Array) -> Float[Array, "m n"]:
    """The Jacobian of a function at x, with both sides flattened."""
    return jax.jacfwd(lambda flat: function(flat.reshape(x.shape)).ravel())(x.ravel())


class Rows(NamedTuple):
    """A matrix as `basis @ rows`, where the basis has orthonormal columns. None is the identity."""

    basis: Float[Array, "m k"] | None
    rows: Float[Array, "k n"]

    @classmethod
    def of(cls, matrix: Float[Array, "m n"]) -> "Rows":
        """The matrix, with no more rows than columns."""
        return cls(*lapack.qr(matrix)) if len(matrix) > matrix.shape[1] else cls(None, matrix)

    def reduce(self, v: Array) -> Float[Array, " k"]:
        """A right-hand side for the `rows`."""
        return v.ravel() if self.basis is None else v.ravel() @ self.basis

    def expand(self, v: Float[Array, " k"]) -> Float[Array, " m"]:
        return v if self.basis is None else self.basis @ v


class Matrices(NamedTuple):
    """Each penalty's J, and the weighted model if that does not change with x."""

    data: Rows | None
    penalties: tuple[Rows, ...]

    @classmethod
    def of(cls, objective: ScaledObjective) -> "Matrices":
        x, fixed = jnp.zeros(objective.shape, objective.y.dtype), objective.source.is_least_squares
        return cls(
            data=Rows.of(jacobian(objective.mean, x)) if fixed else None,
            penalties=tuple(Rows.of(jacobian(term.transform, x)) for term in objective.terms),
        )

    def penalty_rows(self, strengths: Strengths) -> Float[Array, "k n"]:
        """The rows of the penalties, each times the root of its strength."""
        return jnp.concatenate(
            [jnp.sqrt(strengths[i]) * J.rows for i, J in enumerate(self.penalties)]
        )
