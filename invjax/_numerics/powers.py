"""Real powers of numbers that may be zero."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def power(base: Float[Array, "..."], exponent: ArrayLike) -> Float[Array, "..."]:
    """`base ** exponent` for both at least 0, with 0^0 = 1 and finite derivatives at base 0."""
    zero = base <= 0
    value = jnp.exp(exponent * jnp.log(jnp.where(zero, 1, base)))
    return jnp.where(zero, jnp.where(exponent == 1, base, jnp.where(exponent == 0, 1, 0)), value)
