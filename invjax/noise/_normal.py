"""Normal noise: independent, with a covariance, or correlated along a series."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core import lapack
from invjax._core.checks import (
    as_real,
    as_scalar,
    check_between,
    check_finite,
    check_positive,
    check_shape,
    known_value,
)
from invjax._core.layout import Layout, as_arrays, named_leaves, tree_dtype
from invjax._core.precision import full_precision
from invjax.noise._base import Noise, flatten
from invjax.operators import Decorrelation


class Gaussian(Noise):
    """Additive normal noise. Samples and error bars are differentiable in its parameters.

    Args:
        std: one deviation for all data, or a pytree like the data whose leaves broadcast to theirs.
            0 marks an exact datum.
        covariance: in place of `std`, a positive definite (m, m) matrix over the m flattened data.
    """

    std: PyTree | None
    covariance: Float[Array, "m m"] | None
    # Whether `std` was a list, whose items belong to the arrays of data that are a list too.
    _listed: bool = eqx.field(static=True)

    def __init__(self, std: PyTree | None = None, *, covariance: ArrayLike | None = None) -> None:
        if (std is None) == (covariance is None):
            raise TypeError(
                "Gaussian needs exactly one of std and covariance. To take the noise level from "
                "the residual of a least-squares fit, call uncertainty with no noise model."
            )
        self.std = self.covariance = None
        self._listed = isinstance(std, list)
        if covariance is None:
            self.std = as_arrays(std, "std", tree_dtype(std))
            for name, leaf in named_leaves(self.std, "std"):
                check_positive(leaf, name, or_zero=True)
        else:
            self.covariance = as_real(covariance, "covariance")
            _check_covariance(self.covariance)

    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        """Multiplication by the deviations, or by the Cholesky factor of the covariance."""
        flat = flatten(mean)
        if self.covariance is None:
            deviation = self._deviation(mean)
            return lambda z: deviation * z
        check_shape(self.covariance, flat.shape * 2, "covariance", f"y has {flat.size} entries")
        factor = lapack.cholesky(self.covariance.astype(flat.dtype))
        return full_precision()(lambda z: factor @ z)

    def _deviation(self, mean: PyTree) -> Any:
        if (std := self.std) is None:
            return None
        if self._listed and type(mean) in (list, tuple) and len(mean) == len(std):
            std = type(mean)(std)
        return Layout.of(mean).broadcast(std, flatten(mean).dtype, "std", "y")

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """The mean plus coloured white noise."""
        flat = flatten(mean)
        return flat + self.root(mean)(jax.random.normal(key, flat.shape, flat.dtype))

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Refuse deviations or a covariance that do not fit the data."""
        spread = self.root(mean)(jnp.ones_like(flatten(mean)))
        return jnp.all(jnp.isfinite(spread) & ((spread >= 0) | (self.std is None)))

    def _is_normal(self) -> bool:
        return True


class Autoregressive(Noise):
    """Normal noise whose correlation between data k places apart is `correlation**k`.

    The data follow each other along the last axis that has 8 entries or more. Other axes, and other
    leaves of a pytree, are independent series.

    Args:
        correlation: that of neighbours, above -1 and below 1. If it is left out, `regularize`
            estimates it, and `fit.noise.correlation` is the estimate.
        std: the deviation of each datum. `regularize` estimates the level and takes none.

    Raises:
        ValueError: for an argument out of range. Sampling and an estimator's `uncertainty` raise if
            either is left out.
    """

    correlation: Float[Array, ""] | None
    std: Float[Array, ""] | None

    def __init__(
        self, correlation: ArrayLike | None = None, *, std: ArrayLike | None = None
    ) -> None:
        self.correlation = self.std = None
        if correlation is not None:
            self.correlation = as_scalar(correlation, "correlation")
            check_between(self.correlation, "correlation", -1, 1)
        if std is not None:
            self.std = as_scalar(std, "std")
            check_positive(self.std, "std", or_zero=True)

    def _parameters(self) -> tuple[Array, Array]:
        if self.correlation is None or self.std is None:
            raise ValueError(
                "Only regularize estimates the parameters of Autoregressive. Give both here, as in "
                "Autoregressive(0.6, std=0.1)."
            )
        return self.correlation, self.std

    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        """The recursion that makes each series from white noise."""
        (correlation, std), layout = self._parameters(), Layout.of(mean)

        def colour(white: Array) -> Array:
            series = jnp.atleast_1d(white)
            series = Decorrelation(correlation, None, series.shape).inverse(series)
            return std.astype(white.dtype) * series.reshape(white.shape)

        return lambda z: layout.flatten(jax.tree.map(colour, layout.unflatten(z)))

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """The mean plus correlated noise."""
        flat = flatten(mean)
        return flat + self.root(mean)(jax.random.normal(key, flat.shape, flat.dtype))

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Refuse a model with a parameter left out."""
        correlation, std = self._parameters()
        return (jnp.abs(correlation) < 1) & (std >= 0)

    def _is_normal(self) -> bool:
        return True


def _check_covariance(covariance: Array) -> None:
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise ValueError(
            f"covariance must be a square matrix, but has shape {covariance.shape}. "
            "For independent noise give std, the root of the variances."
        )
    check_finite(covariance, "covariance")
    if (known := known_value(covariance)) is None:
        return
    if np.abs(known - known.T).max() > np.finfo(known.dtype).eps ** 0.5 * np.abs(known).max():
        raise ValueError("covariance must be symmetric.")
    try:
        np.linalg.cholesky(known)
    except np.linalg.LinAlgError:
        raise ValueError(
            "covariance must be positive definite. If it is singular, add a little to its diagonal."
        ) from None
