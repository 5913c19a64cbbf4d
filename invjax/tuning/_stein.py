"""The risks that count degrees of freedom: Stein's estimate and generalized cross-validation."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from invjax._core import checks, safe
from invjax._numerics.linear.probes import apart, draw, mean_with_error
from invjax.rules import gcv_function
from invjax.tuning._prediction import Predictor, for_each, predictor

Scalar = Float[Array, ""]
# The step of the finite differences, in deviations of the noise. The bias grows as its square. The
# variance of the gradient grows as its inverse, because fewer data are carried across a kink.
_STEP = 0.1
# A step of this many roundings of the data leaves two digits in each difference.
_LEAST_STEP_IN_EPS = 256
# Beside an exact trace, probes measure only the reconstruction's departure from its tangent.
# Two are the fewest that give a standard error.
_PROBES_OF_CURVATURE = 2


def gcv(
    reconstruct: Callable[[Array], Any],
    A: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    probes: int | Literal["exact"] = 4,
    key: PRNGKeyArray | None = None,
    with_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """Generalized cross-validation of any reconstruction, for noise of unknown level.

    It is `(|y - A x|^2 / m) / (1 - tr(P) / m)^2`, where P is the derivative of `A x` in y (Golub,
    Heath and Wahba 1979). That estimates the noise's variance plus the mean squared error of `A x`.

    The trace comes from finite differences along random vectors (Ramani, Blu and Unser 2008), with
    a step of about a tenth of the residuals' size. So the reconstruction runs once on y and once
    for each probe. For a linear reconstruction the differences are exact.

    Args:
        reconstruct: From y to x, or to a result of `iterate`, `regularize` or an `Estimator`. A
            result without `success` makes the risk NaN. It needs no derivative in y.
        A: The forward map: a matrix, an operator, or a function that need not be linear.
        y: The data. A complex datum counts as two. Leading axes beyond those that a matrix or an
            operator gives are a batch: `reconstruct` gets all of it, and there is one risk.
        weights: Inverse variances, up to a factor. A datum of weight 0 is missing and may be NaN;
            `reconstruct` gets 0 in its place.
        probes: How many random vectors estimate the trace. `"exact"` takes it from one
            Jacobian-vector product for each datum, and so needs a derivative in y. Four more
            reconstructions then add what that misses at kinks, which is 0 for a linear one.
        key: Draws the probes. Keep it fixed for `minimize`, so that the risk is one function of the
            hyperparameters. To train a network, give a fresh key at each step.
        with_error: Also return the standard error that the probes put on the risk.

    Returns:
        The risk, or with `with_error` the risk and its standard error. It is differentiable in y
            and in whatever `reconstruct` and A close over. The gradient is right also where the
            reconstruction has kinks, as a ReLU or a soft threshold has.

    Raises:
        ValueError: if y is not finite, or if `A x` or the weights are not shaped like y.
    """
    fit = _measure(predictor(reconstruct, A, y, weights), None, probes, key)
    left = fit.observations - fit.dof
    risk = jnp.where(fit.ok, gcv_function(fit.rss, left, fit.observations), jnp.nan)
    return (risk, 2 * risk * fit.dof_error / jnp.abs(left)) if with_error else risk


def sure(
    reconstruct: Callable[[Array], Any],
    A: Any,
    y: ArrayLike,
    *,
    noise_std: ArrayLike,
    weights: ArrayLike | None = None,
    probes: int | Literal["exact"] = 4,
    key: PRNGKeyArray | None = None,
    with_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """Stein's unbiased estimate of the mean squared error of `A x`, for known Gaussian noise.

    It is `|y - A x|^2 / m - s^2 + 2 s^2 tr(P) / m` (Stein 1981), where s is `noise_std`, and it can
    be negative. The trace is found as for `gcv`, with a step of a tenth of s.

    Args:
        reconstruct, A, y: The reconstruction, the forward map and the data, as for `gcv`.
        noise_std: s, the deviation of a datum of weight 1, or of each part of a complex one.
        weights, probes, key, with_error: As for `gcv`.

    Returns:
        The risk, or with `with_error` the risk and its standard error. It is differentiable as
            `gcv` is, and NaN if the reconstruction fails.

    Raises:
        ValueError: as `gcv` does, or if `noise_std` is not positive.
    """
    noise_std = checks.as_scalar(noise_std, "noise_std")
    checks.check_positive(noise_std, "noise_std")
    data = predictor(reconstruct, A, y, weights)
    usable = jnp.isfinite(noise_std) & (noise_std > 0)
    noise_std = jnp.where(usable, noise_std, 1).astype(data.white.dtype)
    fit, variance = _measure(data, noise_std, probes, key), noise_std**2
    risk = (fit.rss + 2 * variance * fit.dof) / fit.observations - variance
    risk = jnp.where(fit.ok & usable, risk, jnp.nan)
    return (risk, 2 * variance * fit.dof_error / fit.observations) if with_error else risk


class _Fit(NamedTuple):
    rss: Scalar
    dof: Scalar
    dof_error: Scalar
    observations: Scalar
    ok: Bool[Array, ""]


def _measure(data: Predictor, noise_std: Scalar | None, probes: Any, key: Any) -> _Fit:
    """The weighted sum of squares, and the trace of the derivative of the fitted data in y.

    Jacobian-vector products alone would give the trace too. But that is a step function of the
    parameters of a ReLU or a threshold, so its gradient misses what they pay for fitting the noise.
    """
    exact = isinstance(probes, str)
    if exact:
        checks.check_choice(probes, ("exact",), "probes, if not a count,")
    count = _PROBES_OF_CURVATURE if exact else checks.as_count(probes, "probes")
    white, keys = data.white, jax.random.split(apart(checks.as_key(key)), count)
    if exact:
        fitted, influence, ok = jax.linearize(data.predict, white, has_aux=True)
    else:
        fitted, ok = data.predict(white)
    step = _step(data, white - fitted, noise_std)

    def difference(probe: Array) -> tuple[Scalar, Bool[Array, ""]]:
        moved = white + step * probe
        refitted, ok = data.predict(moved)
        change = refitted - fitted
        if exact:
            change -= influence(moved - white)
        # The step that was taken differs by rounding from the one that was asked for.
        return jnp.sum(safe.divide(change, moved - white)), ok

    def sample(key: PRNGKeyArray) -> tuple[Scalar, Bool[Array, ""]]:
        probe = draw(key, 1, white.shape, white.dtype)[0]
        if not exact:
            return difference(probe)
        # Stepping both ways cancels the second derivative of a smooth reconstruction.
        both, ok = jax.vmap(difference)(jnp.stack([probe, -probe]))
        return both.mean(), ok.all()

    samples, succeeded = for_each(sample, keys)
    dof, error = mean_with_error(samples)
    if exact:
        dof += _trace(influence, white)
    ok &= succeeded.all() & data.valid & jnp.isfinite(dof)
    return _Fit(jnp.sum((white - fitted) ** 2), dof, error, data.observations, ok)


def _trace(linear: Callable[[Array], Array], like: Array) -> Scalar:
    """The trace of a linear map on arrays like `like`."""

    def entry(index: Array) -> Scalar:
        unit = jnp.zeros(like.size, like.dtype).at[index].set(1).reshape(like.shape)
        return linear(unit).ravel()[index]

    return for_each(entry, jnp.arange(like.size)).sum()


def _step(data: Predictor, residual: Array, noise_std: Scalar | None) -> Scalar:
    """The step of the differences. Without `noise_std`, the residuals stand for the noise."""

    def size(values: Array) -> Scalar:
        return safe.norm(values) / jnp.sqrt(data.observations)

    if noise_std is None:
        # Rounded to a power of two times the data's spread, the step stays put while the
        # hyperparameters move a little. So the risk's gradient needs no derivative in y.
        spread = size(data.white - data.white.mean())
        spread = jnp.where(spread > 0, spread, 1)
        ratio = jax.lax.stop_gradient(size(residual) / spread)
        noise_std = spread * jnp.exp2(jnp.round(jnp.log2(ratio)))
    least = _LEAST_STEP_IN_EPS * jnp.finfo(residual.dtype).eps * size(data.white)
    step = jnp.maximum(_STEP * noise_std, least)
    return jnp.where(step > 0, step, 1)
