"""Bringing a problem to unit size, so that the user's units and origin cost no digits."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._numerics.linear.probes import irregular
from invjax.regularization._system import Scalar, Units

LinearMap = Callable[[Array], Array]

# A constant in x is a baseline if it explains more than this share of the data's sum of squares.
_BASELINE = 0.94


def measure(
    forward: LinearMap,
    y: Array,
    transforms: Sequence[LinearMap],
    ones: Array,
    *,
    centre: bool,
    factors: Float[Array, " n"] | None = None,
) -> Units:
    """The size of y, and by how much the model and each penalty stretch a typical vector.

    Args:
        forward: the weighted model, or its Jacobian.
        y: the weighted data, which are finite.
        transforms: the linear part of each penalty.
        ones: the unknowns that stand for x = 1.
        centre: whether to look for a baseline.
        factors: the units of single unknowns, if they have their own.
    """
    v = irregular(ones.size, y.dtype)
    probe = (v if factors is None else factors * v).reshape(ones.shape)
    ratios = jnp.stack([safe.norm(map(probe)) for map in (forward, *transforms)])
    ratios = jnp.where(ratios == 0, 1, ratios / jnp.linalg.norm(v))
    gain, gains = ratios[0], ratios[1:] if transforms else jnp.ones_like(ratios)
    size, origin = safe.magnitude(y), None
    norm = jnp.linalg.norm(y.ravel() / size)
    if centre:
        flat = [transform(ones).ravel() / gains[i] for i, transform in enumerate(transforms)]
        level, rest = _baseline(forward(ones) / gain, y / size, jnp.concatenate(flat))
        origin, shrinkage = level * (size / gain), safe.magnitude(rest)
        size, norm = size * shrinkage, norm / shrinkage
    return Units(y=size, A=gain, penalties=gains, unknowns=factors, origin=origin, data_norm=norm)


def _baseline(image: Array, y: Array, penalized: Array) -> tuple[Scalar, Array]:
    """A constant x that the penalties do not see and that explains most of y, and the rest of y.

    Such a baseline passes through the fit unchanged. Left in, its rounding would count as
    roughness, and an iteration would stop as soon as it had found the baseline. `image` and
    `penalized` are what the model and the penalties make of x = 1.
    """
    free = jnp.abs(penalized).max() <= 8 * jnp.finfo(y.dtype).eps
    own, shared, total = jnp.stack([image * image, image * y, y * y]).reshape(3, -1).sum(axis=1)
    level = jnp.where(free & (shared**2 > _BASELINE * own * total), shared / own, 0)
    return level, y - level * image


def power_of_two(size: Array) -> Array:
    """The power of two at or below a positive number. Dividing by it rounds nothing."""
    info = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
