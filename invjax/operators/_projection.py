"""The projectors that store nothing. `tomography` makes them from a geometry."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from invjax._core.checks import Shape
from invjax._core.compiling import jit
from invjax.operators._base import Assembled, NoEntriesError, Operator, Product, Sparse
from invjax.operators._kernels.backend import backend
from invjax.operators._kernels.csr import Entries
from invjax.operators._kernels.projection.definition import Sizes, step_lengths
from invjax.operators._kernels.projection.primitive import back_project, project


class Projection(Operator):
    """Line integrals by Joseph's interpolation. Each row of `table` describes one view."""

    table: Float[ArrayLike, "views 7"]
    voxel: Float[ArrayLike, "2"]  # the thickness of a slice, and the side of a pixel
    sizes: Sizes = eqx.field(static=True)

    _complex = False

    @property
    def in_shape(self) -> Shape:
        return (self.sizes.slices,) * self.sizes.cone + (self.sizes.rows, self.sizes.columns)

    @property
    def out_shape(self) -> Shape:
        rows = (self.sizes.detector_rows,) * self.sizes.cone
        return (jnp.shape(self.table)[0], *rows, self.sizes.detectors)

    @property
    def dtype(self) -> None:
        return None

    def astype(self, dtype: DTypeLike) -> Self:
        return self  # It has no entries, and its geometry keeps every digit.

    def absolute(self) -> Self:
        return self

    def apply(self, x: Array) -> Array:
        return _forward(self, x, backend())

    def apply_transpose(self, y: Array) -> Array:
        return _back(self, y, backend())

    def entries(self) -> Entries:
        raise NoEntriesError(
            'A projector with model="linear" stores no rows or entries. Use CGLS, or SIRT or MLEM '
            'with subsets=, or in two dimensions model="line" or "strip".'
        )


class Binned(Assembled):
    """A projector in two dimensions, whose rays are then combined into bins, alike in each view."""

    rays: Projection
    bins: Sparse

    @property
    def in_shape(self) -> Shape:
        return self.rays.in_shape

    @property
    def out_shape(self) -> Shape:
        return (self.rays.out_shape[0], *self.bins.out_shape)

    def apply(self, x: Array) -> Array:
        return jax.vmap(self.bins.apply)(self.rays.apply(x))

    def apply_transpose(self, y: Array) -> Array:
        return self.rays.apply_transpose(jax.vmap(self.bins.apply_transpose)(y))

    def entries(self) -> Entries:
        return self.rays.entries()


class Emission(Product):
    """The share of each ray's emissions that is counted, times a projector. It gives raw counts."""


def _table_and_lengths(A: Projection, like: Array) -> tuple[Array, Array]:
    table = jnp.asarray(A.table, like.dtype)
    thickness, side = jnp.asarray(A.voxel, like.dtype)
    return table, side * step_lengths(table, A.sizes, thickness / side)


# The backend is an argument so that changing it compiles again.
@jit
def _forward(A: Projection, x: Array, _backend: str) -> Array:
    table, lengths = _table_and_lengths(A, x)
    return (lengths * project(table, x, A.sizes)).reshape(A.out_shape)


@jit
def _back(A: Projection, y: Array, _backend: str) -> Array:
    table, lengths = _table_and_lengths(A, y)
    return back_project(table, lengths * y.reshape(lengths.shape), A.sizes).reshape(A.in_shape)
