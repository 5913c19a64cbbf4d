"""The test for serially correlated noise in the residuals of a least-squares fit.

It is the test of Durbin and Watson (1950), with the normal law for its statistic. Let C average
each entry's two neighbours. For white noise of variance s**2 the residual is M z, where M projects
away from the columns of the Jacobian, so r'Cr has mean s**2 tr(MC) and variance 2 s**4 tr(MCMC).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core.layout import Layout
from invjax._numerics import safe
from invjax._numerics.linear import dense, probes
from invjax._numerics.linear.covariance import least_squares_covariance
from invjax.estimation._problem import Problem
from invjax.estimation.solving._judge import data_sizes
from invjax.noise import Noise

# White noise exceeds this score in about one fit of a hundred.
THRESHOLD = 2.4
# A shorter axis is taken for components, such as the species of a model, and not for a series.
_SHORTEST_SERIES = 8


def correlation_score(
    problem: Problem, x: Array, free: Array, noise: Noise | None
) -> Float[Array, ""]:
    """How many deviations the residuals' lag-one correlation lies above that of white noise.

    It is NaN if the noise model is itself correlated, and 0 if there is no series to test or the
    fit is exact. A matrix-free problem is not corrected for what the fit absorbs, since that would
    take solves. Smooth models absorb slow noise, so this errs towards silence.
    """
    y, eps = problem.y, float(jnp.finfo(x.dtype).eps)
    deviation = (
        jnp.ones_like(y) if noise is None else noise._deviation(problem.y_layout.unflatten(y))
    )
    if deviation is None:
        return jnp.full((), jnp.nan, x.dtype)
    residual, effect = problem.weighted(x), problem.data_effect(x)
    if problem.loss is not None:  # Two outliers side by side are no correlation.
        residual = problem.loss.score(residual, problem.threshold)
    # Rows that no datum moves are a penalty, unless the function takes its data from elsewhere.
    rows = effect(deviation * (1 + probes.irregular(y.size, y.dtype))) != 0
    rows |= ~rows.any() & problem.used
    if noise is None:
        # Residuals that are rounding, or the error of a numerical model, are no noise.
        spread, level = data_sizes(problem, x, jnp.ones_like(x))
        negligible = safe.norm(residual) <= eps**0.5 * spread + 16 * eps * level
        weights = rows.astype(x.dtype) / safe.magnitude(residual)
    else:
        weights = jnp.where(rows, safe.divide(1, jnp.abs(effect(deviation))), 0)
    residual, count = weights * residual, jnp.sum(rows).astype(x.dtype)

    def neighbours(v: Array) -> Array:
        return jnp.where(rows, _neighbours(v, problem.output_layout), 0)

    mean, squares = jnp.zeros((), x.dtype), jnp.sum(neighbours(rows.astype(x.dtype))) / 2
    if problem.dense:
        # Orthonormal columns that span the Jacobian's, on the rows of the data.
        jacobian = jax.jacfwd(problem.weighted)(x)
        if noise is not None:
            jacobian *= weights[:, None]
        basis = dense.product(jacobian, least_squares_covariance(jacobian, free).root.T)
        basis = jnp.where(rows[:, None], basis, 0)
        shifted = jax.vmap(neighbours, 1, 1)(basis)
        inner = basis.T @ shifted
        count -= jnp.sum(basis**2)
        mean = -jnp.trace(inner) / count
        squares += jnp.sum(inner**2) - 2 * jnp.sum(shifted**2) - count * mean**2

    variance = jnp.vdot(residual, residual) / count
    score = jnp.vdot(residual, neighbours(residual)) - variance * count * mean
    score /= variance * jnp.sqrt(2 * squares * count / (count + 2))
    if noise is not None:
        # The smooth misfit of a study's noise-free data is far below the noise that it states.
        negligible = variance < 0.25
    return jnp.where(jnp.isfinite(score) & ~negligible, score, 0)


def _neighbours(v: Array, layout: Layout) -> Array:
    """Half the sum of each entry's neighbours, along every axis that is a series."""

    def along_axes(array: Array) -> Array:
        total = jnp.zeros_like(array)
        for axis in np.flatnonzero(np.array(array.shape) >= _SHORTEST_SERIES).tolist():
            padded = jnp.pad(array, [(1, 1) if a == axis else (0, 0) for a in range(array.ndim)])
            for first in (0, 2):
                total += jax.lax.slice_in_dim(padded, first, first + array.shape[axis], axis=axis)
        return total / 2

    return layout.flatten(jax.tree.map(along_axes, layout.unflatten(v)))
