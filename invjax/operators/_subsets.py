"""An operator split into interleaved subsets of its views, which are the first axis of its data."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from invjax._core import checks
from invjax.operators._base import Operator, Product, Scaled, Sparse
from invjax.operators._entrywise import by_rows
from invjax.operators._kernels.csr import Csr
from invjax.operators._projection import Projection
from invjax.operators._sharded import ViewSharded
from invjax.operators.structured._diagonal import Diagonal, Identity


class Subsets(eqx.Module):
    """Operators of one shape, of which a compiled loop can take one at a time."""

    @abc.abstractmethod
    def __getitem__(self, subset: Any) -> Operator:
        """The operator that gives this subset's views."""


class _Stacked(Subsets):
    """Each array of `operators` has a leading axis over the subsets."""

    operators: Operator

    def __getitem__(self, subset: Any) -> Operator:
        return jax.tree.map(lambda leaf: leaf[subset], self.operators)


class _Composed(Subsets):
    left: Subsets
    right: Subsets | Operator

    def __getitem__(self, subset: Any) -> Operator:
        right = self.right[subset] if isinstance(self.right, Subsets) else self.right
        return Product(self.left[subset], right)


def split_views(A: Operator, views: Int[np.ndarray, "subsets each"]) -> Subsets:
    """The operators that give `(A @ x)[views[s]]`, each at the cost of its own views alone.

    A must be a projector or have entries. It may be scaled, weighted by a diagonal, or composed
    with any operator that acts before it.
    """
    if isinstance(A, Scaled):
        return _Composed(split_views(A.operator, views), Scaled(Identity(A.in_shape), A.factor))
    if isinstance(A, Product) and isinstance(A.left, Diagonal):
        weights = Diagonal(A.left.values[views], A.left.follows_input)
        return _Composed(_Stacked(weights), split_views(A.right, views))
    if isinstance(A, Product):
        return _Composed(split_views(A.left, views), A.right)
    if isinstance(A, Projection | ViewSharded):
        return _Stacked(_stacked_projector(A, views))
    return _Stacked(_stacked_rows(by_rows(A, "subsets=, with any A but a projector,"), views))


def _stacked_projector(A: Projection | ViewSharded, views: np.ndarray) -> Operator:
    if isinstance(A, ViewSharded):
        return eqx.tree_at(lambda A: A.whole, A, _stacked_projector(A.whole, views))
    voxels = jnp.broadcast_to(jnp.asarray(A.voxel), (len(views), 2))
    return Projection(jnp.asarray(A.table)[views], voxels, A.sizes)


def _stacked_rows(A: Sparse, views: np.ndarray) -> Sparse:
    """Copy each subset's rows into a matrix of its own. All are padded to one size."""
    matrix = A.matrix
    rows = np.arange(A.out_size).reshape(A.out_shape[0], -1)[views].reshape(len(views), -1)
    known = checks.known_value(matrix.indptr)
    xp: Any = jnp if known is None else np
    pointers = matrix.indptr if known is None else known
    indptr = xp.pad(xp.cumsum(xp.diff(pointers)[rows], axis=1, dtype=np.int32), ((0, 0), (1, 0)))
    room = max(1, rows.shape[1] * matrix.width if known is None else int(indptr.max()))

    def copy(subset: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, indptr = subset
        place = jnp.arange(room, dtype=jnp.int32)
        source = place + jnp.repeat(
            starts - indptr[:-1], jnp.diff(indptr), total_repeat_length=room
        )
        source = jnp.where(place < indptr[-1], source, matrix.values.size)
        return jax.tree.map(
            lambda array: array.at[source].get(mode="fill", fill_value=0),
            (matrix.values, matrix.indices),
        )

    values, indices = jax.lax.map(copy, (pointers[rows], indptr))
    stacked = Csr(values, indices, jnp.asarray(indptr), matrix.columns, matrix.width)
    return Sparse(stacked, A.in_shape, (views.shape[1], *A.out_shape[1:]), A.follows_input)
