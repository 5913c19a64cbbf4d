"""Any denoiser as the prior."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.traced import Traced, trace
from invjax.penalties._base import Penalty
from invjax.penalties._options import as_option, is_in_range

# The default level, as a share of how much x varies. A search for the level starts there.
_LEVEL_SHARE = 0.15


class Denoiser(Penalty):
    """A denoiser D in the place of a proximal map (Venkatakrishnan, Bouman and Wohlberg 2013).

    The fit is the fixed point `x = D(x - grad misfit(x) / (2 * strength), level)`. So for A = I and
    a strength of 1, it is `D(y, level)`. It has implicit derivatives in the data, the level and any
    arrays that the function holds or closes over.

    Args:
        function: a JAX function `(x, sigma) -> x`, such as an Equinox or Flax network. It removes
            noise of deviation `sigma` from an array like x, and may ignore `sigma`.
        level: that `sigma`, in the units of x. By default a rule chooses it with the strength, and
            `fit.penalty.level` shows it. Beside a given strength, the default is 0.15 times the
            standard deviation of a rough solution.

    Raises:
        TypeError: if `function` cannot be called.
        ValueError: unless `level` is above 0. `regularize` raises one if the function returns the
            wrong shape, or NaN.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        def shrink(x, sigma):
            return x / (1 + sigma**2)

        prior = ij.penalties.Denoiser(shrink, level=1.0)
        fit = ij.regularize(ij.operators.identity(2), [4.0, 2.0], penalty=prior, strength=1.0)
        assert jnp.allclose(fit.x, jnp.array([2.0, 1.0]), atol=1e-3)
        ```
    """

    function: Callable[[Array, Array], Array]
    level: Float[Array, ""] | None

    def __init__(
        self, function: Callable[[Array, Array], Array], *, level: ArrayLike | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable as function(x, sigma), not {function!r}.")
        self.function = function
        self.level = as_option(level, "level")

    def prox(self, z: Array, step: Array) -> Array:
        """The denoised z, whatever the step."""
        if self.level is None:
            raise ValueError("This Denoiser has no level yet. Give one, or use a fit's `penalty`.")
        return self.function(z, self.level)

    def value(self, z: Array) -> Float[Array, ""]:
        """The sum of the squares of what the denoiser removes. The fit does not minimise it."""
        removed = z - self.prox(z, jnp.ones(()))
        return jnp.vdot(removed, removed).real

    def is_minimised(self) -> bool:
        """False: the fit is a fixed point of `prox`."""
        return False

    def is_separable(self) -> bool:
        """False."""
        return False

    def specialized(self, like: jax.ShapeDtypeStruct) -> "Denoiser":
        """The denoiser, whose function has been traced so that its arrays can be reached."""
        sigma = jax.ShapeDtypeStruct((), jnp.finfo(like.dtype).dtype)

        def call(function: Any, x: Array, sigma: Array) -> Array:
            result = function(x, sigma)
            if getattr(result, "shape", None) != x.shape:
                raise ValueError(
                    f"The denoiser must return one array like x, of shape {x.shape}, but returns "
                    f"{jax.tree.map(jnp.shape, result)}."
                )
            return result.astype(x.dtype)

        function, level = self.function, checks.cast_floats(self.level, sigma.dtype)
        if not isinstance(function, Traced):
            function = trace(call, checks.cast_floats(function, sigma.dtype), like, sigma)
        return self._with(function, level)

    def completed(self, variation: Array) -> "Denoiser":
        """The denoiser with its default level."""
        return (
            self if self.level is not None else self._with(self.function, _LEVEL_SHARE * variation)
        )

    def is_tuned(self) -> bool:
        """Whether the level was left open."""
        return self.level is None

    def is_valid(self) -> ArrayLike:
        """Whether the level is above 0."""
        return is_in_range(self.level)

    def _with(self, function: Any, level: Array | None) -> "Denoiser":
        return eqx.tree_at(
            lambda d: (d.function, d.level), self, (function, level), is_leaf=lambda a: a is None
        )
