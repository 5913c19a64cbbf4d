"""Random probes, and the mean of what they measure."""

import math
from collections.abc import Callable
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import safe

Distribution = Literal["rademacher", "gaussian", "normalized"]
DISTRIBUTIONS = get_args(Distribution)


def apart(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for probes that noise simulated from the same key, or from its splits, never shares."""
    return jax.random.fold_in(key, 2**31 - 1)


def draw(
    key: PRNGKeyArray,
    count: int,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    distribution: Distribution = "rademacher",
) -> Float[Array, "count ..."]:
    """Random arrays w with E[w w'] = I, so that w'Bw is unbiased for the trace of any B.

    Normalized probes are Gaussian ones scaled to w'w = n. The draws are made in float32, so one
    key gives the same probes in either precision.
    """
    size = math.prod(shape)
    if distribution == "rademacher":
        probes = jax.random.bernoulli(key, jnp.float32(0.5), (count, size))
        return jnp.where(probes, 1, -1).astype(dtype).reshape(count, *shape)
    probes = jax.random.normal(key, (count, size), jnp.float32).astype(dtype)
    if distribution == "normalized":
        probes /= jnp.sqrt(jnp.mean(probes**2, axis=1, keepdims=True))
    return probes.reshape(count, *shape)


def irregular(size: int, dtype: DTypeLike, seed: ArrayLike = 0) -> Float[Array, " size"]:
    """A fixed vector with no pattern, within 1/2 of 0. A hash compiles faster than a generator."""
    state = jnp.arange(1, size + 1, dtype=jnp.uint32) + jnp.asarray(seed, jnp.uint32) * size
    for _ in range(2):
        state *= jnp.uint32(2654435761)
        state ^= state >> 15
    return state.astype(dtype) / 2.0**32 - 0.5


def column_lengths(product: Callable[[Array], Array], like: Array) -> Array:
    """The root of the sum of the squares of twelve products, without overflow.

    `product(seed)` multiplies a matrix's transpose by the `irregular` vector of that seed. Its
    entries have variance 1 / 12, so this estimates the length of each column, to about 20 %.
    """
    return jax.lax.fori_loop(
        0, 12, lambda i, total: jnp.hypot(total, product(i)), jnp.zeros_like(like)
    )


def mean_with_error(
    samples: Float[Array, "count ..."],
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The mean over the first axis, and its standard error, which is NaN for one sample."""
    count, mean = samples.shape[0], jnp.mean(samples, axis=0)
    if count == 1:
        return mean, jnp.full_like(mean, jnp.nan)
    unit = safe.magnitude(samples)
    return mean, unit * safe.sqrt(jnp.var(samples / unit, axis=0, ddof=1) / count)
