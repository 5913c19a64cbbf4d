"""The mean of noisy maps, smoothed only where the samples cannot tell it from a smooth one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._numerics import safe


def _local_mean(maps: Array, width: int, axes: range) -> Array:
    """Each entry averaged over a box of `width` along `axes`, cut short at the edges."""
    for axis in axes:
        length, reach = maps.shape[axis], width // 2
        padded = jnp.pad(maps, [(reach, reach) if a == axis else (0, 0) for a in range(maps.ndim)])
        total = sum(jax.lax.slice_in_dim(padded, k, k + length, axis=axis) for k in range(width))
        index = jax.lax.broadcasted_iota(maps.dtype, maps.shape, axis)
        maps = total / (jnp.minimum(index, reach) + jnp.minimum(length - 1 - index, reach) + 1)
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
    weight = jnp.ones_like(samples[:1]) if mask is None else mask[None].astype(samples.dtype)
    unit = safe.magnitude(samples)
    samples = weight * samples / unit

    def average(maps: Array, width: int | None) -> Array:
        if width is None:
            return safe.divide(jnp.sum(maps, axes, keepdims=True), jnp.sum(weight))
        return safe.divide(_local_mean(maps, width, axes), _local_mean(weight, width, axes))

    def noise(maps: Array) -> Array:
        return jnp.var(maps, axis=0, ddof=1, keepdims=True) / count

    estimate, bias = average(samples, widths[0]), jnp.zeros_like(weight)
    for finer in [*(average(samples, width) for width in widths[1:]), samples]:
        detail = weight * (finer - estimate)
        power = average(jnp.mean(detail, axis=0, keepdims=True) ** 2, window)
        expected = average(noise(detail), window)
        gain = jnp.maximum(1 - caution * safe.divide(expected, power), 0)
        estimate = estimate + gain * detail
        bias = (1 - gain) ** 2 * jnp.maximum(power - expected, 0)
    return unit * jnp.mean(estimate, axis=0), unit * safe.sqrt(noise(estimate) + bias)[0]
