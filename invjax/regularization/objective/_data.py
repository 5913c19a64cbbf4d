"""Data terms, which compare data with their mean. Each is about a variance times a chi-square."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from invjax._core import safe
from invjax._core.hooks import hook
from invjax.noise import Noise
from invjax.regularization._system import Scalar

# The finite difference for the degrees of freedom moves the data by this many deviations. A far
# smaller step sees each kink by itself, and makes the criterion jagged.
_NUDGE = 0.3
# Counts are taken to scatter by at least this share of their size, as a million do.
_LEAST_NOISE = 1e-3
# Below this share of its count, a mean's deviance goes on as a parabola, so that it stays finite.
_LEAST_SHARE = 1e-4
# A mean whose count is 0 can be pushed this far below 0, where no bound keeps it positive.
_SLACK = 1e-3
# A formula for the deviance seldom has derivatives at a count or a mean of 0, so these stand in.
_NO_COUNT, _NO_MEAN = 1e-20, 1e-8
# The median size of standard normal noise.
_MEDIAN_SIZE = 0.6745


class DataTerm(eqx.Module):
    """A misfit, and what its noise looks like. `observed` is False at missing data."""

    observed: Bool[Array, "..."] | None

    is_quadratic: ClassVar[bool] = False
    # Whether the misfit's curvature at the fit says how the fit responds to noise.
    is_smooth: ClassVar[bool] = True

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
    def nudge(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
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

    def scatter(self, y: Array, mean: Array) -> Scalar:
        """The sum that noise alone makes equal to the number of data, times any gain."""
        return self.misfit(y, mean)

    def seen(self, v: Array) -> Array:
        """`v`, with 0 at the missing data."""
        return v if self.observed is None else jnp.where(self.observed, v, 0)

    def count(self, y: Array) -> Scalar:
        """The number of data that are not missing."""
        if self.observed is None:
            return jnp.asarray(y.size, y.dtype)
        return jnp.sum(self.observed).astype(y.dtype)


class Squares(DataTerm):
    """Normal noise that has been whitened."""

    is_quadratic = True

    def misfit(self, y: Array, mean: Array) -> Scalar:
        return jnp.sum((y - mean) ** 2)

    def standardized(self, y: Array, mean: Array) -> Array:
        return y - mean

    def root_weights(self, y: Array, mean: Array | None = None) -> Array:
        return jnp.ones_like(y)

    def variance(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        return safe.divide(self.misfit(y, mean), jnp.maximum(self.count(y) - dof, 0))

    def nudge(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        # The data are of unit size, so the second term keeps the change above their rounding.
        return _NUDGE * safe.sqrt(self.variance(y, mean, dof)) + 100 * jnp.finfo(y.dtype).eps

    def nudged(self, y: Array, change: Array) -> Array:
        return y + change

    def response(self, y: Array, before: Array, after: Array) -> Array:
        return after - before

    def resample(self, mean: Array, noise_std: Scalar, key: PRNGKeyArray) -> tuple[Array, Array]:
        noise = self.seen(jax.random.normal(key, mean.shape, jnp.float32).astype(mean.dtype))
        return mean + noise_std * noise, noise


class Deviance(DataTerm):
    """The weighted deviance of any model of independent noise, from that model's hooks."""

    noise: Noise
    weights: Float[Array, "..."]

    is_smooth = False  # A robust deviance bends sharply within the width of the noise.

    def _deviance(self, y: Array, mean: Array) -> Array:
        return hook(self.noise, "deviance")(y, mean).astype(mean.dtype)

    def _variance(self, mean: Array) -> Array:
        return hook(self.noise, "variance")(mean).astype(mean.dtype)

    def _usable(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """The nearest datum and mean at which the model's variance is safely above 0."""
        return y, mean

    def misfit(self, y: Array, mean: Array) -> Scalar:
        return jnp.sum(self.seen(self.weights * self._deviance(y, mean)))

    def standardized(self, y: Array, mean: Array) -> Array:
        return jnp.sqrt(self.weights / self._variance(self._usable(y, mean)[1])) * (y - mean)

    def root_weights(self, y: Array, mean: Array | None = None) -> Array:
        if mean is None:
            return safe.sqrt(safe.divide(self.weights, self._variance(y)))
        y, mean = self._usable(y, mean)
        slope = jax.grad(lambda mean: jnp.sum(self._deviance(y, mean)) / 2)
        curvature = jax.jvp(slope, (mean,), (jnp.ones_like(mean),))[1]
        return safe.sqrt(self.weights * jnp.where(curvature > 0, curvature, 0))

    def variance(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        """From the median size of the residuals, which outliers leave alone."""
        sizes = jnp.where(self.weights > 0, jnp.abs(self.standardized(y, mean)), jnp.nan)
        left = jnp.maximum(1 - dof / self.count(y), 0)
        return safe.divide((jnp.nanmedian(sizes) / _MEDIAN_SIZE) ** 2, left)

    def nudge(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        return jnp.asarray(_NUDGE, y.dtype)

    def nudged(self, y: Array, change: Array) -> Array:
        return y + change * safe.sqrt(safe.divide(self._variance(y), self.weights))

    def response(self, y: Array, before: Array, after: Array) -> Array:
        # For counts this is sqrt(y) d log(mean). Twice the dof that follow from it, plus the
        # deviance, estimate the Kullback-Leibler risk (Deledalle 2017).
        (y, before), (_, after) = self._usable(y, before), self._usable(y, after)
        natural = (after - before) / self._variance((before + after) / 2)
        return safe.sqrt(self.weights * self._variance(y)) * natural

    def resample(self, mean: Array, noise_std: Scalar, key: PRNGKeyArray) -> tuple[Array, Array]:
        return self._from_draw(mean, mean, noise_std, key)[:2]

    def _from_draw(
        self, mean: Array, expected: Array, noise_std: Scalar, key: PRNGKeyArray
    ) -> tuple[Array, Array, Array]:
        """Data about `mean` with the noise of a draw about `expected`; that noise; and the draw.

        A derivative holds the standardized noise fixed, since a whole number of counts has none.
        """
        drawn = self.noise.draw(expected, key).reshape(mean.shape).astype(mean.dtype)
        noise = self.seen(safe.divide(drawn - expected, safe.sqrt(self._variance(expected))))
        noise = jax.lax.stop_gradient(noise)
        return Deviance.nudged(self, mean, noise_std * noise), noise, drawn


class Counts(Deviance):
    """The same for noise whose variance vanishes at a `least` mean, as Poisson's does at 0."""

    least: Float[Array, "..."]

    is_smooth = True

    def _datum(self, y: Array) -> Array:
        """Read noise can take a datum below the least mean, where it counts as no count."""
        return jnp.where(y >= self.least, y, self.least) + _NO_COUNT

    def _floor(self, y: Array, if_empty: float) -> Array:
        above, eps = y - self.least, jnp.finfo(y.dtype).eps
        margin = jnp.where(above > 0, _LEAST_SHARE * above, if_empty)
        return self.least + margin + 4 * eps * jnp.abs(self.least)

    def _usable(self, y: Array, mean: Array) -> tuple[Array, Array]:
        return self._datum(y), jnp.maximum(mean, self._floor(y, _SLACK))

    def misfit(self, y: Array, mean: Array) -> Scalar:
        datum, floor = self._datum(y), self._floor(y, _NO_MEAN)
        tame, spread = jnp.where(mean > floor, mean, floor), self._variance(floor)
        slope = 2 * (floor - datum) / spread
        bend = jnp.where(y > self.least, self._variance(datum) / spread / spread, 1 / _SLACK)
        # As `mean - tame`, it would add the steep slope to the gradient and take it off again.
        below = jnp.where(mean > floor, 0, mean - floor)
        deviance = self._deviance(datum, tame) + below * (slope + bend * below)
        return jnp.sum(self.weights * deviance)

    def root_weights(self, y: Array, mean: Array | None = None) -> Array:
        if mean is None:  # An empty bin is taken to have the mean of one with the least count.
            above = y - self.least
            one = jnp.min(above, where=above > 0, initial=jnp.inf)
            y = self.least + jnp.maximum(above, jnp.where(one < jnp.inf, one, 1))
            # Read noise leaves data just above the least mean, which are no more precise for that.
            y = jnp.maximum(y, 0)
        return super().root_weights(y, mean)

    def variance(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        return safe.divide(self._dispersion(y, mean, 1), jnp.maximum(1 - dof / self.count(y), 0))

    def scatter(self, y: Array, mean: Array) -> Scalar:
        """The deviance will not do: noise adds 0.3 to it at a mean of 0.05, and nothing at 0."""
        # The gain may be unknown. The mean deviance is of the order of one count.
        count = self.count(y)
        return count * self._dispersion(y, mean, self.misfit(y, mean) / count)

    def _dispersion(self, y: Array, mean: Array, small: Scalar | float) -> Scalar:
        """Pearson's ratio of scatter to variance, with little weight on variances below `small`.

        Those hold next to no information, and a single count among them would swamp the sum.
        """
        spread = self.weights * self._variance(self._datum(mean))
        squares = safe.divide((self.weights * (y - mean)) ** 2, spread + small)
        return safe.divide(jnp.sum(squares), jnp.sum(safe.divide(spread, spread + small)))

    def nudge(self, y: Array, mean: Array, dof: Scalar) -> Scalar:
        """It follows the gain, which may be unknown, and stays well above the data's rounding."""
        least = _LEAST_NOISE**2 * jnp.sum(self.weights * self._variance(self._datum(y)))
        return _NUDGE * safe.sqrt((self.scatter(y, mean) + least) / self.count(y))

    def nudged(self, y: Array, change: Array) -> Array:
        moved = super().nudged(jnp.where(y > self.least, y, self.least), change)
        return jnp.where(moved >= self.least, moved, self.least)

    def resample(self, mean: Array, noise_std: Scalar, key: PRNGKeyArray) -> tuple[Array, Array]:
        # Counts in units of their variance are Poisson, which allows for weights and for a gain.
        mean, gain = jnp.maximum(mean, 0), safe.divide(self.weights, noise_std**2)
        y, noise, drawn = self._from_draw(mean, gain * mean, noise_std, key)
        empty = (drawn == self.least) & (gain > 0)  # Rounding must not turn no count into some.
        return y - jax.lax.stop_gradient(jnp.where(empty, y - self.least, 0)), noise
