"""From the noise model, the weights and the covariance to a data term and a whitener."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from invjax._core import checks, structure
from invjax._core.hooks import hook, overrides
from invjax._core.precision import full_precision
from invjax.noise import Autoregressive, Noise
from invjax.operators import Decorrelation, Operator, Product, identity, whiten
from invjax.regularization.objective._data import Counts, DataTerm, Deviance, Squares

# The search for a correlation starts well above 0. There a fit may take strongly correlated noise
# for signal, and leave no residual that could say otherwise.
FIRST_CORRELATION = 0.5


class PosedNoise(NamedTuple):
    """A data term, any whitener, and whether their traced arrays are valid."""

    data: DataTerm
    whitener: Operator | None
    valid: Bool[ArrayLike, ""]


def pose_noise(noise: Any, y: Array, weights: Any, covariance: Any) -> PosedNoise:
    """Check the data against their noise."""
    if isinstance(noise, type) and issubclass(noise, Noise):
        raise TypeError(f"noise is the class {noise.__name__}. Call it: {noise.__name__}(...).")
    if not isinstance(noise, Noise | None):
        raise TypeError(
            f"noise must be a model from invjax.noise, not {noise!r}. For normal noise of known "
            "variances you can also give weights or covariance."
        )
    if noise is not None and covariance is not None:
        raise ValueError("Give noise or covariance, not both.")
    normal = _normal(y, weights, covariance)
    if noise is None:
        return normal
    if isinstance(noise, Autoregressive):
        return _autoregressive(noise, y, normal)

    def colour(mean: Array, white: Array) -> Array:
        return noise.root(mean)(white)

    zeros = jax.ShapeDtypeStruct(y.shape, y.dtype), jax.ShapeDtypeStruct((y.size,), y.dtype)
    if not overrides(noise, Noise, "deviance") and structure.ignores_first(colour, *zeros):
        return _of_fixed_covariance(noise, y, weights)
    if not _is_independent(noise, y):
        raise ValueError(
            f"{noise!r} is correlated, and is not normal with a fixed covariance. Its deviance is "
            "then no sum over the data. Give covariance=, or write the objective for an Estimator."
        )
    return _by_deviance(noise, y, normal)


def _normal(y: Array, weights: Any, covariance: Any) -> PosedNoise:
    if weights is None and covariance is None:
        checks.check_finite(y, "y")
        return PosedNoise(Squares(None), None, True)
    white = whiten(identity(y.shape), y, weights, covariance)
    whitener = white.A.left if isinstance(white.A, Product) else None
    return PosedNoise(Squares(white.observed), whitener, white.valid)


def _autoregressive(noise: Autoregressive, y: Array, normal: PosedNoise) -> PosedNoise:
    if noise.std is not None:
        raise ValueError(
            "regularize estimates the noise level, so leave std out of Autoregressive. Give a "
            "known level to Discrepancy or to fit.std."
        )
    if max(y.shape, default=1) < 3:
        raise ValueError(f"Autoregressive needs a series of data, but y has shape {y.shape}.")
    given = FIRST_CORRELATION if noise.correlation is None else noise.correlation
    correlation = checks.as_real(given, "correlation", y.dtype)
    last = Decorrelation(correlation, normal.data.observed, y.shape)
    whitener = last if normal.whitener is None else Product(last, normal.whitener)
    return PosedNoise(normal.data, whitener, normal.valid & (jnp.abs(correlation) < 1))


def _is_independent(noise: Noise, y: Array) -> bool:
    def colour(white: Array) -> Array:
        return noise.root(jnp.ones(y.shape, y.dtype))(white)

    return structure.is_entrywise(colour, jax.ShapeDtypeStruct((y.size,), y.dtype))


def _of_fixed_covariance(noise: Noise, y: Array, weights: Any) -> PosedNoise:
    """Noise that has no deviance of its own, and ignores the mean, is taken to be normal."""
    independent = _is_independent(noise, y)
    with jax.ensure_compile_time_eval(), full_precision():
        mean = jnp.ones(y.shape, y.dtype)
        if independent:
            variance = hook(noise, "variance")(mean)
            checks.check_positive(variance, f"The variance of {type(noise).__name__}")
            given = 1 if weights is None else checks.as_real(weights, "weights", y.dtype)
            return _normal(y, given / variance, None)
        if weights is not None:
            raise ValueError("Give weights or a correlated noise model, not both.")
        rows = jax.vmap(noise.root(mean))(jnp.eye(y.size, dtype=y.dtype))
        return _normal(y, None, rows.T @ rows)


def _by_deviance(noise: Noise, y: Array, normal: PosedNoise) -> PosedNoise:
    with jax.ensure_compile_time_eval():
        ones, observed = jnp.ones(y.shape, y.dtype), normal.data.observed
        weights = ones if normal.whitener is None else normal.whitener.apply(ones) ** 2
        valid, least = normal.valid & noise.check(ones), hook(noise, "least_mean")(ones)
        if least is None and refuses_negative_mean(noise, y):
            least = 0.0
        if least is None:
            return PosedNoise(Deviance(observed, noise, weights), None, valid)
        least = checks.as_real(least, "least_mean", y.dtype)
    return PosedNoise(Counts(observed, noise, weights, least), None, valid)


def refuses_negative_mean(noise: Noise, y: Array) -> bool:
    """Whether the model's `check` raises, or is False, for a mean of -1."""
    try:
        with jax.ensure_compile_time_eval():
            return checks.is_false(noise.check(jnp.full(y.shape, -1, y.dtype)))
    except ValueError:
        return True
