"""Arithmetic whose values and derivatives stay finite at zero and at extreme scales."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def divide(top: ArrayLike, bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """`top / bottom`, and 0 where `bottom` is 0."""
    zero = bottom == 0
    # The derivative of a quotient squares its divisor, which overflows long before the divisor.
    unit = jax.lax.stop_gradient(jnp.where(zero, 1, bottom))
    return jnp.where(zero, 0, (top / unit) / jnp.where(zero, 1, bottom / unit))


def sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with derivative 0 at 0."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def magnitude(x: Float[Array, "..."]) -> Float[Array, ""]:
    """A constant to divide `x` by before squaring it: its largest entry, or 1 if that is 0."""
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(x)), initial=0)
    return jnp.where(largest > 0, largest, 1)


def norm(x: Float[Array, "..."]) -> Float[Array, ""]:
    """The Euclidean norm of all entries, without overflow, and with derivative 0 at 0."""
    unit = magnitude(x)
    return unit * sqrt(jnp.sum(jnp.square(x / unit)))


def power(base: Float[Array, "..."], exponent: ArrayLike) -> Float[Array, "..."]:
    """`base ** exponent` for both at least 0, with 0^0 = 1 and finite derivatives at base 0."""
    zero = base <= 0
    value = jnp.exp(exponent * jnp.log(jnp.where(zero, 1, base)))
    return jnp.where(zero, jnp.where(exponent == 1, base, jnp.where(exponent == 0, 1, 0)), value)
