"""The edge between complex problems and the solvers, which are all real.

A complex array becomes a real one with a leading axis for its two parts. The operator B + iC then
becomes the block matrix [[B, -C], [C, B]], whose transpose is the real form of the adjoint. Norms
are kept, so least-squares solutions are too, and a complex datum counts as two observations.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.complex_parts import join, split
from invjax.operators import _entries
from invjax.operators._base import Assembled, Operator, Sparse
from invjax.operators._kernels.csr import Entries
from invjax.operators._whiten import check_data_shape, covered_shape
from invjax.operators.structured._structure import Polynomials, null_space


class RealForm(Operator):
    """An operator on split arrays. With `real_input` it is the first block column alone."""

    operator: Operator
    real_input: bool = eqx.field(static=True)

    _complex = False

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape if self.real_input else (2, *self.operator.in_shape)

    @property
    def out_shape(self) -> Shape:
        return (2, *self.operator.out_shape)

    def apply(self, x: Array) -> Array:
        A = self.operator
        if not A._complex:
            return split(A.apply(x)) if self.real_input else jax.vmap(A.apply)(x)
        return split(
            A.apply(x.astype(checks.complex_dtype(x.dtype)) if self.real_input else join(x))
        )

    def apply_transpose(self, y: Array) -> Array:
        A = self.operator
        if not A._complex:
            return A.apply_transpose(y[0]) if self.real_input else jax.vmap(A.apply_transpose)(y)
        x = A.H.apply(join(y))
        return jnp.real(x) if self.real_input else split(x)

    def entries(self) -> Entries:
        A = self.operator
        rows, columns, values = A.entries()
        _, (rows, columns) = _entries.index_arrays(rows, columns)
        real, imaginary = split(values)
        blocks = [(0, 0, real), (1, 1, real)]
        if A._complex:
            blocks += [(1, 0, imaginary), (0, 1, -imaginary)]
        return _entries.join(
            [
                Entries(rows + i * A.out_size, columns + j * A.in_size, block)
                for i, j, block in blocks
                if j == 0 or not self.real_input
            ]
        )

    def absolute(self) -> Operator:
        if self.operator._complex:  # Without entries it cannot be taken to be non-negative.
            return self.to_sparse().absolute()
        return RealForm(self.operator.absolute(), self.real_input)

    def to_dense(self) -> Float[Array, "rows columns"]:
        return _real_matrix(self.operator.to_dense(), self.real_input)


@null_space.register
def _(operator: RealForm) -> Polynomials | None:
    space = null_space(operator.operator)
    if space is None or operator.real_input:
        return space
    return Polynomials((2, *space.shape), (2, *space.terms), space.factors)


def _real_matrix(matrix: Array, real_input: bool) -> Array:
    real, imaginary = split(matrix)
    with jax.ensure_compile_time_eval():
        if real_input:
            return jnp.concatenate([real, imaginary])
        return jnp.block([[real, -imaginary], [imaginary, real]])


def real_form(A: Operator, real_input: bool) -> Operator:
    """The real operator that maps `split(x)`, or a real x itself, to `split(A @ x)`."""
    return RealForm(_with_real_kernels(A), real_input)


def _with_real_kernels(part: Any) -> Any:
    """Separate the parts of complex sparse matrices now, so that no product has to copy them."""
    if not (isinstance(part, Assembled) and part._complex):
        return part
    if isinstance(part, Sparse):
        with jax.ensure_compile_time_eval():
            return part._separated()
    parts, structure = part._parts()
    return structure.unflatten(map(_with_real_kernels, parts))


class RealProblem(NamedTuple):
    """The arguments of `whiten`, all real, and whether the solution must be passed to `join`."""

    A: Operator
    y: Any
    weights: Any
    covariance: Any
    complex_x: bool


def as_real_problem(A: Operator, y: Any, weights: Any, covariance: Any, real: bool) -> RealProblem:
    """The real form of a least-squares problem. A problem that is real is returned as it is.

    `real` asks for a real x. A weight applies to both parts of its datum. What can be refused is
    refused here, where an error can name the user's own shapes and indices.
    """
    checks.check_choice(real, (False, True), "real")
    if not checks.is_complex(A, y, covariance):
        return RealProblem(A, y, weights, covariance, False)
    dtype = checks.working_dtype(A, y)
    y = checks.as_numbers(y, "y", dtype)
    check_data_shape(A, y)
    if weights is None:
        checks.check_finite(y, "y")
    else:
        weights = _for_both_parts(checks.as_real(weights, "weights", dtype), y)
    if covariance is not None:
        covariance = checks.as_numbers(covariance, "covariance", dtype)
        covered = covered_shape(covariance, y.shape)
        checks.check_finite(covariance, "covariance")
        with jax.ensure_compile_time_eval():
            matrix = covariance.reshape(math.prod(covered), -1)
            covariance = _real_matrix(matrix, real_input=False).reshape((2, *covered) * 2)
    return RealProblem(real_form(A, real), split(y), weights, covariance, not real)


def _for_both_parts(weights: Array, y: Array) -> Array:
    if weights.ndim > 0:
        checks.check_shape(weights, y.shape, "weights", "that of y")
    checks.check_positive(weights, "weights", or_zero=True)
    known, data = checks.known_value(weights), checks.known_value(y)
    if known is not None and data is not None:
        checks.check_finite(np.where(known > 0, data, 0), "y")
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(weights, (2, *y.shape))
