"""The mean of noisy maps, smoothed only where the samples cannot tell it from a smooth one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import safe


def _box_sum(maps: Array, width: int) -> Array:
    """Each entry of each map summed over a box of `width`, cut short at the edges."""
    for axis in range(1, maps.ndim):
        window = [width if a == axis else 1 for a in range(maps.ndim)]
        zero = np.zeros((), maps.dtype)
        maps = jax.lax.reduce_window(maps, zero, jax.lax.add, window, [1] * maps.ndim, "SAME")
    return maps


def denoised_mean(
    samples: Float[Array, "count ..."],
    widths: tuple[int | None, ...],
    *,
    caution: float,
    window: int = 7,
    mask: Array | None = None,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The mean over the first axis, and its root mean square error.

    It starts from the mean over boxes of `widths[0]` (None: the whole map), and adds the detail of
    each next width, and last of single entries, by the James-Stein factor
    max(0, 1 - caution * noise / detail**2), with both averaged over `window`. The noise is measured
    from the samples, so with many samples, or a rough map, this is the plain mean. Entries outside
    `mask` take no part.
    """
    count, axes = len(samples), range(1, samples.ndim)
    unit = safe.magnitude(samples)
    samples = samples / unit
    weight = None if mask is None else mask[None].astype(samples.dtype)

    def masked(maps: Array) -> Array:
        return maps if weight is None else weight * maps

    @functools.cache
    def share(width: int | None) -> Array:
        """One over the number of entries that take part in each box."""
        present = jnp.ones_like(samples[:1]) if weight is None else weight
        return 1 / jnp.maximum(total(present, width), 1)

    def total(maps: Array, width: int | None) -> Array:
        return jnp.sum(maps, axes, keepdims=True) if width is None else _box_sum(maps, width)

    def average(maps: Array, width: int | None) -> Array:
        return total(maps, width) * share(width)

    def moments(maps: Array) -> tuple[Array, Array]:
        """The mean of the maps, and its variance."""
        mean = jnp.mean(maps, axis=0, keepdims=True)
        return mean, jnp.sum((maps - mean) ** 2, axis=0, keepdims=True) / (count * (count - 1))

    samples = masked(samples)
    estimate = average(samples, widths[0])
    for finer in [*(average(samples, width) for width in widths[1:]), samples]:
        detail = masked(finer - estimate)
        mean, noise = moments(detail)
        power, expected = jnp.split(average(jnp.concatenate([mean**2, noise]), window), 2)
        gain = jnp.maximum(1 - caution * safe.divide(expected, power), 0)
        estimate = estimate + gain * detail
    bias = (1 - gain) ** 2 * jnp.maximum(power - expected, 0)
    mean, noise = moments(estimate)
    return unit * mean[0], unit * safe.sqrt(noise + bias)[0]
