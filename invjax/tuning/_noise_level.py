"""The level of white noise on data that are smooth in most places."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks, safe

# Shorter axes hold colours, coils or the parts of complex numbers, which are not alike.
_SHORTEST_AXIS = 8
_FEWEST_DETAILS = 6
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817


def noise_level(y: Float[Array, "..."], weights: Float[Array, "..."]) -> Float[Array, ""]:
    """The deviation of a datum of weight 1, from the median size of the finest details.

    The details are second differences along every long axis in turn. The median ignores the few
    that lie on an edge (Donoho and Johnstone 1994). The answer is NaN if traced data give none.
    """
    axes = [axis for axis, size in enumerate(y.shape) if size >= _SHORTEST_AXIS]
    details = y
    # A detail that touches a missing datum has infinite variance.
    variances = jnp.where(weights > 0, safe.divide(1, weights), jnp.inf)
    for axis in axes:
        details = jnp.diff(details, 2, axis)
        before, here, after = (
            jax.lax.slice_in_dim(variances, start, start + details.shape[axis], axis=axis)
            for start in range(3)
        )
        variances = before + 4 * here + after
    usable = jnp.isfinite(variances)
    sizes = jnp.abs(details) / jnp.sqrt(jnp.where(usable, variances, 1))
    level = jnp.nanmedian(jnp.where(usable, sizes, jnp.nan)) / _MEDIAN_OF_ABSOLUTE_NORMAL
    found = bool(axes) & (usable.sum() >= _FEWEST_DETAILS) & (level > 0)
    if not axes or checks.is_false(found):
        raise ValueError(
            "The level of the noise cannot be estimated from y, which has too few neighbouring "
            "data or is mostly constant. Give noise, such as ij.noise.Gaussian(std=0.1)."
        )
    return jnp.where(found, level, jnp.nan)
