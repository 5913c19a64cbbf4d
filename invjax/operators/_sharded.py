"""A sparse matrix whose rows are spread over devices, and a projector whose views are."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from invjax._core.checks import Shape, is_traced
from invjax.operators._base import Assembled, NoEntriesError, Operator, Sparse
from invjax.operators._kernels.csr import Csr, Entries, from_arrays
from invjax.operators._kernels.product import product
from invjax.operators._projection import Projection

ROW_AXIS = "rows"
_SPLIT, _WHOLE = PartitionSpec(ROW_AXIS), PartitionSpec()


class RowSharded(Assembled):
    """Each leaf of `blocks` has a leading axis over the devices. Blocks are padded to one size."""

    blocks: Csr
    mesh: Mesh = eqx.field(static=True)
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    follows_input: bool = eqx.field(static=True)

    def apply(self, x: Array) -> Array:
        y = self._on_blocks(product, x.ravel(), _WHOLE, _SPLIT)
        return y[: self.out_size].reshape(self.out_shape)

    def apply_transpose(self, y: Array) -> Array:
        def summed(block: Csr, part: Array) -> Array:
            return jax.lax.psum(product(block, part, transposed=True), ROW_AXIS)

        padding = self.mesh.size * (self.blocks.indptr.shape[1] - 1) - self.out_size
        x = self._on_blocks(summed, jnp.pad(y.ravel(), (0, padding)), _SPLIT, _WHOLE)
        return x.reshape(self.in_shape)

    def _on_blocks(
        self, function: Callable, vector: Array, takes: PartitionSpec, gives: PartitionSpec
    ) -> Array:
        def local(blocks: Csr, vector: Array) -> Array:
            return function(jax.tree.map(lambda leaf: leaf[0], blocks), vector)

        specs: dict[str, Any] = {"in_specs": (_SPLIT, takes), "out_specs": gives}
        return jax.shard_map(local, mesh=self.mesh, check_vma=False, **specs)(self.blocks, vector)

    def entries(self) -> Entries:
        raise NoEntriesError(
            "A matrix that is spread over devices is never gathered. Use a method that only "
            "applies it: SIRT, Landweber, MLEM, CGLS, regularize or an Estimator."
        )

    def _pattern(self) -> Operator:
        """The whole matrix with 1 for each entry. Only the indices are gathered."""
        indices, indptr = map(_on_this_host, (self.blocks.indices, self.blocks.indptr))
        columns = np.concatenate([i[: p[-1]] for i, p in zip(indices, indptr, strict=True)])
        pointers = np.append(0, np.cumsum(np.diff(indptr)))[: self.out_size + 1]
        ones = np.ones(pointers[-1], self.blocks.values.dtype)
        matrix = from_arrays(ones, columns[: pointers[-1]], pointers, self.in_size)
        return Sparse(matrix, self.in_shape, self.out_shape, self.follows_input)


def with_gathered_patterns(operator: Operator) -> Operator:
    """A stand-in with the operator's sparsity pattern, which every process can see whole."""

    def is_spread(part: Any) -> bool:
        return isinstance(part, RowSharded) and not is_traced(part.blocks.indices)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(
            lambda a: a._pattern() if is_spread(a) else a, operator, is_leaf=is_spread
        )


def _on_this_host(array: Array) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(array if array.is_fully_addressable else process_allgather(array, tiled=True))


class ViewSharded(Operator):
    """A projector of which each device takes an equal run of the views."""

    whole: Projection
    mesh: Mesh = eqx.field(static=True)

    _complex = False

    @property
    def in_shape(self) -> Shape:
        return self.whole.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.whole.out_shape

    def apply(self, x: Array) -> Array:
        return self._on_shares(Projection.apply, x, _WHOLE, _SPLIT)[: self.out_shape[0]]

    def apply_transpose(self, y: Array) -> Array:
        def summed(share: Projection, part: Array) -> Array:
            return jax.lax.psum(share.apply_transpose(part), ROW_AXIS)

        return self._on_shares(summed, self._padded(y, "constant"), _SPLIT, _WHOLE)

    def entries(self) -> Entries:
        return self.whole.entries()

    def _padded(self, by_views: Any, mode: str) -> Array:
        """With views added at the end, until the devices can share them evenly."""
        extra = -self.out_shape[0] % self.mesh.size
        return jnp.pad(by_views, [(0, extra)] + [(0, 0)] * (by_views.ndim - 1), mode)

    def _on_shares(
        self, function: Callable, array: Array, takes: PartitionSpec, gives: PartitionSpec
    ) -> Array:
        def local(table: Array, voxel: Array, array: Array) -> Array:
            return function(Projection(table, voxel, self.whole.sizes), array)

        specs: dict[str, Any] = {"in_specs": (_SPLIT, _WHOLE, takes), "out_specs": gives}
        mapped = jax.shard_map(local, mesh=self.mesh, check_vma=False, **specs)
        table = self._padded(self.whole.table, "edge")
        return mapped(table, jnp.asarray(self.whole.voxel), array)


def from_blocks(mesh: Mesh, block_of: Callable[[slice], Sparse], out_shape: Shape) -> RowSharded:
    """Build each of this process' blocks in turn, and put it on its device."""
    rows = int(np.prod(out_shape))
    each = -(-rows // mesh.size)
    mine = {}
    for i, device in enumerate(mesh.devices.flat):
        if device.process_index == jax.process_index():
            # A device past the last row holds that row again, and its padding hides it.
            first = min(i * each, rows - 1)
            mine[device] = jax.device_put(block_of(slice(first, min(first + each, rows))), device)
    if len({block.in_shape for block in mine.values()}) > 1:
        raise ValueError("The blocks of A must all have the same in_shape.")
    example = next(iter(mine.values()))
    sizes = np.max([(b.matrix.values.size, b.matrix.width) for b in mine.values()], axis=0)
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        sizes = process_allgather(sizes).max(axis=0)
    entries, width = map(int, sizes)

    def joined(name: str, size: int, mode: str) -> Array:
        parts = (getattr(block.matrix, name) for block in mine.values())
        padded = [jnp.pad(part, (0, size - part.size), mode)[None] for part in parts]
        sharding = NamedSharding(mesh, _SPLIT)
        return jax.make_array_from_single_device_arrays((mesh.size, size), sharding, padded)

    blocks = Csr(
        joined("values", entries, "constant"),
        joined("indices", entries, "constant"),
        joined("indptr", each + 1, "edge"),
        example.in_size,
        width,
    )
    return RowSharded(blocks, mesh, example.in_shape, out_shape, example.follows_input)
