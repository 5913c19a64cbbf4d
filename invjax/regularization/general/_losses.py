"""How data are compared with their mean. Each misfit is about a chi-square times the variance."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from invjax._numerics import safe
from invjax.noise import Poisson
from invjax.regularization._system import Scalar

# The finite difference for the degrees of freedom moves the data by this many deviations. A far
# smaller step sees each kink by itself, and makes the criterion jagged.
_NUDGE = 0.3
# Below this share of its count, a mean's deviance goes on as a parabola, so that it stays finite.
_LEAST_SHARE = 1e-4
# A mean whose count is 0 can be pushed this far below 0, where no bound keeps it positive.
_SLACK = 1e-3


class Loss(eqx.Module):
    """A misfit, and what its noise looks like. `observed` is False at missing data."""

    observed: Bool[Array, "..."] | None

    is_quadratic: ClassVar[bool]

    @abc.abstractmethod
    def misfit(self, y: Array, mean: Array) -> Scalar:
        """The sum of squares, or the deviance."""

    @abc.abstractmethod
    def standardized(self, y: Array, mean: Array) -> Array:
        """The residual, with the same variance in every datum."""

    @abc.abstractmethod
    def root_weights(self, y: Array, mean: Array | None = None) -> Array:
        """The root of half the misfit's curvature in each mean; with no mean, a guess from y."""

    @abc.abstractmethod
    def variance(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        """The variance of the standardized noise, from a fit with `dof` degrees of freedom."""

    @abc.abstractmethod
    def nudge(self, y: Array, variance: Scalar) -> Scalar:
        """The size of the finite difference, in standardized units."""

    @abc.abstractmethod
    def nudged(self, y: Array, change: Array) -> Array:
        """The data after a standardized change."""

    @abc.abstractmethod
    def response(self, y: Array, before: Array, after: Array) -> Array:
        """The standardized change from one mean to another."""

    @abc.abstractmethod
    def resample(self, mean: Array, noise_std: Scalar, key: PRNGKeyArray) -> tuple[Array, Array]:
        """New data about `mean`, and their standardized noise over `noise_std`."""

    def seen(self, v: Array) -> Array:
        """`v`, with 0 at the missing data."""
        return v if self.observed is None else jnp.where(self.observed, v, 0)

    def count(self, y: Array) -> Scalar:
        """The number of data that are not missing."""
        return jnp.sum(self.seen(jnp.ones_like(y)))


class Squares(Loss):
    """Gaussian noise that has been whitened."""

    is_quadratic = True

    def misfit(self, y: Array, mean: Array) -> Scalar:
        return jnp.sum((y - mean) ** 2)

    def standardized(self, y: Array, mean: Array) -> Array:
        return y - mean

    def root_weights(self, y: Array, mean: Array | None = None) -> Array:
        return jnp.ones_like(y)

    def variance(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        return safe.divide(self.misfit(y, mean), jnp.maximum(self.count(y) - dof, 0))

    def nudge(self, y: Array, variance: Scalar) -> Scalar:
        return _NUDGE * jnp.sqrt(variance) + 100 * jnp.finfo(y.dtype).eps * safe.magnitude(y)

    def nudged(self, y: Array, change: Array) -> Array:
        return y + change

    def response(self, y: Array, before: Array, after: Array) -> Array:
        return after - before

    def resample(self, mean: Array, noise_std: Scalar, key: PRNGKeyArray) -> tuple[Array, Array]:
        noise = self.seen(jax.random.normal(key, mean.shape, jnp.float32).astype(mean.dtype))
        return mean + noise_std * noise, noise


class Counts(Loss):
    """Poisson counts, whose variance is their mean over their weight.

    The degrees of freedom that follow from `response` are sum_i y_i d log(mean_i) / d y_i. Twice
    that, plus the deviance, estimates the Kullback-Leibler risk (Deledalle 2017).
    """

    weights: Float[Array, "..."]

    is_quadratic = False

    def misfit(self, y: Array, mean: Array) -> Scalar:
        excess = (mean - y) / jnp.where(y > 0, y, 1)
        tame = jnp.where(excess > _LEAST_SHARE - 1, excess, _LEAST_SHARE - 1)
        below = (excess - tame) / _LEAST_SHARE
        some = y * (excess - jnp.log1p(tame) - below + below**2 / 2)
        none = mean + jnp.where(mean < 0, mean, 0) ** 2 / (2 * _SLACK)
        return 2 * jnp.sum(self.weights * jnp.where(y > 0, some, none))

    def standardized(self, y: Array, mean: Array) -> Array:
        return jnp.sqrt(self.weights) * (y - mean) / jnp.sqrt(self._positive(y, mean))

    def root_weights(self, y: Array, mean: Array | None = None) -> Array:
        if mean is None:
            # An empty bin is taken to have the mean of one that holds the least count.
            least = jnp.min(y, where=y > 0, initial=jnp.inf)
            return jnp.sqrt(self.weights / jnp.maximum(y, jnp.where(y.any(), least, 1)))
        return jnp.sqrt(self.weights * y) / self._positive(y, mean)

    def variance(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        # Pearson's statistic, with little weight on means below one count. Those hold next to no
        # information, and a single count among them would swamp the sum.
        mean, y = self.weights * self._positive(y, mean), self.weights * y
        left = jnp.sum(mean / (mean + 1)) * jnp.maximum(1 - dof / self.count(y), 0)
        return safe.divide(jnp.sum((y - mean) ** 2 / (mean + 1)), left)

    def nudge(self, y: Array, variance: Scalar) -> Scalar:
        return jnp.full_like(variance, _NUDGE)

    def nudged(self, y: Array, change: Array) -> Array:
        return jnp.maximum(y + change * jnp.sqrt(safe.divide(y, self.weights)), 0)

    def response(self, y: Array, before: Array, after: Array) -> Array:
        ratio = self._positive(y, after) / self._positive(y, before)
        return jnp.sqrt(self.weights * y) * jnp.log(ratio)

    def resample(self, mean: Array, noise_std: Scalar, key: PRNGKeyArray) -> tuple[Array, Array]:
        # Counts in units of the variance are Poisson, which allows for weights and for a gain.
        gain = safe.divide(self.weights, noise_std**2)
        expected = gain * jnp.maximum(mean, 0)
        drawn = Poisson().draw(expected, key).reshape(mean.shape)
        noise = safe.divide(drawn - expected, jnp.sqrt(expected))
        return jnp.where(gain > 0, safe.divide(drawn, gain), mean), noise

    def _positive(self, y: Array, mean: Array) -> Array:
        return jnp.maximum(mean, jnp.where(y > 0, _LEAST_SHARE * y, _SLACK))
