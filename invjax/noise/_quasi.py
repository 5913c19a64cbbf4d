"""The deviance that follows from a variance function alone (Wedderburn 1974)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# The rule is used in log t up to this ratio of the mean to y. Its nodes suffice for that range.
_WIDEST_RATIO = 1e6
_NODES = 12


def quasi_deviance(variance: Callable[[Array], Array], y: Array, mean: Array) -> Array:
    """Twice the integral of (y - t) / variance(t) from `mean` to y."""

    def integral(start: Array, end: Array, geometric: Array | bool, count: int) -> Array:
        """By Gauss and Legendre's rule, in log t where `geometric`, and else in t."""
        rate = jnp.log(jnp.where(geometric, end, 1) / jnp.where(geometric, start, 1))

        def integrand(share: Array) -> Array:
            t = jnp.where(geometric, start * jnp.exp(share * rate), start + share * (end - start))
            return jnp.where(geometric, t * rate, end - start) * (y - t) / variance(t)

        nodes, weights = (a.astype(y.dtype) for a in np.polynomial.legendre.leggauss(count))
        return jnp.tensordot(weights / 2, jax.vmap(integrand)((nodes + 1) / 2), 1)

    # The first part has no length. It gives the derivatives in the mean, free of the rule's error.
    fixed = jax.lax.stop_gradient(mean)
    # A variance that vanishes at 0 makes the integrand steep near a small mean.
    geometric = (fixed > 0) & (y > fixed / _WIDEST_RATIO)
    return 2 * (integral(mean, fixed, False, 2) + integral(fixed, y, geometric, _NODES))
