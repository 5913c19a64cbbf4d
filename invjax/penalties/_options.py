"""An option above 0 that may be left open as None, for `Penalty.completed` to fill in."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks


def as_option(value: ArrayLike | None, name: str) -> Float[Array, ""] | None:
    if value is None:
        return None
    option = checks.as_scalar(value, name)
    checks.check_positive(option, name)
    return option


def is_in_range(option: Array | None) -> Bool[Array, ""] | bool:
    """What `as_option` could not check of a traced value."""
    return True if option is None else (option > 0) & jnp.isfinite(option)
