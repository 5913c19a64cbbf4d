"""The risk on a copy of the data that the reconstruction has not seen."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from invjax._core import checks, safe
from invjax._numerics.linear.probes import apart, mean_with_error
from invjax.noise import Gaussian, Noise, Poisson, check_whole_counts
from invjax.tuning._noise_level import noise_level
from invjax.tuning._prediction import for_each, predictor

Scalar = Float[Array, ""]


def holdout(
    reconstruct: Callable[[Array], Any],
    A: Any,
    y: ArrayLike,
    *,
    noise: Noise | None = None,
    background: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    share: ArrayLike = 0.1,
    draws: int = 1,
    key: PRNGKeyArray | None = None,
    with_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """The mean squared error of `A x`, estimated by holding out a share of the data's information.

    The noise model splits y into two independent copies. The reconstruction gets one, y1, and is
    scored on the other (Pang et al. 2021; Monroy, Bacca and Tachella 2025). With p for `share`, f
    for the fitted data and d for `y1 - y`, the risk is the weighted mean of

        (f(y1) - y)^2 + (1 - p) / p * d * (2 f(y1) - 2 f(y) - d)

    The term in f(y) has mean 0, and cancels most of the scatter that the split adds. For any
    reconstruction, this is unbiased for the error that it makes on data like y1, whose variance is
    that of y over 1 - p. It can be negative. The reconstruction runs once on y and once a draw.

    Args:
        reconstruct, A, y: The reconstruction, the forward map and the data, as for `gcv`.
        noise: The noise of a datum of weight 1: `noise.Gaussian`, `noise.Poisson`, or any model
            with a `split`. By default it is white and Gaussian, at the level of the finest details
            of y. That suits images and other data that are smooth in most places, and no others.
        background: A known part of the data's mean, which is then `A x + background`. It is a
            number or is shaped like y. `reconstruct` gets data that include it.
        weights: They weight the errors, and divide the variance of each datum. So for counts with
            a gain g they are `1 / g`. A datum of weight 0 is missing, as for `gcv`.
        share: p, above 0 and below 1. A smaller one gives a risk with less bias and more scatter.
        draws: How many splits to average over.
        key: Draws the splits. To train a network give a fresh key at each step, or it will learn
            the one split. Keep it fixed for `minimize`.
        with_error: Also return the standard error that the splits put on the risk. It needs two
            draws or more.

    Returns:
        The risk, or with `with_error` the risk and its standard error. It is differentiable in
            whatever `reconstruct` and A close over, also at kinks. It is NaN if the reconstruction
            fails, or if traced data cannot have come from the noise model.

    Raises:
        ValueError: as `gcv` does, if counts are not whole, or if no noise level can be estimated.
        TypeError: if `noise` is not a noise model, or is one that cannot split data.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        counts = ij.noise.Poisson().sample(jnp.full(1000, 4.0))
        A = ij.operators.identity(1000)

        def risk(shrinkage):
            towards_the_mean = lambda y: y + shrinkage * (y.mean() - y)
            return ij.tuning.holdout(towards_the_mean, A, counts, noise=ij.noise.Poisson())

        assert risk(0.9) < risk(0.5) < risk(0.1)
        ```
    """
    if not (noise is None or isinstance(noise, Noise)):
        raise TypeError(f"noise must be a model such as ij.noise.Gaussian(std=0.1), not {noise!r}.")
    draws = checks.as_count(draws, "draws")
    if with_error and draws == 1:
        raise ValueError("with_error needs the scatter of several splits: give draws=4 or more.")
    share = checks.as_scalar(share, "share")
    checks.check_between(share, "share", 0, 1)
    data = predictor(reconstruct, A, y, weights, background)
    white, root, share = data.white, data.root_weights, share.astype(data.white.dtype)

    # The model describes the weighted data. For counts those are y times the whole weight.
    scale = jnp.ones_like(root)
    if noise is None:
        noise = Gaussian(noise_level(safe.divide(white, root), root**2))
    elif isinstance(noise, Poisson) and not data.is_complex:
        scale = root
        _check_whole(y, weights)
    fitted, ok = data.predict(white)

    def score(key: PRNGKeyArray) -> tuple[Scalar, Bool[Array, ""]]:
        kept, _ = noise.split(data.joined(scale * white), key, share)
        kept = safe.divide(data.parts(kept), scale)
        usable = jnp.isfinite(kept).all()
        kept = jnp.where(usable & (root > 0), kept, white)
        refitted, ok = data.predict(kept)
        change = kept - white
        covariance_term = (1 - share) / share * change * (2 * (refitted - fitted) - change)
        return jnp.sum((refitted - white) ** 2 + covariance_term) / data.observations, ok & usable

    scores, succeeded = for_each(score, jax.random.split(apart(checks.as_key(key)), draws))
    risk, error = mean_with_error(scores)
    risk = jnp.where(ok & succeeded.all() & data.valid, risk, jnp.nan)
    return (risk, error) if with_error else risk


def _check_whole(y: ArrayLike, weights: ArrayLike | None) -> None:
    """Refuse data that are not counts, also where `jit` closes over them."""
    counts, factor = checks.known_value(y), checks.known_value(1 if weights is None else weights)
    if counts is not None and factor is not None:
        check_whole_counts(
            checks.as_real(np.where(factor > 0, factor * counts, 0).astype(np.float32), "y"),
            "y" if weights is None else "(weights * y)",
            "If one count adds g to the data, give that gain as weights=1 / g.",
        )
