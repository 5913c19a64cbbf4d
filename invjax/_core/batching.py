"""Batches in chunks, so that working memory is bounded whatever their length."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


def _split(items: PyTree, chunk: int) -> tuple[PyTree, Bool[Array, "chunks size"]]:
    """Equal chunks, which compile once, and which of their entries are not padding."""
    length = len(jax.tree.leaves(items)[0])
    chunks = -(-length // chunk)
    size = -(-length // chunks)

    def split(leaf: Array) -> Array:
        # Repeating the last item never makes a NaN or a slow solve that was not there already.
        padding = [(0, chunks * size - length)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(chunks, size, *leaf.shape[1:])

    real = jnp.arange(chunks * size).reshape(chunks, size) < length
    return jax.tree.map(split, items), real


def chunked_map(function: Callable[[Any], Any], items: PyTree, chunk: int) -> PyTree:
    """`jax.vmap(function)(items)`, with at most `chunk` items in flight at once."""
    length = len(jax.tree.leaves(items)[0])
    if length <= chunk:
        return jax.vmap(function)(items)
    results = jax.lax.map(jax.vmap(function), _split(items, chunk)[0])
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:length], results)


def chunked_sum(function: Callable[[Any], Any], items: PyTree, chunk: int) -> PyTree:
    """The sum of `function` over the items, without ever holding all of its terms."""

    def add(total: PyTree, part: tuple[PyTree, Array]) -> tuple[PyTree, None]:
        def accumulate(so_far: Array, terms: Array) -> Array:
            real = jnp.expand_dims(part[1], range(1, terms.ndim))
            return so_far + jnp.sum(terms, axis=0, where=real, dtype=so_far.dtype)

        return jax.tree.map(accumulate, total, jax.vmap(function)(part[0])), None

    shapes = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], items))
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.scan(jax.checkpoint(add), zero, _split(items, chunk))[0]


def in_chunks_under_vmap(function: Callable[..., Any], chunk: int) -> Callable[..., Any]:
    """`function`, made to take a caller's `jax.vmap` in chunks.

    A loop inside then runs only as long as its own chunk needs. The function must take every array
    as an argument, and cannot be differentiated.
    """

    def call(*arguments: Any) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)

        def plain(arrays: PyTree) -> Any:
            return function(*eqx.combine(arrays, static))

        def batched(_: int, in_batch: list[PyTree], arrays: PyTree) -> tuple[PyTree, PyTree]:
            items, shared = eqx.partition(arrays, in_batch[0])
            results = chunked_map(lambda item: plain(eqx.combine(item, shared)), items, chunk)
            return results, jax.tree.map(lambda _: True, results)

        chunked = jax.custom_batching.custom_vmap(plain)
        chunked.def_vmap(batched)
        return chunked(arrays)

    return call
