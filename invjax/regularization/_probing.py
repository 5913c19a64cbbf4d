"""The options that both matrix-free engines take."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from invjax._numerics.probes import draw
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

    def draw(self, system: System) -> Float[Array, "probes ..."]:
        """Random signs on the data that were observed."""
        probes = draw(self.key, self.probes, system.y.shape, system.dtype)
        return probes if system.observed is None else jnp.where(system.observed[None], probes, 0)
