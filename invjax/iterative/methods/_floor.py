"""Keeping rays that only graze the image from multiplying their noise into it.

ART, Cimmino, CAV and DROP divide each residual by the squared length of its row. That makes them
blind to the scale of an equation, which is right if its noise has that scale too. In a scan it has
not: a ray that clips a corner has a tiny row and as much noise as any other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._numerics import safe

_SHORT = 1 / 3  # a row is short below this fraction of the typical length
_FEW = 0.25  # short rows are the fringe of a scan only if they are at most this share of all
_IMPLAUSIBLE = 2  # times the largest mean of x along any other row


def as_floor(floor: ArrayLike | None) -> Float[Array, ""] | None:
    """The user's `floor`, checked."""
    if floor is None:
        return None
    floor = checks.as_scalar(floor, "floor")
    checks.check_positive(floor, "floor", or_zero=True)
    return floor


def least_square_length(floor: Array | None, squares: Array, sums: Array, y: Array) -> Array:
    """The least squared length to divide by, from the rows' squared lengths and their sums."""
    if floor is not None:
        return floor**2 * jnp.max(squares)
    filled = squares > 0
    # The geometric mean, which a few very long rows do not move as they do the largest.
    logs = jnp.log(jnp.where(filled, squares, 1))
    count = jnp.sum(filled, dtype=y.dtype)
    least = _SHORT**2 * jnp.exp(safe.divide(jnp.sum(logs), count))
    short = filled & (squares < least)

    # The choice below is a yes or a no, so it has no derivative.
    squares, sums, y = jax.lax.stop_gradient((squares, sums, y))
    lengths = jnp.sqrt(squares)
    # A row that adds up k equal pixels has a sum of sqrt(k) times its length.
    averaging = jnp.sum(sums) > 2 * jnp.sum(lengths)
    fringe = jnp.sum(short, dtype=y.dtype) <= _FEW * count
    # Without noise, a datum over its row's sum is a weighted mean of x, at any scale of that row.
    # So a short row's mean far above all the others' is its noise, divided by a tiny number.
    means = safe.divide(jnp.abs(y), jnp.maximum(sums, lengths))
    largest = jnp.max(means, where=short, initial=0), jnp.max(means, where=~short, initial=0)
    return jnp.where(averaging & fringe & (largest[0] > _IMPLAUSIBLE * largest[1]), least, 0)
