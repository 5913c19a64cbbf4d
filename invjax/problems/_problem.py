"""The container that every test problem returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import safe
from invjax._core.checks import as_key, as_scalar, check_positive


class Problem(eqx.Module):
    """A linear problem with a known answer.

    Attributes:
        A: The forward map: a matrix, or an operator where a matrix would be large.
        x: The true solution.
        y: The noise-free data, `A @ x`.
    """

    A: Any
    x: Float[Array, "..."]
    y: Float[Array, "..."]

    def noise_std(self, level: ArrayLike) -> Float[Array, ""]:
        """The deviation of the noise that `noisy` adds.

        Args:
            level: the norm of the noise over that of `y`, such as 0.01.

        Returns:
            `level` times the root mean square of `y`.
        """
        level = as_scalar(level, "level")
        check_positive(level, "level", or_zero=True)
        return level.astype(self.y.dtype) * safe.norm(self.y) / self.y.size**0.5

    def noisy(self, level: ArrayLike, *, key: PRNGKeyArray | None = None) -> Float[Array, "..."]:
        """`y` plus white Gaussian noise.

        Args:
            level: the norm of the noise over that of `y`, such as 0.01.
            key: draws the noise. The default is a fixed key.

        Returns:
            An array shaped like `y`.
        """
        noise = jax.random.normal(as_key(key), self.y.shape, self.y.dtype)
        return self.y + self.noise_std(level) * noise

    def error(self, x: ArrayLike) -> Float[Array, ""]:
        """The relative error of a solution.

        Args:
            x: an array of the true solution's size.

        Returns:
            Its distance from the true solution, over the norm of the true solution.
        """
        return safe.norm(jnp.reshape(x, self.x.shape) - self.x) / safe.norm(self.x)
