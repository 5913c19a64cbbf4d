"""The options that both matrix-free engines take."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from invjax._numerics.linear.probes import draw
from invjax.regularization._system import Scalar, System


class Probing(eqx.Module):
    """How many probes estimate a trace, and how far an iteration goes."""

    key: PRNGKeyArray
    rtol: Scalar
    probes: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    @property
    def loose_rtol(self) -> Scalar:
        """For a solve that enters only a quadratic form, which has the square of its error."""
        return jnp.minimum(1000 * self.rtol, 1e-2)

    @staticmethod
    def each(function: Callable[[Any], Any], columns: Any, system: System) -> Any:
        """`function` on each column: together, unless the columns are too long to share a cache."""
        if max(system.y.size, system.unknowns) > 2**17:
            return jax.lax.map(function, columns)
        return jax.vmap(function)(columns)

    def trace_error(self, trace: Scalar, of_square: Scalar, system: System) -> Scalar:
        """The standard error of the estimate of tr F, from tr F and tr F^2.

        It is exact if F's diagonal is constant and too large otherwise, and unlike the scatter of
        the probes it can be trusted when they are few.
        """
        off_diagonal = jnp.maximum(of_square - trace**2 / system.observations, 0)
        return jnp.sqrt(2 * off_diagonal / self.probes)

    def draw(self, system: System) -> Float[Array, "probes ..."]:
        """Random signs on the data that were observed."""
        probes = draw(self.key, self.probes, system.y.shape, system.dtype)
        return probes if system.observed is None else jnp.where(system.observed[None], probes, 0)
