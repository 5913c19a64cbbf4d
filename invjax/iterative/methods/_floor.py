"""Keeping rays that only graze the image from multiplying their noise into it.

ART, Cimmino, CAV and DROP divide each residual by the squared length of its row. That makes them
blind to the scale of an equation, which is right if its noise has that scale too. In a scan it has
not: a ray that clips a corner has a tiny row and as much noise as any other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks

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
    logs = jnp.log(jnp.where(filled, squares, 1))
    # Apart from the typical length, all that follows is a yes or a no, and has no derivative.
    squares, sums, y = jax.lax.stop_gradient((squares, sums, y))
    lengths = jnp.sqrt(squares)
    # The sums are written as products, which compile much faster than reductions do.
    columns = jnp.stack([logs, filled.astype(y.dtype), sums - 2 * lengths]).reshape(3, -1)
    total_log, count, excess = columns @ jnp.ones(y.size, y.dtype)
    # The geometric mean, which a few very long rows do not move as they do the largest.
    least = _SHORT**2 * jnp.exp(total_log / jnp.maximum(count, 1))
    short = filled & (squares < least)

    # A row that adds up k equal pixels has a sum of sqrt(k) times its length. So the sums exceed
    # twice the lengths only if the rows add up several unknowns, with mostly positive weights.
    averaging = excess > 0
    fringe = jnp.vdot(short.astype(y.dtype), jnp.ones_like(y)) <= _FEW * count
    # Without noise, a datum over its row's sum is a weighted mean of x, at any scale of that row.
    # So a short row's mean far above all the others' is its noise, divided by a tiny number.
    means = jnp.where(filled, jnp.abs(y) / jnp.maximum(sums, lengths), 0)
    others = _IMPLAUSIBLE * means + jnp.finfo(y.dtype).tiny  # which wins if all the data are 0
    noisy = short.ravel()[jnp.argmax(jnp.where(short, means, others))]
    return jnp.where(averaging & fringe & noisy, least, 0)
