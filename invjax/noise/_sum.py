"""The sum of two independent sources of noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core import lapack
from invjax._core.formulas import poisson_deviance
from invjax._core.hooks import hook
from invjax._core.precision import full_precision
from invjax.noise._base import Noise, flatten
from invjax.noise._counts import Poisson


class Sum(Noise):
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
        flat = flatten(mean)
        identity = jnp.eye(flat.size, dtype=flat.dtype)
        rows = jnp.concatenate(
            [jax.vmap(part.root(at))(identity) for part, at in self._parts(mean)]
        )
        factor = lapack.qr(rows, mode="r").T
        return full_precision()(lambda z: factor @ z)

    def variance(self, mean: Array) -> Array:
        return hook(self.first, "variance")(mean) + hook(self.second, "variance")(mean)

    def least_mean(self, y: Array) -> ArrayLike | None:
        """Minus the variance of any normal noise that is added to counts."""
        for counts, other in ((self.first, self.second), (self.second, self.first)):
            if isinstance(counts, Poisson) and other._is_normal():
                return -hook(other, "variance")(y)
        return None

    def deviance(self, y: Array, mean: Array) -> Array:
        """For counts with read noise, that of counts shifted to have the same variance.

        This is the quasi-deviance in closed form (Snyder, Hammoud and White 1993).
        """
        if self.least_mean(y) is None:
            return super().deviance(y, mean)
        return poisson_deviance(self.variance(mean), self.variance(y))

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        pairs = zip(self._parts(mean), jax.random.split(key), strict=True)
        return flatten(mean) + sum(part.draw(at, key) - flatten(at) for (part, at), key in pairs)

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
