"""Batches in chunks, so that working memory is bounded whatever their length."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from invjax._core.precision import full_precision

BATCH_AXIS = "batch"


class _MeshContext(threading.local):
    """`value` is the mesh whose devices share the outermost batch, or None. A call sets it."""

    value: Mesh | None = None

    @contextlib.contextmanager
    def __call__(self, mesh: Mesh | None) -> Iterator[None]:
        outer, self.value = self.value, mesh
        # A function compiled for one mesh must not serve another, and XLA's metadata is part of
        # the key of every jit. `jax.make_user_context` would add a part to that key, and so discard
        # all that the user has compiled.
        label = None if mesh is None else str(mesh.device_ids.tolist())
        try:
            with set_xla_metadata(invjax_devices=label):
                yield
        finally:
            self.value = outer


batch_mesh = _MeshContext()


def _length(items: PyTree) -> int:
    return len(jax.tree.leaves(items)[0])


def _devices_for(items: PyTree) -> int:
    devices = 1 if batch_mesh.value is None else batch_mesh.value.size
    return devices if _length(items) >= devices else 1


def _split(items: PyTree, parts: int) -> tuple[PyTree, Bool[Array, "parts size"]]:
    """Equal parts, which compile once, and which of their entries are not padding."""
    length = _length(items)
    size = -(-length // parts)

    def split(leaf: Array) -> Array:
        # Repeating the last item never makes a NaN or a slow solve that was not there already.
        padding = [(0, parts * size - length)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(parts, size, *leaf.shape[1:])

    real = jnp.arange(parts * size).reshape(parts, size) < length
    return jax.tree.map(split, items), real


def _on_each_device(function: Callable[[Any], Any], shares: PyTree) -> PyTree:
    """`function` of each share on its own device, with the results stacked."""
    mesh = batch_mesh.value
    assert mesh is not None
    split = NamedSharding(mesh, PartitionSpec(BATCH_AXIS))
    # XLA divides the work, for `shard_map` cannot run what was traced outside it. It cannot see
    # into our kernels, so the mesh names the axis, and their batching rule divides them.
    with batch_mesh(None):
        results = jax.vmap(function, axis_name=mesh)(
            jax.lax.with_sharding_constraint(shares, split)
        )
    return jax.lax.with_sharding_constraint(results, split)


def _joined(results: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:length], results)


def over_devices(function: Callable[[Any], Any], items: PyTree) -> PyTree:
    """`function(items)` for a function of a whole batch, with a share of it on each device."""
    if (devices := _devices_for(items)) == 1:
        return function(items)
    return _joined(_on_each_device(function, _split(items, devices)[0]), _length(items))


def in_turn_on_cpu(function: Callable[[Any], Any], items: PyTree) -> PyTree:
    """`lax.map` on a CPU, and `vmap` on an accelerator, where each turn of a loop is slow."""
    in_turn = functools.partial(jax.lax.map, function)
    return jax.lax.platform_dependent(items, cpu=in_turn, default=jax.vmap(function))


def one_by_one(function: Callable, operands: Sequence[Array], axes: Sequence[int | None]) -> Any:
    """Batch by a loop, for items that do not share a matrix. The results' batch axis is 0."""
    pairs = list(zip(operands, axes, strict=True))

    def call(items: list[Array | None]) -> Any:
        merged = zip(operands, items, strict=True)
        return function(*(whole if item is None else item for whole, item in merged))

    return jax.lax.map(call, [None if at is None else jnp.moveaxis(x, at, 0) for x, at in pairs])


def chunked_map(function: Callable[[Any], Any], items: PyTree, chunk: int) -> PyTree:
    """`jax.vmap(function)(items)`, with at most `chunk` items in flight at once on a device."""

    def in_chunks(share: PyTree) -> PyTree:
        if (length := _length(share)) <= chunk:
            return jax.vmap(function)(share)
        chunks = _split(share, -(-length // chunk))[0]
        return _joined(jax.lax.map(jax.vmap(function), chunks), length)

    return over_devices(in_chunks, items)


def chunked_sum(function: Callable[[Any], Any], items: PyTree, chunk: int) -> PyTree:
    """The sum of `function` over the items, without ever holding all of its terms."""
    if (devices := _devices_for(items)) == 1:
        return _sum_where(function, items, jnp.ones(_length(items), bool), chunk)
    sums = _on_each_device(
        lambda share: _sum_where(function, share[0], share[1], chunk), _split(items, devices)
    )
    return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0, dtype=leaf.dtype), sums)


def _sum_where(function: Callable[[Any], Any], items: PyTree, wanted: Array, chunk: int) -> PyTree:
    def add(total: PyTree, part: tuple[PyTree, Array]) -> tuple[PyTree, None]:
        def accumulate(so_far: Array, terms: Array) -> Array:
            real = jnp.expand_dims(part[1], range(1, terms.ndim))
            return so_far + jnp.sum(terms, axis=0, where=real, dtype=so_far.dtype)

        return jax.tree.map(accumulate, total, jax.vmap(function)(part[0])), None

    shapes = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], items))
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    (parts, wanted), real = _split((items, wanted), -(-_length(items) // chunk))
    return jax.lax.scan(jax.checkpoint(add), zero, (parts, wanted & real))[0]


def in_chunks_under_vmap(function: Callable[..., Any], chunk: int) -> Callable[..., Any]:
    """`function`, made to take a caller's `jax.vmap` in chunks.

    A loop inside then runs only as long as its own chunk needs. The function must take every array
    as an argument, and cannot be differentiated.
    """

    def in_chunks(arguments_of: Callable[[Any], tuple], items: PyTree) -> PyTree:
        return chunked_map(lambda item: function(*arguments_of(item)), items, chunk)

    return with_own_vmap(function, in_chunks)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `with_own_vmap` need not trace again when it turns out to be in a batch."""
    compiled = eqx.filter_jit(function)

    def call(*arguments: Any) -> Any:
        # A batching rule runs under an empty mesh, which JAX's cache tells from no mesh.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return compiled(*arguments)

    return call


def with_own_vmap(function: Callable[..., Any], batched: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for which a caller's `jax.vmap` runs `batched(arguments_of, items)`.

    `items` holds the batched arrays, and `arguments_of(item)` gives all the arguments for one.
    """

    def call(*arguments: Any) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)

        @full_precision()
        def rule(_: int, in_batch: list[PyTree], arrays: PyTree) -> tuple[PyTree, PyTree]:
            items, shared = eqx.partition(arrays, in_batch[0])
            results = batched(lambda item: eqx.combine(item, shared, static), items)
            return results, jax.tree.map(lambda _: True, results)

        custom = jax.custom_batching.custom_vmap(lambda a: function(*eqx.combine(a, static)))
        custom.def_vmap(rule)
        return custom(arrays)

    return call
