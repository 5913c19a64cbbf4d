"""Independent noise with heavy tails, whose outliers pull a fit less than normal noise would."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core.checks import as_scalar, check_positive
from invjax._core.formulas import huber
from invjax.noise._base import Noise, flatten

# Laplace's kink is rounded over this share of the deviation. That lowers no datum's deviance by
# more than 0.03, and lets Newton's method settle.
_ROUNDING = 0.01


class _Additive(Noise):
    """Noise of one law for all data, which is added to their mean."""

    std: Float[Array, ""]

    def _set_std(self, std: ArrayLike) -> None:
        self.std = as_scalar(std, "std")
        check_positive(self.std, "std")

    @abc.abstractmethod
    def _size(self, tail: Array) -> Array:
        """The size, in units of `std`, that a share `tail` of the noise exceeds."""

    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        """Multiplication by `std`."""
        return lambda z: self.std.astype(z.dtype) * z

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """The mean plus noise of the model's own law."""
        flat = flatten(mean)
        signed = jax.random.uniform(key, flat.shape, flat.dtype, -1, 1)
        tail = jnp.maximum(1 - jnp.abs(signed), jnp.finfo(flat.dtype).eps)
        return flat + self.root(mean)(jnp.sign(signed) * self._size(tail))

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Whether its parameters are above 0."""
        return jnp.all(jnp.stack(jax.tree.leaves(self)) > 0)


class Huber(_Additive):
    """Normal noise with outliers. A residual counts as its square near 0, and linearly beyond.

    Args:
        std: the deviation of the data that are not outliers.
        threshold: the residual, in units of `std`, at which a datum's pull stops growing. The
            default keeps 95 % of the efficiency of least squares on normal noise (Huber 1964).

    Raises:
        ValueError: unless both are above 0.
    """

    threshold: Float[Array, ""]

    def __init__(self, std: ArrayLike, *, threshold: ArrayLike = 1.345) -> None:
        self._set_std(std)
        self.threshold = as_scalar(threshold, "threshold")
        check_positive(self.threshold, "threshold")

    def deviance(self, y: Array, mean: Array) -> Array:
        """Twice Huber's function of the residual over `std`."""
        return 2 * huber((y - mean) / self.std, self.threshold)

    def _size(self, tail: Array) -> Array:
        # The density is normal up to the threshold, and exponential beyond.
        k = self.threshold.astype(tail.dtype)
        beyond = jnp.exp(-(k**2) / 2) / (k * (2 * jnp.pi) ** 0.5)
        mass = tail * (ndtr(k) - 0.5 + beyond)
        inside = ndtri(ndtr(k) - jnp.maximum(mass - beyond, 0))
        return jnp.where(mass > beyond, inside, k - jnp.log(mass / beyond) / k)


class Laplace(_Additive):
    """Laplace's noise. Its data term is the sum of the absolute residuals, rounded very near 0.

    Args:
        std: the deviation of a datum.

    Raises:
        ValueError: unless it is above 0.
    """

    def __init__(self, std: ArrayLike) -> None:
        self._set_std(std)

    def deviance(self, y: Array, mean: Array) -> Array:
        """`sqrt(8) * (sqrt(r**2 + 0.01**2) - 0.01)`, where r is the residual over `std`."""
        return 8**0.5 * (jnp.sqrt(((y - mean) / self.std) ** 2 + _ROUNDING**2) - _ROUNDING)

    def _size(self, tail: Array) -> Array:
        return -jnp.log(tail) / 2**0.5
