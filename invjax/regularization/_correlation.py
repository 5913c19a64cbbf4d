"""A test of the residual for serially correlated noise.

It is the score test of the restricted likelihood for a lag-one correlation, so it needs no second
fit. Let P be the influence matrix, R = I - P, r = R y the residual, and N the matrix that adds
each datum's two neighbours. A fit absorbs the slow part of the noise, so even for white noise
r'N r / r'r is not 0 but about tr(R N) / tr R. The test measures the excess over that value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._numerics import safe
from invjax.regularization._system import Scalar, System

# White noise passes these scores in 1 % and in 0.05 % of draws. Positive correlation gets the
# greater share because it is commoner, and because it makes the band too narrow.
_HIGH_SCORE, _LOW_SCORE = 2.33, -3.3
# With very many data a correlation can be certain and yet too slight to do harm.
_HARMFUL_CORRELATION = 0.2


class LagTraces(NamedTuple):
    """The traces that the test needs from an engine. They may be estimates."""

    pn: Scalar  # tr(P N)
    qn: Scalar  # tr(Q N), where Q = I - R^2
    qnn: Scalar  # tr(Q N^2)
    pr: Scalar  # tr(P R)
    rr: Scalar  # tr(R^2)


def traces_by_probes(system: System, probes: Array, fits: Array) -> LagTraces:
    """Estimate the traces from white `probes` z, and their `fits` P z."""

    def terms(z: Array, fit: Array) -> Array:
        left = z - fit
        near, near_left = system.neighbours(z), system.neighbours(left)
        products = fit * near, z * near - left * near_left, near**2 - near_left**2, fit * left
        return jnp.stack([*products, left**2]).reshape(5, -1).sum(axis=1)

    return LagTraces(*jnp.mean(jax.vmap(terms)(probes, fits), axis=0))


def serial_correlation(
    system: System, residual: Float[Array, "..."], dof: Scalar, traces: LagTraces
) -> tuple[Scalar, Bool[Array, ""]]:
    """The score, and whether it shows harmful correlation, for a whitened `residual`.

    The score is about standard normal for white noise. It shrinks towards 0 where the fit follows
    so much of the data that what is left says little about the noise.
    """
    seen = jnp.ones_like(residual) if system.observed is None else system.observed.astype(dof.dtype)
    r = residual / safe.magnitude(residual)
    near = system.neighbours(r)
    terms = seen * system.neighbours(seen), r**2, r * near, r**2 * system.neighbours(r**2)
    pairs, square, lagged, fourth = jnp.stack(terms).reshape(4, -1).sum(axis=1)
    m = system.observations
    left = jnp.maximum(m - dof, 0)

    expected, found = safe.divide(-traces.pn, left), safe.divide(lagged, square)
    excess = (found - expected) * left
    # Twice tr(R^2 (N - expected)^2), which is the variance of the excess for Gaussian noise.
    variance = 2 * jnp.maximum(
        pairs - traces.qnn + 2 * expected * traces.qn + expected**2 * traces.rr, 0
    )
    # Uneven noise, or a misfit around one edge, lets a few neighbours dominate the sum.
    gaussian_fourth = pairs * (square / m) ** 2 * (1 + found**2 / 2)
    unevenness = jnp.maximum(safe.divide(fourth, gaussian_fourth), 1)
    # The expected value allows for as much signal in the residual as the prior predicts. A smoother
    # x leaves less, down to none. A rougher x leaves more: that allowance was set by simulation.
    less_signal = safe.divide(-traces.qn, traces.rr) * left + traces.pn
    more_signal = 2 * traces.pr * safe.divide(dof, left)
    doubt = jnp.where(excess < 0, less_signal, more_signal)

    score = safe.divide(excess, jnp.sqrt(variance * unevenness + doubt**2))
    informative = (left >= 1) & (square > 0) & ~system.within_rounding(safe.norm(residual))
    score = jnp.where(informative, score, 0)
    harmful = jnp.abs(excess) > _HARMFUL_CORRELATION * variance / 2
    return score, harmful & ((score > _HIGH_SCORE) | (score < _LOW_SCORE))
