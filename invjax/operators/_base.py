"""The operator base class and its algebra: sums, products, scaling and transposes."""

import abc
import math
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.memory import check_fits
from invjax.operators import _entries
from invjax.operators._kernels import csr
from invjax.operators._kernels.csr import Csr, Entries
from invjax.operators._kernels.product import product


class NoEntriesError(TypeError):
    """An operator was asked for its entries, and can only be applied."""


class Operator(eqx.Module):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`, as a pytree.

    `A @ x` applies it and `A.T @ y` its adjoint. `A @ B`, `A + B`, `A - B` and `2.0 * A` make new
    operators. To apply it to many arrays use `jax.vmap`. As a matrix, its rows and columns are the
    two shapes flattened in C order.
    """

    if TYPE_CHECKING:  # A subclass makes each a field or a property.

        @property
        def in_shape(self) -> Shape: ...

        @property
        def out_shape(self) -> Shape: ...

    else:
        in_shape: eqx.AbstractVar[Shape]
        out_shape: eqx.AbstractVar[Shape]

    # NumPy then leaves `array @ A` and `number * A` to this class.
    __array_ufunc__ = None

    @abc.abstractmethod
    def _apply(self, x: Array) -> Array:
        """`A x` in the dtype of x, whose shape has been checked."""

    def _apply_transpose(self, y: Array) -> Array:
        """`A' y` in the dtype of y. By default it is derived from `_apply`."""
        return jax.vjp(self._apply, jnp.zeros(self.in_shape, y.dtype))[1](y)[0]

    def _entries(self) -> Entries:
        raise NoEntriesError(
            f"A {type(self).__name__} operator can be applied, but has no rows or entries. Pass "
            "the matrix itself, dense or sparse; for a small operator A.to_dense() forms it."
        )

    def _csr(self) -> Csr:
        return csr.from_entries(self._entries(), (self.out_size, self.in_size))

    @property
    def in_size(self) -> int:
        """The number of columns."""
        return math.prod(self.in_shape)

    @property
    def out_size(self) -> int:
        """The number of rows."""
        return math.prod(self.out_shape)

    @property
    def dtype(self) -> np.dtype | None:
        """The precision of its entries, or None if it takes the precision of its input."""
        return checks.common_precision(*self._parts()[0])

    def astype(self, dtype: DTypeLike) -> Self:
        """The same operator with its entries in `dtype`."""
        parts, structure = self._parts()
        return structure.unflatten(
            part.astype(dtype) if isinstance(part, Operator) else checks.cast_floats(part, dtype)
            for part in parts
        )

    def _absolute(self) -> "Operator":
        """An operator with entries of at least |a_ij|. One that has no entries returns itself."""

        def absolute(part: Any) -> Any:
            if isinstance(part, Operator):
                return part._absolute()
            return jnp.abs(part) if eqx.is_inexact_array(part) else part

        parts, structure = self._parts()
        return structure.unflatten(map(absolute, parts))

    def _parts(self) -> tuple[list, Any]:
        """The arrays and the operators that it is made of."""
        return jax.tree.flatten(self, lambda part: part is not self and isinstance(part, Operator))

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return Transposed(self)

    def to_dense(self) -> Float[Array, "rows columns"]:
        """The matrix as a two-dimensional array."""
        dtype = checks.working_dtype(self)
        what = f"The {self.out_size:,} x {self.in_size:,} matrix"
        size = 2 * self.out_size * self.in_size * dtype.itemsize
        check_fits(size, what, "Use a method that only applies the operator.")
        if self.out_size < self.in_size:
            return Transposed(self).to_dense().T
        basis = jnp.eye(self.in_size, dtype=dtype).reshape(-1, *self.in_shape)
        return jax.vmap(self._apply)(basis).reshape(self.in_size, self.out_size).T

    def to_sparse(self) -> "Sparse":
        """The same map, stored by rows. Raises `TypeError` if the operator has no entries."""
        with jax.ensure_compile_time_eval():
            stored = Sparse(self._csr(), self.in_shape, self.out_shape, self.dtype is None)
            return stored if self.dtype is None else stored.astype(self.dtype)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """The matrix as a SciPy array. Not under `jit`."""
        matrix = self.to_sparse().matrix
        used = int(matrix.indptr[-1])
        values, indices = np.array(matrix.values)[:used], np.array(matrix.indices, np.int32)[:used]
        shape = (self.out_size, self.in_size)
        return scipy.sparse.csr_array((values, indices, np.array(matrix.indptr)), shape=shape)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product(self, other)
        if checks.is_scipy_sparse(other):
            raise TypeError("To multiply by a sparse matrix, wrap it in as_operator first.")
        x = checks.as_real(other, "x", checks.working_dtype(self, other))
        hint = "the operator's in_shape; use jax.vmap for several"
        checks.check_shape(x, self.in_shape, "x", hint)
        return self._apply(x)

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return Sum(self, -other) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Operator":
        if isinstance(factor, Operator) or np.ndim(factor) > 0:
            raise TypeError(
                "An operator can be scaled by one number only. Use @ to apply or compose it, and "
                "operators.diagonal to scale its rows or columns."
            )
        return Scaled(self, checks.as_scalar(factor, "An operator's factor"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.in_shape} -> {self.out_shape})"


class Sparse(Operator):
    """A matrix stored by rows. One copy of it serves both directions."""

    matrix: Csr
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    follows_input: bool = eqx.field(static=True, default=False)

    @property
    def dtype(self) -> np.dtype | None:
        return None if self.follows_input else np.dtype(self.matrix.values.dtype)

    def _apply(self, x: Array) -> Array:
        return product(self.matrix, x.ravel()).reshape(self.out_shape)

    def _apply_transpose(self, y: Array) -> Array:
        return product(self.matrix, y.ravel(), transposed=True).reshape(self.in_shape)

    def _entries(self) -> Entries:
        return self.matrix.entries()

    def _csr(self) -> Csr:
        return self.matrix


class Transposed(Operator):
    """The adjoint of an operator."""

    operator: Operator

    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def T(self) -> Operator:
        return self.operator

    def _apply(self, x: Array) -> Array:
        return self.operator._apply_transpose(x)

    def _apply_transpose(self, y: Array) -> Array:
        return self.operator._apply(y)

    def _entries(self) -> Entries:
        rows, columns, values = self.operator._entries()
        return Entries(columns, rows, values)


class Scaled(Operator):
    """An operator times a number. The number does not change the precision."""

    operator: Operator
    factor: Float[Array, ""]

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def dtype(self) -> np.dtype | None:
        return self.operator.dtype

    def _apply(self, x: Array) -> Array:
        return self._times(self.operator._apply(x))

    def _apply_transpose(self, y: Array) -> Array:
        return self._times(self.operator._apply_transpose(y))

    def _entries(self) -> Entries:
        entries = self.operator._entries()
        return entries._replace(values=self._times(entries.values))

    def _csr(self) -> Csr:
        matrix = self.operator._csr()
        return matrix.with_values(self._times(matrix.values))

    def _times(self, array: Array) -> Array:
        return self.factor.astype(array.dtype) * array


class Sum(Operator):
    """`left + right`."""

    left: Operator
    right: Operator

    def __check_init__(self) -> None:
        if (self.left.in_shape, self.left.out_shape) != (self.right.in_shape, self.right.out_shape):
            raise ValueError(f"Cannot add {self.left} and {self.right}: their shapes differ.")

    @property
    def in_shape(self) -> Shape:
        return self.left.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    def _apply(self, x: Array) -> Array:
        return self.left._apply(x) + self.right._apply(x)

    def _apply_transpose(self, y: Array) -> Array:
        return self.left._apply_transpose(y) + self.right._apply_transpose(y)

    def _entries(self) -> Entries:
        return _entries.join([self.left._entries(), self.right._entries()])


class Product(Operator):
    """`left @ right`."""

    left: Operator
    right: Operator

    def __check_init__(self) -> None:
        if self.left.in_shape != self.right.out_shape:
            raise ValueError(
                f"Cannot compose {self.left} with {self.right}: the left takes shape "
                f"{self.left.in_shape}, and the right gives {self.right.out_shape}."
            )

    @property
    def in_shape(self) -> Shape:
        return self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    def _apply(self, x: Array) -> Array:
        return self.left._apply(self.right._apply(x))

    def _apply_transpose(self, y: Array) -> Array:
        return self.right._apply_transpose(self.left._apply_transpose(y))

    def _entries(self) -> Entries:
        return self._csr().entries()

    def _csr(self) -> Csr:
        return _entries.multiply(self.left._csr(), self.right._csr())
