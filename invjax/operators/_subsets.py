"""An operator split into interleaved subsets of its views."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from invjax._core import checks
from invjax.operators._base import Operator, Product, Scaled, Sparse, Sum
from invjax.operators._entrywise import by_rows
from invjax.operators._kernels.csr import Csr
from invjax.operators._projection import Binned, Projection
from invjax.operators._sharded import ViewSharded
from invjax.operators.structured._blocks import Kronecker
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


class _Joined(Subsets):
    """An operator of two parts, of which those that are not `Subsets` serve every subset."""

    join: Callable[[Any, Any], Operator] = eqx.field(static=True)
    parts: tuple[Subsets | Operator, Subsets | Operator]

    def __getitem__(self, subset: Any) -> Operator:
        return self.join(*(p[subset] if isinstance(p, Subsets) else p for p in self.parts))


def view_axis(A: Operator) -> int:
    """The axis of the data that counts the views: the first, unless A has a Kronecker product.

    There the views are those of the factor that is a scan. That is the one whose data have several
    axes, or else the one with more data. The other factor mixes frames or slices.
    """
    if isinstance(A, Scaled):
        return view_axis(A.operator)
    if isinstance(A, Product) and _is_diagonal(A.left):
        return view_axis(A.right)
    if isinstance(A, Product | Sum):
        return view_axis(A.left)
    if not isinstance(A, Kronecker):
        return 0
    first, second = ((len(part.out_shape) > 1, part.out_size) for part in (A.first, A.second))
    return view_axis(A.first) if first >= second else len(A.first.out_shape) + view_axis(A.second)


def split_views(A: Operator, views: Int[np.ndarray, "subsets each"], axis: int) -> Subsets:
    """The operators that give `(A @ x).take(views[s], axis)`, each at the cost of its own views.

    A must be a projector or have entries. It may be scaled, weighted by a diagonal, composed with
    any operator that acts before it, or be a factor of a Kronecker product.
    """
    if isinstance(A, Scaled):
        factor = Scaled(Identity(A.in_shape), A.factor)
        return _Joined(Product, (split_views(A.operator, views, axis), factor))
    if isinstance(A, Product) and _is_diagonal(A.left):
        weights = _stacked_diagonal(A.left, views, axis)
        return _Joined(Product, (_Stacked(weights), split_views(A.right, views, axis)))
    if isinstance(A, Product):
        return _Joined(Product, (split_views(A.left, views, axis), A.right))
    if isinstance(A, Sum):
        return _Joined(Sum, (split_views(A.left, views, axis), split_views(A.right, views, axis)))
    if isinstance(A, Kronecker) and axis < len(A.first.out_shape):
        return _Joined(Kronecker, (split_views(A.first, views, axis), A.second))
    if isinstance(A, Kronecker):
        axis -= len(A.first.out_shape)
        return _Joined(Kronecker, (A.first, split_views(A.second, views, axis)))
    if isinstance(A, Binned):
        return _Joined(Binned, (split_views(A.rays, views, axis), A.bins))
    if isinstance(A, Projection | ViewSharded):
        return _Stacked(_stacked_projector(A, views))
    return _Stacked(_stacked_rows(by_rows(A, "subsets=, with any A but a projector,"), views, axis))


def _is_diagonal(A: Operator) -> bool:
    if isinstance(A, Scaled):
        return _is_diagonal(A.operator)
    if isinstance(A, Product | Kronecker):
        return all(map(_is_diagonal, A._parts()[0]))
    return isinstance(A, Diagonal | Identity)


def _stacked_diagonal(A: Operator, views: np.ndarray, axis: int) -> Diagonal:
    values = A.apply(jnp.ones(A.in_shape, checks.working_dtype(A)))
    return Diagonal(jnp.moveaxis(jnp.take(values, views, axis), axis, 0), A.dtype is None)


def _stacked_projector(A: Projection | ViewSharded, views: np.ndarray) -> Operator:
    if isinstance(A, ViewSharded):
        return eqx.tree_at(lambda A: A.whole, A, _stacked_projector(A.whole, views))
    voxels = jnp.broadcast_to(jnp.asarray(A.voxel), (len(views), 2))
    return Projection(jnp.asarray(A.table)[views], voxels, A.sizes)


def _stacked_rows(A: Sparse, views: np.ndarray, axis: int) -> Sparse:
    """Copy each subset's rows into a matrix of its own. All are padded to one size."""
    matrix = A.matrix
    rows = np.moveaxis(np.arange(A.out_size).reshape(A.out_shape).take(views, axis), axis, 0)
    out_shape, rows = rows.shape[1:], rows.reshape(len(views), -1)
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
    return Sparse(stacked, A.in_shape, out_shape, A.follows_input)
