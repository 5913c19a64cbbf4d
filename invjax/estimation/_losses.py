"""Robust losses, and the scale at which they begin to discount a residual.

A loss rho is applied by replacing each residual r with sign(r) sqrt(2 rho(r)). The problem then
remains one of least squares, and every solver serves it unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core.formulas import huber

# Tukey's bisquare with this width has a mean of 1/2 under standard normal noise. The scale that it
# defines withstands up to half of the data being wrong (Rousseeuw and Yohai, 1984).
_BISQUARE_WIDTH = 1.547645


class Loss(NamedTuple):
    """Functions of the residual in units of the scale."""

    # sign(u) sqrt(2 rho(u)), over u.
    shrinkage: Callable[[Array], Array]
    # The scale, in deviations of normal noise, that keeps 95 % of the efficiency of least squares.
    deviations: float

    def residual(self, r: Array, scale: Array) -> Array:
        """What takes the place of r in the sum of squares."""
        return r * self.shrinkage(r / scale)

    def score(self, r: Array, scale: Array) -> Array:
        """rho'(r), which is the pull of each datum on the fit."""
        return jax.grad(lambda r: jnp.sum(self.residual(r, scale) ** 2) / 2)(r)


def _huber(u: Array) -> Array:
    """rho is Huber's function. Within |u| = 1 that shrinks nothing."""
    far = jnp.where(jnp.abs(u) > 1, jnp.abs(u), 1)
    return jnp.sqrt(2 * huber(far)) / far


def _cauchy(u: Array) -> Array:
    """rho is log(1 + u**2) / 2. Near 0 a series avoids dividing 0 by 0."""
    small = u**2 < float(jnp.finfo(u.dtype).eps) ** (1 / 3)
    near, far = jnp.where(small, u**2, 0), jnp.where(small, 1, jnp.abs(u))
    series = 1 - near / 4 + 13 * near**2 / 96
    return jnp.where(small, series, jnp.sqrt(jnp.log1p(far**2)) / far)


LOSSES = {"huber": Loss(_huber, 1.345), "cauchy": Loss(_cauchy, 2.385)}


def scale_equation(deviation: Array, r: Array, freedom: Array) -> Float[Array, ""]:
    """A function that rises through 0 where `deviation` is the robust noise level of r."""
    u = jnp.minimum(jnp.abs(r) / (_BISQUARE_WIDTH * deviation), 1)
    return freedom / 2 - jnp.sum(1 - (1 - u**2) ** 3)


def robust_deviation(r: Array, freedom: Array) -> Float[Array, ""]:
    """The root of `scale_equation`, by bisection of its logarithm. It has no derivative."""
    info, largest = jnp.finfo(r.dtype), jnp.max(jnp.abs(r))
    octaves = -info.minexp

    def halve(k: Array, log: Array) -> Array:
        trial = log - octaves * jnp.exp2(-(k + 1).astype(r.dtype))
        return jnp.where(scale_equation(jnp.exp2(trial), r, freedom) >= 0, trial, log)

    # With few degrees of freedom the root can lie far above the largest residual.
    top = jnp.log2(4 * len(r) ** 0.5 * largest)
    return jnp.exp2(jax.lax.fori_loop(0, info.nmant + 8, halve, top))


def equivalent_noise(
    loss: Loss, r: Array, scale: Array, used: Array, unknowns: Array
) -> tuple[Array, Array]:
    """The s for which s**2 (J'J)^-1 is the robust estimate's covariance, and the mean of rho''.

    This is the sandwich of Huber (1973) with his correction for few data. It averages over the
    actual residuals, where Fessler's formula would take the loss's curvature at one point.
    """
    scores, slopes = jax.jvp(lambda r: loss.score(r, scale), (r,), (jnp.ones_like(r),))
    count = jnp.sum(used).astype(r.dtype)
    slope = jnp.sum(slopes, where=used) / count
    correction = 1 + unknowns / count * jnp.sum((slopes / slope - 1) ** 2, where=used) / count
    size = scale * jnp.sqrt(jnp.sum((scores / scale) ** 2) / (count - unknowns))
    return correction * size / slope, slope
