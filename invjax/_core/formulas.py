"""Huber's function and the Poisson deviance, which several packages need."""

import jax.numpy as jnp
from jaxtyping import Array


def huber(t: Array, delta: Array | float = 1.0) -> Array:
    """`t**2 / 2` up to |t| = delta, and straight beyond (Huber 1964)."""
    return jnp.where(jnp.abs(t) <= delta, t**2 / 2, delta * (jnp.abs(t) - delta / 2))


def poisson_loss(mean: Array, counts: Array) -> Array:
    """`mean - counts * log(mean)`: the negative log-likelihood of each count, less a constant."""
    return mean - counts * log_mean(mean, counts)


def log_mean(mean: Array, counts: Array) -> Array:
    """The log of the mean, or 0 where it would only make 0 times infinity."""
    # Skipping every zero count would drop the derivative in that count, which error bars need.
    return jnp.log(jnp.where((counts == 0) & (mean <= 0), 1, mean))


def poisson_deviance(mean: Array, counts: Array) -> Array:
    """Twice `poisson_loss`, less its least value."""
    # Near the minimum that difference would cancel the digits of large counts.
    near = jnp.abs(mean - counts) < counts / 2
    excess = jnp.where(near, mean - counts, 0) / jnp.where(near, counts, 1)
    apart = poisson_loss(mean, counts) - poisson_loss(counts, counts)
    return 2 * jnp.where(near, counts * (excess - jnp.log1p(excess)), apart)
