"""The spectral engine for a Kronecker product, whose SVD is the product of those of its factors."""

import dataclasses
import math
from collections.abc import Sequence
from functools import reduce
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._numerics.serial import neighbours
from invjax.operators import Kronecker, Operator, Scaled, matrix_of
from invjax.regularization._filters import Filter
from invjax.regularization._system import Strengths, System
from invjax.regularization.engines._svd import thin_svd
from invjax.regularization.engines.common._engine import Band
from invjax.regularization.engines.common._spectrum import FilteredTrial, Spectral, Spectrum


def factors_of(operator: Operator) -> list[Operator]:
    """The factors of a Kronecker product, however it is nested. Any other operator is its own."""
    if isinstance(operator, Kronecker):
        return factors_of(operator.first) + factors_of(operator.second)
    if isinstance(operator, Scaled):
        first, *rest = factors_of(operator.operator)
        return [Scaled(first, operator.factor), *rest]
    return [operator]


def is_separable(system: System, most_work: float) -> bool:
    """Whether this engine applies, with at most `most_work` operations for any one SVD.

    The SVDs are constants, so the factors must be known not to be differentiated.
    """
    factors = factors_of(system.A)
    work = max(F.out_size * F.in_size * min(F.out_size, F.in_size) for F in factors)
    plain = not system.penalties and not checks.is_traced(system.A)
    return plain and len(factors) > 1 and work < most_work


def _times(matrices: Sequence[Array], v: Array) -> Array:
    """The Kronecker product of the matrices times a flat vector, one factor at a time."""
    for matrix in matrices:
        # Each product moves its axis to the end, so that after the last all are in order again.
        v = (matrix @ v.reshape(matrix.shape[1], -1)).T
    return v.ravel()


class Separable(Spectral):
    """`left` and `right` hold each factor's singular vectors, and `values` those of the product."""

    left: tuple[Float[Array, "m k"], ...] = eqx.field(default=None)
    right: tuple[Float[Array, "n k"], ...] = eqx.field(default=None)
    values: Float[Array, " components"] = eqx.field(default=None)
    coefficients: Float[Array, " components"] = eqx.field(default=None)

    name = "spectral"

    def prepare(self, system: System) -> Self:
        svds = [thin_svd(matrix_of(F, system.dtype)) for F in factors_of(system.A)]
        left, values, right = zip(*svds, strict=True)
        product = reduce(jnp.kron, [jnp.where(s > system.eps * s[0] / 2, s, 0) for s in values])
        null_dim = jnp.zeros((), system.dtype)
        return dataclasses.replace(self, left=left, right=right, values=product, null_dim=null_dim)

    def attach(self, system: System, depth: int = 0) -> Self:
        y, ones = system.y.ravel(), jnp.ones_like(self.values)
        c = _times([U.T for U in self.left], y)
        outside = jnp.sum((y - _times(self.left, c)) ** 2) if y.size > c.size else 0
        spectrum = Spectrum(
            jnp.append(self.values**2, 0),
            jnp.append(ones, 1),
            jnp.append(c**2, outside),
            jnp.append(ones, y.size - c.size),
        )
        return dataclasses.replace(super().attach(system, depth), spectrum=spectrum, coefficients=c)

    def detach(self) -> Self:
        return dataclasses.replace(super().detach(), spectrum=None, coefficients=None)  # type: ignore[arg-type]

    def filtered(self, trial: FilteredTrial) -> Array:
        gain = trial.gain(*self.spectrum[:2])[:-1]
        return _times(self.right, gain * self.values * self.coefficients)

    def lag_weights(self) -> Array:
        """Only the factor that holds the axis of the series has any."""
        axis, parts = self.system.series_axis, []
        for F, U in zip(factors_of(self.system.A), self.left, strict=True):
            sums = jnp.ones((2, U.shape[1]), U.dtype)
            if 0 <= axis < len(F.out_shape):
                near = neighbours(U.reshape(*F.out_shape, -1), axis).reshape(U.shape)
                sums = jnp.stack([near * U, near**2]).sum(axis=1)
            axis -= len(F.out_shape)
            parts.append(sums)
        sums = jnp.stack([reduce(jnp.kron, rows) for rows in zip(*parts, strict=True)])
        return jnp.pad(sums, [(0, 0), (0, 1)])  # The fit keeps nothing of the data outside U.

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> Array:
        variances = self.trial(strengths, method).variance(band)(*self.spectrum[:2])
        squares = [V**2 for V in self.right]
        value = _times(squares, variances[:-1])
        if math.prod(V.shape[1] for V in self.right) == value.size:
            return value
        # What lies outside the singular vectors has the variance of a component with no signal.
        inside = reduce(jnp.kron, [square.sum(axis=1) for square in squares])
        return value + jnp.maximum(1 - inside, 0) * variances[-1]
