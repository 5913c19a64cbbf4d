"""The identity, and elementwise scaling."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators._base import Assembled, Operator, Product, Square
from invjax.operators._kernels.csr import Csr, Entries, row_of_each_entry


class Identity(Square, Assembled):
    """The identity on arrays of one shape."""

    in_shape: Shape = eqx.field(static=True)

    def apply(self, x: Array) -> Array:
        return x

    def apply_transpose(self, y: Array) -> Array:
        return y

    def entries(self) -> Entries:
        index = np.arange(self.in_size)
        return Entries(index, index, jnp.ones(self.in_size))


class Diagonal(Square, Assembled):
    """Multiplication by an array, element by element."""

    values: Inexact[Array, "..."]
    follows_input: bool = eqx.field(static=True, default=False)

    @property
    def in_shape(self) -> Shape:
        return self.values.shape

    def __matmul__(self, other: Any) -> Any:
        return RowScaled(self, other) if isinstance(other, Operator) else super().__matmul__(other)

    def apply(self, x: Array) -> Array:
        return checks.cast_floats(self.values, x.dtype) * x

    def apply_transpose(self, y: Array) -> Array:
        return self.apply(y)

    def entries(self) -> Entries:
        index = np.arange(self.in_size)
        return Entries(index, index, self.values.ravel())


class RowScaled(Product):
    """`diagonal @ A`. It has the pattern of A, so its rows are cheap to get even when traced."""

    left: Diagonal

    def _csr(self) -> Csr:
        matrix = self.right._csr()
        dtype = checks.number_dtype(self.left.values, matrix.values)
        rows = row_of_each_entry(matrix.indptr, matrix.values.size)
        scale = self.left.values.astype(dtype).ravel().at[rows].get(mode="fill", fill_value=0)
        return matrix.with_values(scale * matrix.values.astype(dtype))


def identity(shape: int | Shape) -> Operator:
    """The identity on arrays of `shape`.

    Args:
        shape: of the input and of the output.

    Returns:
        An `Operator` with entries.
    """
    return Identity(checks.as_shape(shape, "shape"))


def diagonal(values: ArrayLike) -> Operator:
    """`x -> values * x`, on arrays shaped like `values`.

    Args:
        values: a finite array, real or complex. The operator is differentiable in it.

    Returns:
        An `Operator` with entries.
    """
    array = checks.as_numbers(values, "values")
    checks.as_shape(array.shape, "the shape of values")
    checks.check_finite(array, "values")
    return Diagonal(array, checks.own_precision(values) is None)
