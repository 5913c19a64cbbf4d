"""The lag-one test of a fit's residuals for serially correlated noise.

Let N add each entry's two neighbours. The statistic is r'N r, less its mean for white noise, over
its deviation. That mean is not 0, because a fit absorbs the slow part of the noise.
`lag_one_score` has both moments for a fit of a few unknowns, where this is the test of Durbin and
Watson (1950). A smoother estimates them from its traces, and shares the rest.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The 99 % point of the normal law, which the score follows closely. Parabolas fitted to white noise
# at 20, 40 and 200 points exceeded it in 1.00, 0.91 and 0.97 % of 20,000 draws each.
HIGH_SCORE = 2.33


def neighbours(v: Array, axis: int = 0) -> Array:
    """N v: for each entry, the sum of the two beside it along `axis`."""
    padded = jnp.pad(v, [(int(i == axis),) * 2 for i in range(v.ndim)])
    before = jax.lax.slice_in_dim(padded, 0, -2, axis=axis)
    return before + jax.lax.slice_in_dim(padded, 2, None, axis=axis)


def lag_one_score(
    residual: Float[Array, " m"],
    used: Bool[Array, " m"],
    basis: Float[Array, "m n"] | None,
    add_neighbours: Callable[[Array], Array] = neighbours,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How many deviations the lag-one correlation lies above that of white noise.

    For white noise of variance s**2 the residual is M z, where M = I - basis basis'. So r'N r has
    the mean s**2 tr(MN) and the variance 2 s**4 tr(MNMN), which is then corrected for taking s
    from the same residual.

    Args:
        residual: Weighted so that white noise has one level, and scaled so that it can be squared.
        used: Which entries are data. The others are ignored, and are nobody's neighbours.
        basis: Columns that span the weighted Jacobian's, each of length 1 or 0 and orthogonal to
            the others. None allows nothing for what the fit absorbs, which errs towards silence.
        add_neighbours: N, if the residual is not one series.

    Returns:
        The score, which is 0 if there is nothing to test, and the estimate of s**2.
    """

    def near(v: Array) -> Array:
        return jnp.where(used, add_neighbours(v), 0)

    residual, ones = jnp.where(used, residual, 0), used.astype(residual.dtype)
    # tr M, the mean of r'N r / r'r, and the trace of the square of M (N - mean) M.
    freedom, mean, squares = jnp.sum(ones), jnp.zeros((), residual.dtype), jnp.sum(near(ones))
    if basis is not None:
        basis = jnp.where(used[:, None], basis, 0)
        shifted = jax.vmap(near, 1, 1)(basis)
        inner = basis.T @ shifted
        freedom -= jnp.sum(basis**2)
        mean = -jnp.trace(inner) / freedom
        squares += jnp.sum(inner**2) - 2 * jnp.sum(shifted**2) - freedom * mean**2

    variance = jnp.vdot(residual, residual) / freedom
    excess = jnp.vdot(residual, near(residual)) - variance * freedom * mean
    score = excess / (variance * jnp.sqrt(2 * squares * freedom / (freedom + 2)))
    return jnp.where(jnp.isfinite(score), score, 0), variance
