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
from jaxtyping import Array, ArrayLike, Inexact

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.complex_parts import on_both_parts
from invjax._core.memory import check_fits
from invjax.operators import _entries
from invjax.operators._kernels import csr
from invjax.operators._kernels.csr import Csr, Entries
from invjax.operators._kernels.product import product


class NoEntriesError(TypeError):
    """An operator was asked for its entries, and can only be applied."""


class Operator(eqx.Module):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`, as a pytree.

    `A @ x` applies it and `A.H @ y` its adjoint, which for a real operator is `A.T @ y`. `A @ B`,
    `A + B`, `A - B` and `2.0 * A` make new operators. To apply it to many arrays use `jax.vmap`. As
    a matrix, its rows and columns are the two shapes flattened in C order. A real operator acts on
    both parts of a complex array.

    For an operator of your own, subclass it, give the two shapes, and define `apply`. The other
    hooks, `apply_transpose`, `entries` and `absolute`, are optional. It is an Equinox module, so
    the arrays that you declare as fields are leaves, which derivatives reach. If `apply` turns a
    real array into a complex one, the operator is complex, and its hooks are given complex arrays.

    Attributes:
        in_shape: the shape of x. A subclass makes it a property or a static field.
        out_shape: the shape of `A @ x`, likewise.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        class PairSums(ij.operators.Operator):
            in_shape, out_shape = (6,), (3,)

            def apply(self, x):
                return x[::2] + x[1::2]

        assert (PairSums().T @ jnp.arange(3.0)).tolist() == [0, 0, 1, 1, 2, 2]
        ```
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
    def apply(self, x: Array) -> Array:
        """The product `A x`, as a pure JAX function that is linear in x.

        `A @ x` converts and checks its argument, and then calls this hook.

        Args:
            x: a floating-point array of `in_shape`.

        Returns:
            An array of `out_shape`, in the dtype of x.
        """

    def apply_transpose(self, y: Array) -> Array:
        """The product `A.T @ y`. By default it is derived from `apply` by differentiation.

        It takes no complex conjugate. If you define it, check it with `adjoint_test`.

        Args:
            y: a floating-point array of `out_shape`.

        Returns:
            An array of `in_shape`, in the dtype of y.
        """
        image, pull_back = jax.vjp(self.apply, jnp.zeros(self.in_shape, y.dtype))
        if jnp.iscomplexobj(image) and not jnp.iscomplexobj(y):
            return self.apply_transpose(y.astype(image.dtype))
        return pull_back(y)[0]

    @property
    def _complex(self) -> bool:
        """Whether its matrix is complex. A class that knows overrides this, and saves a trace."""
        if checks.is_traced(self.in_shape):
            raise TypeError(
                f"The shape of a {type(self).__name__} is being traced. Declare a field that sets "
                "a shape with equinox.field(static=True)."
            )
        x = jax.ShapeDtypeStruct(self.in_shape, checks.working_dtype(*self._parts()[0]))
        return checks.is_complex(jax.eval_shape(lambda x: self.apply(x), x))

    def _forward(self, x: Array) -> Array:
        """`apply`, for an x that may be complex even though the operator is real."""
        separately = jnp.iscomplexobj(x) and not self._complex
        return on_both_parts(self.apply, x) if separately else self.apply(x)

    def _back(self, y: Array) -> Array:
        """`apply_transpose`, for a y that may be complex even though the operator is real."""
        separately = jnp.iscomplexobj(y) and not self._complex
        return on_both_parts(self.apply_transpose, y) if separately else self.apply_transpose(y)

    def entries(self) -> Entries:
        """The matrix's non-zero entries. ART and the other methods that work by rows need them.

        Returns:
            The rows, columns and values, as `Entries`.

        Raises:
            TypeError: if the operator can only be applied, which is the default.
        """
        raise NoEntriesError(
            f"A {type(self).__name__} operator can be applied, but has no rows or entries. Pass "
            "the matrix itself, dense or sparse. For a small operator A.to_dense() forms it, and "
            "then takes y.ravel()."
        )

    def absolute(self) -> "Operator":
        """The magnitudes of the entries, from which SIRT takes its weights.

        Define it as `return self` if no entry is negative, so that the entries are never formed.

        Returns:
            An operator whose entries are at least `|a_ij|`, or this one if it has no entries.
        """
        try:
            return self.to_sparse().absolute()
        except NoEntriesError:
            return self

    def _csr(self) -> Csr:
        """The entries by rows. An operator that can get them without sorting overrides this."""
        rows, columns, values = self.entries()
        entries = Entries(rows, columns, checks.as_numbers(values, "The values of entries()"))
        return csr.from_entries(entries, (self.out_size, self.in_size))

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
        """The type of its entries, or None if it takes the precision of its input."""
        # A matrix of integers is stored as floats, and is marked as having no precision of its own.
        follows_input = getattr(self, "follows_input", False)
        return None if follows_input else checks.common_precision(*self._parts()[0])

    def astype(self, dtype: DTypeLike) -> Self:
        """Change the precision of the entries.

        Args:
            dtype: a floating-point type. Complex entries stay complex, in that precision.

        Returns:
            The same map, with its arrays in `dtype`.
        """
        parts, structure = self._parts()
        return structure.unflatten(
            part.astype(dtype) if isinstance(part, Operator) else checks.cast_floats(part, dtype)
            for part in parts
        )

    def _parts(self) -> tuple[list, Any]:
        """The arrays and the operators that it is made of."""
        return jax.tree.flatten(self, lambda part: part is not self and isinstance(part, Operator))

    @property
    def T(self) -> "Operator":
        """The transpose. As in NumPy it takes no complex conjugate: `H` does."""
        return Transposed(self)

    @property
    def H(self) -> "Operator":
        """The adjoint, which is the conjugate transpose. For a real operator it is `T`."""
        return Conjugated(self.T) if self._complex else self.T

    def to_dense(self) -> Inexact[Array, "rows columns"]:
        """Form the matrix, by one product for each column or for each row.

        Returns:
            An array of shape `(out_size, in_size)`.

        Raises:
            MemoryError: if it would not fit in memory.
        """
        dtype = checks.number_dtype(self)
        what = f"The {self.out_size:,} x {self.in_size:,} matrix"
        size = 2 * self.out_size * self.in_size * dtype.itemsize
        check_fits(size, what, "Use a method that only applies the operator.")
        if self.out_size < self.in_size:
            return Transposed(self).to_dense().T
        basis = jnp.eye(self.in_size, dtype=dtype).reshape(-1, *self.in_shape)
        return jax.vmap(self.apply)(basis).reshape(self.in_size, self.out_size).T

    def to_sparse(self) -> "Sparse":
        """Store the entries by rows, once, for methods that use them many times.

        Returns:
            An operator with the same shapes and entries.

        Raises:
            TypeError: if the operator has no entries.
        """
        with jax.ensure_compile_time_eval():
            stored = Sparse(self._csr(), self.in_shape, self.out_shape, self.dtype is None)
            return stored if self.dtype is None else stored.astype(self.dtype)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """Copy the entries to the host. It cannot be used under `jit`.

        Returns:
            A SciPy `csr_array` of shape `(out_size, in_size)`.

        Raises:
            TypeError: if the operator has no entries.
        """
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
        x = checks.as_numbers(other, "x", checks.number_dtype(self, other))
        hint = "the operator's in_shape; use jax.vmap for several"
        checks.check_shape(x, self.in_shape, "x", hint)
        return self._forward(x)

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
        return Scaled(self, checks.as_numbers(factor, "An operator's factor"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.in_shape} -> {self.out_shape})"


class Square(Operator):
    """An operator that keeps the shape of its input."""

    @property
    def out_shape(self) -> Shape:
        return self.in_shape


class Wrapper(Operator):
    """An operator with the shapes of the one that it holds."""

    operator: Operator

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape


class Assembled(Operator):
    """An operator whose entries are sums of products of its arrays and of its parts' entries.

    Taking the magnitude of each array and part then bounds the entries, without forming them.
    """

    @property
    def _complex(self) -> bool:
        return checks.is_complex(self._parts()[0])

    @property
    def dtype(self) -> np.dtype | None:
        return self._number_type(super().dtype)

    def _number_type(self, precision: np.dtype | None) -> np.dtype | None:
        if precision is None or not self._complex:
            return precision
        return checks.complex_dtype(precision)

    def _separated(self) -> Operator:
        """`real + 1j * imaginary`, for an operator that is linear in its one complex array."""

        def part(take: Any) -> Operator:
            return jax.tree.map(lambda a: take(a) if jnp.iscomplexobj(a) else a, self)

        return Sum(part(jnp.real), Scaled(part(jnp.imag), jnp.asarray(1j)))

    def absolute(self) -> Operator:
        def absolute(part: Any) -> Any:
            if isinstance(part, Operator):
                return part.absolute()
            return jnp.abs(part) if eqx.is_inexact_array(part) else part

        parts, structure = self._parts()
        return structure.unflatten(map(absolute, parts))


class Sparse(Assembled):
    """A matrix stored by rows. One copy of it serves both directions."""

    matrix: Csr
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    follows_input: bool = eqx.field(static=True, default=False)

    def apply(self, x: Array) -> Array:
        if self._complex:  # The kernels are real.
            return self._separated().apply(x)
        return product(self.matrix, x.ravel()).reshape(self.out_shape)

    def apply_transpose(self, y: Array) -> Array:
        if self._complex:
            return self._separated().apply_transpose(y)
        return product(self.matrix, y.ravel(), transposed=True).reshape(self.in_shape)

    def entries(self) -> Entries:
        return self.matrix.entries()

    def _csr(self) -> Csr:
        return self.matrix


class Transposed(Assembled):
    """The transpose of an operator."""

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

    def apply(self, x: Array) -> Array:
        return self.operator.apply_transpose(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.operator.apply(y)

    def entries(self) -> Entries:
        rows, columns, values = self.operator.entries()
        return Entries(columns, rows, values)


class Conjugated(Wrapper, Assembled):
    """The operator whose entries are the complex conjugates of another's."""

    def apply(self, x: Array) -> Array:
        return jnp.conj(self.operator._forward(jnp.conj(x)))

    def apply_transpose(self, y: Array) -> Array:
        return jnp.conj(self.operator._back(jnp.conj(y)))

    def entries(self) -> Entries:
        entries = self.operator.entries()
        return entries._replace(values=jnp.conj(entries.values))


class Scaled(Wrapper, Assembled):
    """An operator times a number. The number does not change the precision."""

    factor: Inexact[Array, ""]

    @property
    def dtype(self) -> np.dtype | None:
        return self._number_type(self.operator.dtype)

    def apply(self, x: Array) -> Array:
        return self._times(self.operator._forward(x))

    def apply_transpose(self, y: Array) -> Array:
        return self._times(self.operator._back(y))

    def entries(self) -> Entries:
        entries = self.operator.entries()
        return entries._replace(values=self._times(entries.values))

    def _csr(self) -> Csr:
        matrix = self.operator._csr()
        return matrix.with_values(self._times(matrix.values))

    def _times(self, array: Array) -> Array:
        return checks.cast_floats(self.factor, array.dtype) * array


class Sum(Assembled):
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

    def apply(self, x: Array) -> Array:
        return self.left._forward(x) + self.right._forward(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.left._back(y) + self.right._back(y)

    def entries(self) -> Entries:
        return _entries.join([self.left.entries(), self.right.entries()])


class Product(Assembled):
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

    def apply(self, x: Array) -> Array:
        return self.left._forward(self.right._forward(x))

    def apply_transpose(self, y: Array) -> Array:
        return self.right._back(self.left._back(y))

    def entries(self) -> Entries:
        return self._csr().entries()

    def _csr(self) -> Csr:
        return _entries.multiply(self.left._csr(), self.right._csr())
