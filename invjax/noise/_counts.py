"""Poisson counts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core import safe
from invjax._core.checks import (
    as_key,
    as_real,
    check_positive,
    known_value,
    refuse_where,
)
from invjax._core.formulas import poisson_deviance
from invjax._core.layout import named_leaves
from invjax.noise._base import Noise, flatten, like_data, split_arguments

# An FFT leaves errors of up to a few eps times the largest entry, also where the result is 0.
_ROUNDING_IN_EPS = 16
# Data are often stored in float32, whatever they are computed in.
_SINGLE_EPS = float(np.finfo(np.float32).eps)
# JAX's binomial sampler loses digits on large counts. Above this variance a normal law stands in.
_LARGEST_BINOMIAL_VARIANCE = 1e3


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
        return safe.sqrt(flatten(_without_rounding(mean)))

    def variance(self, mean: Array) -> Array:
        """The mean."""
        return mean

    def deviance(self, y: Array, mean: Array) -> Array:
        """`2 * (mean - y + y * log(y / mean))`."""
        return poisson_deviance(mean, y)

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """Counts. Above a mean of 10,000 they come from a normal law corrected for skewness."""
        flat = jax.lax.stop_gradient(flatten(_without_rounding(mean)))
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
        return jnp.all(flatten(mean) >= 0)

    def split(self, y: PyTree, key: PRNGKeyArray, share: ArrayLike) -> tuple[PyTree, PyTree]:
        """Binomial thinning: each event is held out with the probability `share`."""
        y, share = split_arguments(y, share, real=True)
        remedy = "Divide the data by their gain, which is the size of a count."
        for name, leaf in named_leaves(y, "y"):
            check_whole_counts(leaf, name, remedy)
        flat, key = jax.lax.stop_gradient(flatten(y)), as_key(key)
        valid = jnp.all(_are_whole(flat))
        counts, chance = jnp.where(valid, jnp.round(flat), 0), jax.lax.stop_gradient(share)
        variance = counts * chance * (1 - chance)
        large = variance > _LARGEST_BINOMIAL_VARIANCE
        exact = jax.random.binomial(key, jnp.where(large, 0, counts), chance, dtype=flat.dtype)
        z = jax.random.normal(jax.random.fold_in(key, 1), flat.shape, flat.dtype)
        skewed = jnp.sqrt(variance) * z + (1 - 2 * chance) * (z**2 - 1) / 6
        held = jnp.where(large, jnp.round(counts * chance + skewed), exact)
        # Each copy comes from its own whole number, so that rounding leaves neither below 0.
        copies = (counts - held) / (1 - share), held / share
        return like_data(y, [copy + (flatten(y) - flat) for copy in copies], share, valid)


def _are_whole(values: Array) -> Bool[Array, "..."]:
    """Which values are whole and not negative, but for the rounding of a division by a gain."""
    whole = jnp.round(values)
    return (whole >= 0) & (jnp.abs(values - whole) <= _ROUNDING_IN_EPS * _SINGLE_EPS * whole)


def check_whole_counts(values: Array, name: str, remedy: str) -> None:
    """Refuse values that are not counts, with a `remedy` for fractions. Traced ones pass."""
    if (known := known_value(values)) is None:
        return
    check_positive(known, name, or_zero=True)
    with jax.ensure_compile_time_eval():
        bad = ~np.asarray(_are_whole(jnp.asarray(known)))
    try:
        refuse_where(bad, known, name, "whole numbers of counts")
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None


def _without_rounding(mean: PyTree) -> PyTree:
    """A mean of counts, with 0 for the entries that only rounding has made negative."""

    def clean(leaf: Array) -> Array:
        leaf = as_real(leaf, "the Poisson mean y")
        largest = jnp.max(jnp.where(jnp.isfinite(leaf), leaf, 0), initial=0)
        rounding = _ROUNDING_IN_EPS * jnp.finfo(leaf.dtype).eps * largest
        return jnp.where((leaf < 0) & (leaf >= -rounding), 0, leaf)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(clean, mean)
