"""The bidiagonal map that turns noise with a lag-one correlation into white noise."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from invjax._core.checks import Shape
from invjax.operators._base import Operator
from invjax.operators._kernels.csr import Entries

# An axis of the data that is shorter than this holds channels rather than a series.
_SHORTEST_SERIES = 8


def series_axis(shape: Shape) -> int:
    """The axis along which data follow each other: the last that is long, or else the longest."""
    return max(range(len(shape)), key=lambda axis: (min(shape[axis], _SHORTEST_SERIES), axis))


class Decorrelation(Operator):
    """w[i] = (e[i] - rho e[i-1]) / sqrt(1 - rho^2), along the `series_axis`.

    The first datum of a series is passed as it is. Where `observed` is False a series ends, and a
    new one starts after the gap.
    """

    correlation: Float[Array, ""]
    observed: Bool[Array, "..."] | None
    in_shape: Shape = eqx.field(static=True)

    _complex = False

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    def _previous(self, v: Array) -> Array:
        axis = series_axis(self.in_shape)
        padded = jnp.pad(v, [(int(i == axis), 0) for i in range(v.ndim)])
        return jax.lax.slice_in_dim(padded, 0, -1, axis=axis)

    def _linked(self) -> Bool[Array, "..."]:
        """Which data follow on another."""
        seen = jnp.ones(self.in_shape, bool) if self.observed is None else self.observed
        return seen & self._previous(seen)

    def _coefficients(self, dtype: jnp.dtype) -> tuple[Array, Array]:
        """Each datum's correlation with the one before, and the deviation of what is new in it."""
        rho = jnp.where(self._linked(), self.correlation.astype(dtype), 0)
        return rho, jnp.sqrt(jnp.abs(1 - rho**2))

    def apply(self, x: Array) -> Array:
        rho, new = self._coefficients(x.dtype)
        return (x - rho * self._previous(x)) / new

    def inverse(self, white: Array) -> Array:
        """Correlated noise, from white noise of the same variance."""
        axis, (rho, new) = series_axis(self.in_shape), self._coefficients(white.dtype)
        terms = jnp.moveaxis(rho, axis, 0), jnp.moveaxis(new * white, axis, 0)

        def step(last: Array, term: tuple[Array, Array]) -> tuple[Array, Array]:
            return (term[0] * last + term[1],) * 2

        return jnp.moveaxis(jax.lax.scan(step, jnp.zeros_like(terms[1][0]), terms)[1], 0, axis)

    def past(self, white: Array) -> Array:
        """For each datum, the correlated noise at the datum before it."""
        return jnp.where(self._linked(), self._previous(self.inverse(white)), 0)

    def entries(self) -> Entries:
        axis, (rho, new) = series_axis(self.in_shape), self._coefficients(self.correlation.dtype)
        cells = np.arange(self.in_size)
        later = np.delete(cells.reshape(self.in_shape), 0, axis).ravel()
        rows = np.concatenate([cells, later])
        columns = np.concatenate([cells, later - math.prod(self.in_shape[axis + 1 :])])
        return Entries(rows, columns, jnp.append(1 / new, (-rho / new).ravel()[later]))
