"""The lag-one test of `_numerics.serial`, on the residuals of a least-squares fit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.layout import Layout
from invjax._numerics import serial
from invjax._numerics.linear import dense, probes
from invjax._numerics.linear.covariance import least_squares_covariance
from invjax.estimation._problem import Problem
from invjax.estimation.solving._judge import data_sizes
from invjax.noise import Noise

# A shorter axis is taken for components, such as the species of a model, and not for a series.
_SHORTEST_SERIES = 8


def correlation_score(
    problem: Problem, x: Array, free: Array, noise: Noise | None, root: Array | None
) -> Float[Array, ""]:
    """How many deviations the residuals' lag-one correlation lies above that of white noise.

    It is NaN if the noise model is itself correlated, and 0 if there is no series to test or the
    fit is exact. A matrix-free problem is not corrected for what the fit absorbs, since that would
    take solves. Smooth models absorb slow noise, so this errs towards silence.
    `root` is that of the covariance for the weighted residual's Jacobian, if it is at hand.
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
    basis = None
    if problem.dense:
        jacobian = jax.jacfwd(problem.weighted)(x)
        if noise is not None:
            jacobian *= weights[:, None]
        root = least_squares_covariance(jacobian, free).root if root is None else root
        basis = dense.product(jacobian, root.T)
    score, variance = serial.lag_one_score(
        weights * residual, rows, basis, lambda v: _neighbours(v, problem.output_layout)
    )
    if noise is not None:
        # The smooth misfit of a study's noise-free data is far below the noise that it states.
        negligible = variance < 0.25
    return jnp.where(negligible, 0, score)


def _neighbours(v: Array, layout: Layout) -> Array:
    """The sum of each entry's neighbours, along every axis that is a series."""

    def along_axes(array: Array) -> Array:
        axes = [axis for axis, length in enumerate(array.shape) if length >= _SHORTEST_SERIES]
        return sum((serial.neighbours(array, axis) for axis in axes), jnp.zeros_like(array))

    return layout.flatten(jax.tree.map(along_axes, layout.unflatten(v)))
