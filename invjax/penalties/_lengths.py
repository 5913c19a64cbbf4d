"""The lengths of short vectors, and the proximal map of their sum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core import safe


def length(parts: PyTree) -> Array:
    """At each place, the Euclidean length over the arrays. Its derivative at 0 is 0."""
    first, *others = (jnp.real(part * jnp.conj(part)) for part in jax.tree.leaves(parts))
    return safe.sqrt(sum(others, first))


def shrunk(parts: PyTree, lengths: Array, step: Array, least: Array) -> PyTree:
    """The vectors shortened by `step`, or if they are shorter than `least`, in proportion."""
    kept = 1 - step / jnp.where(lengths > least, lengths, least)
    return jax.tree.map(lambda part: kept.astype(part.dtype) * part, parts)
