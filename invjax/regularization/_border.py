"""A test of a deblurring fit for residuals that gather at the border.

A scene that goes on past the frame is blurred into it from outside. A convolution that pads its
input cannot explain that light, so the fit rings, and its residual is large within the kernel's
reach of the border.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from invjax._core import checks
from invjax.operators import Convolution
from invjax.regularization.objective import Objective

# The border's mean square must be so many times the interior's, and so many standard errors above
# it. On 64 x 64 crops, the ratio was at most 1.19 in 28 fits with the right boundary, and at least
# 1.26 in the 20 where the wrong one left the image worse than the data.
_LEAST_RATIO, _LEAST_SCORE = 1.2, 4.0


def border_mask(objective: Objective) -> np.ndarray | None:
    """The data within the reach of a padded convolution's edge, or None if there are none."""

    def is_convolution(node: Any) -> bool:
        return isinstance(node, Convolution)

    shape = objective.y.shape[objective.complex_y :]
    for part in jax.tree.leaves(objective.model, is_leaf=is_convolution):
        if is_convolution(part) and part.boundary != "open" and part.out_shape == shape:
            reaches = (taps // 2 for taps in part.kernel.shape[-len(shape) :])
            mask = np.ones(shape, bool)
            mask[tuple(slice(r, size - r) for r, size in zip(reaches, shape, strict=True))] = False
            return mask if mask.any() and not mask.all() else None
    return None


def gathers(residual: Array, border: np.ndarray) -> Bool[Array, ""]:
    """Whether a weighted residual, which is NaN at missing data, is too large on the border."""
    xp: Any = jnp if checks.is_traced(residual) else np
    size, axes = xp.abs(xp.asarray(residual)), tuple(range(-border.ndim, 0))
    seen = ~xp.isnan(size)
    size = xp.where(seen, size, 0)
    squares = (size / (size.max(axes, keepdims=True) + np.finfo(size.dtype).tiny)) ** 2
    parts = [xp.broadcast_to(part, size.shape) & seen for part in (border, ~border)]
    outer, inner = (xp.maximum(part.sum(axes), 1).astype(size.dtype) for part in parts)
    at_border, inside = (xp.where(part, squares, 0).sum(axes) for part in parts)
    # The log of a mean of k squares has the variance 2 / k.
    least = xp.maximum(_LEAST_RATIO, xp.exp(_LEAST_SCORE * xp.sqrt(2 / outer + 2 / inner)))
    return jax.device_put(at_border / outer > least * inside / inner)
