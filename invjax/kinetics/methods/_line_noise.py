"""How the noise of a curve reaches a graphical method's regression.

The residual is r = M x - y. Both M and y hold the curve and its integral, so the noise of r is
neither white nor of one size, and the classical errors of a regression do not hold. Those here
come from the estimator's own derivative in the data (Fessler, 1995). With z the weighted data,
which have unit noise, differentiating the normal equations M'r = 0 gives

    dx/dz = -(M'M)^-1 (M' dr/dz + dM'/dz r).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._numerics.linear import dense
from invjax.kinetics.inputs import total
from invjax.kinetics.methods._errors import Coupling, Optimum, times
from invjax.kinetics.methods._graphical import Terms

# A matrix of a few columns is kept as their list, for which XLA writes its fastest loops.
Columns = list[Float[Array, " frames"]]


class _Rows(NamedTuple):
    """M and r, or the derivative of each of their rows in its own frame's value or area."""

    matrix: Columns
    residual: Float[Array, " frames"]


class LineNoise:
    """A regression, linearized in the curve.

    Args:
        weighted: gives y and the columns of M. A row may depend only on its own frame's terms.
        terms: those of the curve.
        at: the fitted regression.
        integral: gives the areas from the values; None if the equation holds no area.
        deviations: of `terms.tissue` in each frame, for unit noise.
    """

    def __init__(
        self,
        weighted: Callable[[Terms], Columns],
        terms: Terms,
        at: Optimum,
        integral: Float[Array, "frames frames"] | None,
        deviations: Float[Array, " frames"],
    ) -> None:
        def rows(terms: Terms) -> _Rows:
            y, *matrix = weighted(terms)
            return _Rows(matrix, total(map(jnp.multiply, at.x, matrix)) - y)

        def slopes(name: str) -> _Rows:
            value, ones = getattr(terms, name), jnp.ones_like(deviations)
            return jax.jvp(lambda v: rows(terms._replace(**{name: v})), (value,), (ones,))[1]

        self.rows, self.by_value, self.by_area = (
            rows(terms),
            slopes("tissue"),
            slopes("tissue_area"),
        )
        self.at, self.integral, self.deviations = at, integral, deviations
        self.root = at.covariance.root
        # With G'G = (M'M)^-1, the columns of M G' are orthonormal. This is the derivative of the
        # residual's part along each, which a change of x takes up.
        self.taken_up = self._along(_combined(self.root, self.rows.matrix))

    def response(self) -> Float[Array, "frames free"]:
        """dx/dz, transposed."""
        bent = self._in_data(lambda slopes: [c * self.rows.residual for c in slopes.matrix])
        pull = list(map(jnp.add, self.taken_up, _combined(self.root, bent)))
        return -jnp.stack(_combined(self.root.T, pull), axis=1)

    def expected_rss(self) -> Float[Array, ""]:
        """The mean of r'r for unit noise: the squares of dr/dz, less those that x takes up."""
        value, area, variances = self.by_value.residual, self.by_area.residual, self.deviations**2
        squares = value**2 * variances - total(column**2 for column in self.taken_up)
        if self.integral is not None:
            squares += 2 * value * area * jnp.diagonal(self.integral) * variances
            squares += area**2 * (self.integral**2 @ variances)
        return jnp.maximum(dense.dots([(squares, jnp.ones_like(squares))])[0], 0)

    def added_to(self, coupling: Coupling, response: Array, scale: Array) -> Coupling:
        """`coupling` with its noise. `scale` is the curve's noise level over the residual's."""
        shared = scale * jnp.stack(self._along(list(coupling.jacobian.T)), axis=1)
        covariance = times(scale * (shared.T @ response), self.at.slopes)
        return coupling._replace(response=shared, covariance=covariance)

    def _along(self, columns: Columns) -> Columns:
        """The derivative in z of each column's product with r."""
        return self._in_data(lambda slopes: [column * slopes.residual for column in columns])

    def _in_data(self, of: Callable[[_Rows], Columns]) -> Columns:
        """The chain rule, from the derivatives in the values and in the areas to those in z."""
        columns = of(self.by_value)
        if self.integral is not None:
            through_areas = [column @ self.integral for column in of(self.by_area)]
            columns = list(map(jnp.add, columns, through_areas))
        return [self.deviations * column for column in columns]


def _combined(shares: Float[Array, "k k"], columns: Columns) -> Columns:
    """One combination of the columns for each row of `shares`."""
    return [total(map(jnp.multiply, row, columns)) for row in shares]
