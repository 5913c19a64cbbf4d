"""Noise models: how data scatter about their mean.

Data are a pytree of arrays. Wherever a matrix or a vector stands for them, their leaves are
flattened and joined in the order of `jax.tree.leaves`.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core import lapack
from invjax._core.checks import (
    as_count,
    as_key,
    as_real,
    as_scalar,
    check_between,
    check_finite,
    check_positive,
    check_shape,
    known_value,
    refuse_where,
)
from invjax._core.layout import Layout, as_arrays, check_finite_leaves, named_leaves, tree_dtype
from invjax._core.precision import full_precision
from invjax.operators import Decorrelation

__all__ = ["Autoregressive", "Gaussian", "Noise", "Poisson"]

# An FFT leaves errors of up to a few eps times the largest entry, also where the result is 0.
_ROUNDING_IN_EPS = 16
# Data are often stored in float32, whatever they are computed in.
_SINGLE_EPS = float(np.finfo(np.float32).eps)
# JAX's binomial sampler loses digits on large counts. Above this variance a normal law stands in.
_LARGEST_BINOMIAL_VARIANCE = 1e3


class Noise(eqx.Module):
    """The base of noise models. A new one defines `root`, `draw` and `check`.

    It may also define `split`, which lets `tuning.holdout` score a reconstruction.

    Independent sources of noise add up. A camera with shot noise and a read noise of 2 counts is
    `Poisson() + Gaussian(std=2.0)`.
    """

    def __add__(self, other: "Noise") -> "Noise":
        return _Sum(self, other) if isinstance(other, Noise) else NotImplemented

    @abc.abstractmethod
    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        """A square root of the covariance.

        Args:
            mean: the mean of the data, which may be any pytree.

        Returns:
            The linear map z -> L z on flattened data, where L L' is their covariance.
        """

    @abc.abstractmethod
    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """One sample of the data.

        Args:
            mean: the mean of the data, which may be any pytree.
            key: a JAX random key.

        Returns:
            The sample, flattened to a vector.
        """

    @abc.abstractmethod
    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Raise if the model cannot have this mean.

        Args:
            mean: the mean of the data, which may be any pytree.

        Returns:
            Whether it can. This is False only for traced values, because others raise.
        """

    def split(self, y: PyTree, key: PRNGKeyArray, share: ArrayLike) -> tuple[PyTree, PyTree]:
        """Make two independent copies of measured data, each with the mean of y.

        With p for `share`, `(1 - p) * kept + p * held_out` is y. The covariance of `kept` is that
        of y over 1 - p, and the covariance of `held_out` is that of y over p. Normal noise is split
        by adding and subtracting more of it (Pang et al. 2021), and counts by sending each event
        to one copy at random. A derivative in y holds the difference `kept - y` fixed.

        Args:
            y: the data, which may be any pytree. Each part of complex data has the model's noise.
            key: a JAX random key.
            share: the part of the information that is held out, above 0 and below 1.

        Returns:
            `(kept, held_out)`, each shaped like y. They are NaN if a traced argument is invalid.

        Raises:
            TypeError: if the model has no such split, which is the default.
            ValueError: if y cannot have come from the model, such as counts that are not whole.
        """
        if not self._is_normal():
            raise TypeError(
                f"{type(self).__name__} cannot split data into two independent copies. Define its "
                "method split(y, key, share), or use noise.Gaussian or noise.Poisson."
            )
        y, share = _split_arguments(y, share, real=False)
        layout, real_part = Layout.of(y), jax.tree.map(jnp.real, y)
        colour, plain = self.root(real_part), layout.plain
        parts = (
            plain.unflatten(colour(jax.random.normal(key, (plain.size,), share.dtype)))
            for key in jax.random.split(as_key(key))
        )
        change = jnp.sqrt(share / (1 - share)) * layout.from_parts(*parts)
        flat = layout.flatten(y)
        copies = [flat + change, flat - (1 - share) / share * change]
        return _like_data(y, copies, share, self.check(real_part))

    def _is_normal(self) -> bool:
        """Whether the noise is known to be normal, with a covariance that ignores the mean."""
        return False

    def _deviation(self, mean: PyTree) -> Float[Array, " m"] | None:
        """The deviation of each datum, if they are known to be independent."""
        return None

    def sample(
        self, mean: PyTree, *, key: PRNGKeyArray | None = None, draws: int | None = None
    ) -> PyTree:
        """Simulate noisy data.

        Args:
            mean: the mean of the data, which may be any pytree.
            key: draws the noise. The default is a fixed key.
            draws: how many samples to stack along a new leading axis. None gives one, with no axis.

        Returns:
            Data shaped like `mean`, in floating point.
        """
        mean = as_arrays(mean, "mean", tree_dtype(mean))
        layout = Layout.of(mean)
        check_finite_leaves(mean, "mean")
        valid = self.check(mean)

        def one(key: PRNGKeyArray) -> PyTree:
            return layout.unflatten(jnp.where(valid, self.draw(mean, key), jnp.nan))

        if draws is None:
            return one(as_key(key))
        return jax.vmap(one)(jax.random.split(as_key(key), as_count(draws, "draws")))


class Poisson(Noise):
    """Independent counts, whose variance is their mean. Samples have no derivative.

    A mean that is below 0 by no more than the rounding of its array's largest entry counts as 0.
    A blur by FFT leaves such values.
    """

    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        """Multiplication by the root of the mean."""
        deviation = self._deviation(mean)
        return lambda z: deviation * z

    def _deviation(self, mean: PyTree) -> Float[Array, " m"]:
        flat = _flatten(_without_rounding(mean))
        return jnp.where(flat == 0, 0, jnp.sqrt(jnp.where(flat == 0, 1, flat)))

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """Counts. Above a mean of 10,000 they come from a normal law corrected for skewness."""
        flat = jax.lax.stop_gradient(_flatten(_without_rounding(mean)))
        # JAX's sampler works in float32, where the variance of large counts comes out wrong.
        large = flat > 1e4
        exact = jax.random.poisson(key, jnp.where(large, 0, flat)).astype(flat.dtype)
        z = jax.random.normal(jax.random.fold_in(key, 1), flat.shape, flat.dtype)
        return jnp.where(large, jnp.round(flat + jnp.sqrt(flat) * z + (z**2 - 1) / 6), exact)

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Refuse a negative mean."""
        mean = _without_rounding(mean)
        for name, leaf in named_leaves(mean, "the Poisson mean y"):
            check_positive(leaf, name, or_zero=True)
        return jnp.all(_flatten(mean) >= 0)

    def split(self, y: PyTree, key: PRNGKeyArray, share: ArrayLike) -> tuple[PyTree, PyTree]:
        """Binomial thinning: each event is held out with the probability `share`."""
        y, share = _split_arguments(y, share, real=True)
        for name, leaf in named_leaves(y, "y"):
            check_counts(leaf, name, "Divide the data by their gain, which is the size of a count.")
        flat, key = jax.lax.stop_gradient(_flatten(y)), as_key(key)
        valid = jnp.all(are_counts(flat))
        counts, chance = jnp.where(valid, jnp.round(flat), 0), jax.lax.stop_gradient(share)
        variance = counts * chance * (1 - chance)
        large = variance > _LARGEST_BINOMIAL_VARIANCE
        exact = jax.random.binomial(key, jnp.where(large, 0, counts), chance, dtype=flat.dtype)
        z = jax.random.normal(jax.random.fold_in(key, 1), flat.shape, flat.dtype)
        skewed = jnp.sqrt(variance) * z + (1 - 2 * chance) * (z**2 - 1) / 6
        held = jnp.where(large, jnp.round(counts * chance + skewed), exact)
        # Each copy comes from its own whole number, so that rounding leaves neither below 0.
        copies = (counts - held) / (1 - share), held / share
        return _like_data(y, [copy + (_flatten(y) - flat) for copy in copies], share, valid)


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
        flat = _flatten(mean)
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
        return Layout.of(mean).broadcast(std, _flatten(mean).dtype, "std", "y")

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """The mean plus coloured white noise."""
        flat = _flatten(mean)
        return flat + self.root(mean)(jax.random.normal(key, flat.shape, flat.dtype))

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Refuse deviations or a covariance that do not fit the data."""
        spread = self.root(mean)(jnp.ones_like(_flatten(mean)))
        return jnp.all(jnp.isfinite(spread) & ((spread >= 0) | (self.std is None)))

    def _is_normal(self) -> bool:
        return True


class _Sum(Noise):
    """Two independent sources of noise, whose covariances add."""

    first: Noise
    second: Noise

    def _parts(self, mean: PyTree) -> list[tuple[Noise, PyTree]]:
        """Each source with the mean that it sees.

        Read noise can take a measured count below zero, where there is no shot noise.
        """
        counts = jax.tree.map(lambda leaf: jnp.maximum(leaf, 0), mean)
        return [
            (part, counts if isinstance(part, Poisson) else mean)
            for part in (self.first, self.second)
        ]

    def _deviation(self, mean: PyTree) -> Float[Array, " m"] | None:
        first, second = (part._deviation(at) for part, at in self._parts(mean))
        return None if first is None or second is None else jnp.hypot(first, second)

    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        if (deviation := self._deviation(mean)) is not None:
            return lambda z: deviation * z
        flat = _flatten(mean)
        identity = jnp.eye(flat.size, dtype=flat.dtype)
        rows = jnp.concatenate(
            [jax.vmap(part.root(at))(identity) for part, at in self._parts(mean)]
        )
        factor = lapack.qr(rows, mode="r").T
        return full_precision()(lambda z: factor @ z)

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        pairs = zip(self._parts(mean), jax.random.split(key), strict=True)
        return _flatten(mean) + sum(part.draw(at, key) - _flatten(at) for (part, at), key in pairs)

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        first, second = (part.check(at) for part, at in self._parts(mean))
        return first & second

    def _is_normal(self) -> bool:
        return self.first._is_normal() and self.second._is_normal()

    def split(self, y: PyTree, key: PRNGKeyArray, share: ArrayLike) -> tuple[PyTree, PyTree]:
        if not self._is_normal():
            raise TypeError(
                "A sum of noises can be split into independent copies only if each is normal. "
                "Counts with a read noise of deviation s are nearly Poisson after adding s**2: "
                "round y + s**2, and treat s**2 as a background."
            )
        return super().split(y, key, share)

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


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
        flat = _flatten(mean)
        return flat + self.root(mean)(jax.random.normal(key, flat.shape, flat.dtype))

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Refuse a model with a parameter left out."""
        correlation, std = self._parameters()
        return (jnp.abs(correlation) < 1) & (std >= 0)

    def _is_normal(self) -> bool:
        return True


def are_counts(values: Array) -> Bool[Array, "..."]:
    """Which values are whole and not negative, but for the rounding of a division by a gain."""
    whole = jnp.round(values)
    return (whole >= 0) & (jnp.abs(values - whole) <= _ROUNDING_IN_EPS * _SINGLE_EPS * whole)


def check_counts(values: Array, name: str, remedy: str) -> None:
    """Refuse values that are not counts, with a `remedy` for fractions. Traced ones pass."""
    if (known := known_value(values)) is None:
        return
    check_positive(known, name, or_zero=True)
    with jax.ensure_compile_time_eval():
        bad = ~np.asarray(are_counts(jnp.asarray(known)))
    try:
        refuse_where(bad, known, name, "whole numbers of counts")
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None


def _split_arguments(y: PyTree, share: ArrayLike, *, real: bool) -> tuple[PyTree, Array]:
    dtype = tree_dtype(y)
    y, share = as_arrays(y, "y", dtype, real=real), as_scalar(share, "share")
    check_finite_leaves(y, "y")
    check_between(share, "share", 0, 1)
    return y, share.astype(dtype)


def _like_data(y: PyTree, copies: list[Array], share: Array, valid: Array) -> tuple[PyTree, PyTree]:
    """Two flat copies in the form of y, or NaN if they were made from invalid arguments."""
    valid &= (share > 0) & (share < 1)
    kept, held_out = (Layout.of(y).join(jnp.where(valid, copy, jnp.nan)) for copy in copies)
    return kept, held_out


def _without_rounding(mean: PyTree) -> PyTree:
    """A mean of counts, with 0 for the entries that only rounding has made negative."""

    def clean(leaf: Array) -> Array:
        leaf = as_real(leaf, "the Poisson mean y")
        largest = jnp.max(jnp.where(jnp.isfinite(leaf), leaf, 0), initial=0)
        rounding = _ROUNDING_IN_EPS * jnp.finfo(leaf.dtype).eps * largest
        return jnp.where((leaf < 0) & (leaf >= -rounding), 0, leaf)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(clean, mean)


def _flatten(data: PyTree) -> Float[Array, " m"]:
    return Layout.of(data).flatten(data)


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
