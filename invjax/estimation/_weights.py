"""Weights of the residuals, and the missing data that a weight of 0 marks."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from invjax._core.checks import check_positive
from invjax._core.layout import Layout, as_arrays, named_leaves
from invjax._core.traced import Traced


def flat_weights(
    weights: PyTree, residual: Layout, y: Layout, dtype: DTypeLike
) -> Float[Array, " r"]:
    """A weight for each residual, from weights that are shaped like the residual or like y.

    Residuals that come after those of the data, as a penalty does, keep a weight of 1. The two
    parts of a complex residual share their weight.
    """
    like = residual.structure.unflatten([0] * len(residual.shapes))
    weights = as_arrays(weights, "weights", dtype, like=like)
    for label, leaf in named_leaves(weights, "weights"):
        check_positive(leaf, label, or_zero=True)
    if Layout.of(weights) == y.plain != residual.plain and data_come_first(residual, y):
        flat = y.for_both_parts(y.flatten(weights))
        return jnp.pad(flat, (0, residual.size - y.size), constant_values=1)
    flat = residual.plain.broadcast(weights, dtype, "weights", "the residual")
    return residual.for_both_parts(flat)


def data_come_first(residual: Layout, y: Layout) -> bool:
    """Whether the first residuals can be taken to belong to the data, one for one."""
    count, kinds = len(y.shapes), residual.complex_leaves
    if residual.shapes[:count] == y.shapes and kinds[:count] == y.complex_leaves:
        return True
    is_vector = len(kinds) == 1 and len(residual.plain.shapes[0]) == 1
    return is_vector and residual.size >= y.size and set(y.complex_leaves) <= set(kinds)


def without_missing(
    function: Traced, y: Array, weights: Array, residual: Layout, y_layout: Layout
) -> tuple[Traced, Array, Array]:
    """The function and the data with stand-ins for what is missing, and their residuals.

    A NaN would reach every derivative, although its residual has no weight. So a datum of weight 0
    that is not finite is replaced. So is a NaN in the same row of an array in `args`, since the
    predictors of a padded batch are padded too.
    """
    if not data_come_first(residual, y_layout) or not y_layout.size:
        return function, y, jnp.zeros(weights.shape, bool)
    unused = weights[: y.size] == 0
    rows = [
        a.all(axis=range(1, a.ndim)) for a in jax.tree.leaves(y_layout.unflatten(unused)) if a.ndim
    ]

    def mended(array: Any) -> Any:
        for row in rows if jnp.issubdtype(array.dtype, jnp.inexact) else ():
            if array.shape[:1] == row.shape:
                array = _filled(
                    array, jnp.expand_dims(row, range(1, array.ndim)) & jnp.isnan(array)
                )
        return array

    missing = unused & ~jnp.isfinite(y)
    y = y_layout.flatten(jax.tree.map(_filled, *map(y_layout.unflatten, (y, missing))))
    function = dataclasses.replace(function, arrays=list(map(mended, function.arrays)))
    return function, y, jnp.pad(missing, (0, len(weights) - len(missing)))


def _filled(array: Array, missing: Array) -> Array:
    """The largest finite entry stands in, which keeps times in order and counts positive."""
    largest = jnp.max(
        jax.lax.stop_gradient(array.real), where=jnp.isfinite(array), initial=-jnp.inf
    )
    return jnp.where(
        missing, jnp.where(jnp.isfinite(largest), largest, 1).astype(array.dtype), array
    )
