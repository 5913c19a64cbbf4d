"""The lag-one test of `_numerics.serial`, with the moments that a smoother's residual has.

It is the score test of the restricted likelihood for a lag-one correlation, so it needs no second
fit. Let P be the influence matrix, R = I - P, r = R y the residual, and N the matrix that adds
each datum's two neighbours. A fit absorbs the slow part of the noise, so even for white noise
r'N r / r'r is not 0 but about tr(R N) / tr R. The test measures the excess over that value.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from invjax._core import checks
from invjax._numerics.serial import HIGH_SCORE
from invjax.regularization._system import EXACT_FIT, Scalar, Series

# White noise falls below this score in 0.05 % of draws, and exceeds `HIGH_SCORE` in 1 %. Positive
# correlation gets the greater share because it is commoner, and makes the band too narrow.
_LOW_SCORE = -3.3
# With very many data a correlation can be certain and yet too slight to do harm.
_HARMFUL_CORRELATION = 0.2


class LagTraces(NamedTuple):
    """The traces that the test needs from an engine. They may be estimates."""

    pn: Scalar  # tr(P N)
    qn: Scalar  # tr(Q N), where Q = I - R^2
    qnn: Scalar  # tr(Q N^2)
    pr: Scalar  # tr(P R)
    rr: Scalar  # tr(R^2)


def traces_by_probes(series: Series, probes: Array, fits: Array) -> LagTraces:
    """Estimate the traces from white `probes` z, and their `fits` P z."""

    def terms(z: Array, fit: Array) -> Array:
        left = z - fit
        near, near_left = series.neighbours(z), series.neighbours(left)
        products = fit * near, z * near - left * near_left, near**2 - near_left**2, fit * left
        return jnp.stack([*products, left**2]).reshape(5, -1).sum(axis=1)

    return LagTraces(*jnp.mean(jax.vmap(terms)(probes, fits), axis=0))


class Evidence(NamedTuple):
    """The sums that the test is made of, for a residual r in the scaled problem's units.

    Only these are compiled. The arithmetic that follows would take XLA longer to compile than the
    fit takes to run, so it is done in NumPy unless the sums are traced.
    """

    observations: Scalar
    dof: Scalar
    data: Scalar  # y'y
    pairs: Scalar  # tr N^2, twice the number of neighbouring pairs
    square: Scalar  # r'r
    lagged: Scalar  # r'N r
    fourth: Scalar  # the same for the squares of r
    traces: LagTraces


def gather(series: Series, residual: Array, dof: Scalar, traces: LagTraces) -> Evidence:
    """The evidence of a whitened and scaled `residual`."""
    seen = jnp.ones_like(residual) if series.observed is None else series.observed.astype(dof.dtype)
    terms = [series.y**2, seen * series.neighbours(seen), residual**2]
    terms += [v * series.neighbours(v) for v in (residual, residual**2)]
    data, pairs, square, lagged, fourth = jnp.stack(terms).reshape(5, -1).sum(axis=1)
    return Evidence(series.observations, dof, data, pairs, square, lagged, fourth, traces)


def verdict(evidence: Evidence) -> tuple[Scalar, Bool[Array, ""]]:
    """The score, and whether it shows harmful correlation; for a batch too.

    The score is about standard normal for white noise. It shrinks towards 0 where the fit follows
    so much of the data that what is left says little about the noise.
    """
    xp: Any = jnp
    if not checks.is_traced(evidence):
        xp, evidence = np, jax.device_get(evidence)
    m, dof, data, pairs, square, lagged, fourth, traces = evidence

    def divide(top: Any, bottom: Any) -> Any:
        return top / xp.where(bottom <= 0, xp.inf, bottom)

    left = m - dof
    expected, found = divide(-traces.pn, left), divide(lagged, square)
    excess = (found - expected) * left
    # Twice tr(R^2 (N - expected)^2), which is the variance of the excess for Gaussian noise.
    variance = 2 * abs(pairs - traces.qnn + 2 * expected * traces.qn + expected**2 * traces.rr)
    # Uneven noise, or a misfit around one edge, lets a few neighbours dominate the sum.
    gaussian_fourth = pairs * (square / m) ** 2 * (1 + found**2 / 2)
    unevenness = xp.maximum(divide(fourth, gaussian_fourth), 1)
    # The expected value allows for as much signal in the residual as the prior predicts. A smoother
    # x leaves less, down to none. A rougher x leaves more: that allowance was set by simulation.
    less_signal = divide(-traces.qn, traces.rr) * left + traces.pn
    more_signal = 2 * traces.pr * divide(dof, left)
    doubt = xp.where(excess < 0, less_signal, more_signal)

    score = divide(excess, xp.hypot(xp.sqrt(variance * unevenness), doubt))
    exact = square <= (EXACT_FIT * np.finfo(dof.dtype).eps) ** 2 * data
    score = xp.where((left < 1) | exact, 0, score).astype(dof.dtype)
    harmful = abs(excess) > _HARMFUL_CORRELATION * variance / 2
    return jax.device_put((score, harmful & ((score > HIGH_SCORE) | (score < _LOW_SCORE))))
