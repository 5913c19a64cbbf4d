"""Arrays that make a penalty differ from place to place."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax._core.checks import Shape


def as_weights(weights: ArrayLike | None) -> Float[Array, "..."] | None:
    if weights is None:
        return None
    array = checks.as_real(weights, "the penalty's weights")
    checks.check_positive(array, "the penalty's weights", or_zero=True)
    return array


def check_like_x(array: Array | None, shape: Shape, name: str, penalty: object) -> None:
    if array is not None:
        checks.check_shape(array, shape, f"{name} in {type(penalty).__name__}", "that of x")


def are_valid(weights: Array | None) -> Bool[Array, ""] | bool:
    return True if weights is None else jnp.all(jnp.isfinite(weights) & (weights >= 0))
