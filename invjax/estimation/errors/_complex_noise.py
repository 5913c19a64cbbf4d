"""A noise model for complex data, whose real and imaginary parts are independent and alike."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from invjax._core.layout import Layout
from invjax.noise import Noise, Poisson


class OnBothParts(Noise):
    """`noise` on each part of the data. Its methods take a mean as `layout.unflatten` gives it."""

    noise: Noise
    layout: Layout = eqx.field(static=True)

    def __check_init__(self) -> None:
        parts = jax.tree.leaves(self.noise, is_leaf=lambda part: isinstance(part, Poisson))
        if any(isinstance(part, Poisson) for part in parts):
            raise TypeError("y is complex, so it cannot be Poisson counts. Use noise.Gaussian.")

    def _parts(self, mean: PyTree) -> list[PyTree]:
        joined = self.layout.join(self.layout.flatten(mean))
        return [jax.tree.map(take, joined) for take in (jnp.real, jnp.imag)]

    def _merge(self, real: Array, imaginary: Array) -> Float[Array, " m"]:
        plain = self.layout.plain
        return self.layout.from_parts(plain.unflatten(real), plain.unflatten(imaginary))

    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        roots = [self.noise.root(part) for part in self._parts(mean)]

        def colour(z: Array) -> Array:
            parts = map(self.layout.plain.flatten, self._parts(z))
            return self._merge(*(root(part) for root, part in zip(roots, parts, strict=True)))

        return colour

    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        return self._merge(*map(self.noise.draw, self._parts(mean), jax.random.split(key)))

    def check(self, mean: PyTree) -> Bool[Array, ""]:
        real, imaginary = map(self.noise.check, self._parts(mean))
        return real & imaginary

    def _deviation(self, mean: PyTree) -> Float[Array, " m"] | None:
        real, imaginary = map(self.noise._deviation, self._parts(mean))
        return None if real is None or imaginary is None else self._merge(real, imaginary)
