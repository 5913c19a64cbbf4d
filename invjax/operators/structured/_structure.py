"""What structured operators declare about themselves: null spaces, Fourier spectra and matrices."""

import math
from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from invjax._core.checks import Shape, known_value
from invjax.operators._base import Operator, Product, Scaled, Sum, Transposed
from invjax.operators.structured._blocks import Kronecker, Stack
from invjax.operators.structured._convolution import Convolution, transfer_function
from invjax.operators.structured._diagonal import Diagonal, Identity, RowScaled
from invjax.operators.structured._difference import Difference
from invjax.operators.structured._wavelet import Wavelet


class Polynomials(NamedTuple):
    """The arrays of `shape` that are polynomials with fewer than `terms[i]` terms along axis i.

    `factors` are traced numbers that were taken to be non-zero.
    """

    shape: Shape
    terms: Shape
    factors: tuple[Array, ...] = ()

    def anchors(self) -> np.ndarray:
        """As many cells as dimensions, spread so that their values determine the polynomial."""
        pairs = zip(self.shape, self.terms, strict=True)
        axes = [np.linspace(0, size - 1, count).round().astype(int) for size, count in pairs]
        return np.ravel_multi_index(np.ix_(*axes), self.shape).ravel()

    def basis(self) -> np.ndarray:
        """An orthonormal basis, as rows."""
        rows = np.ones((1, 1))
        for size, count in zip(self.shape, self.terms, strict=True):
            values = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), count)[:, :count]
            rows = np.kron(rows, np.linalg.qr(values)[0].T)
        return rows

    @property
    def dimension(self) -> int:
        return math.prod(self.terms)


@singledispatch
def null_space(operator: Operator) -> Polynomials | None:
    """The operator's null space, if its structure tells."""
    return None


@null_space.register
def _(operator: Identity | Wavelet) -> Polynomials | None:
    return Polynomials(operator.in_shape, (0,) * len(operator.in_shape))


@null_space.register
def _(operator: Difference) -> Polynomials | None:
    shape = operator.in_shape
    terms = (operator.order if axis == operator.axis else size for axis, size in enumerate(shape))
    return Polynomials(shape, tuple(terms))


@null_space.register
def _(operator: Diagonal) -> Polynomials | None:
    return _after_scaling(null_space(Identity(operator.in_shape)), operator.values)


@null_space.register
def _(operator: RowScaled) -> Polynomials | None:
    return _after_scaling(null_space(operator.right), operator.left.values)


@null_space.register
def _(operator: Scaled) -> Polynomials | None:
    return _after_scaling(null_space(operator.operator), operator.factor)


@null_space.register
def _(operator: Stack) -> Polynomials | None:
    spaces = [space for block in operator.blocks if (space := null_space(block)) is not None]
    if len(spaces) < len(operator.blocks) or len({space.shape for space in spaces}) > 1:
        return None
    terms = tuple(map(min, zip(*(space.terms for space in spaces), strict=True)))
    return Polynomials(spaces[0].shape, terms, sum((space.factors for space in spaces), ()))


@null_space.register
def _(operator: Kronecker) -> Polynomials | None:
    first, second = null_space(operator.first), null_space(operator.second)
    if first is None or second is None or first.dimension * second.dimension > 0:
        return None
    terms = (first.terms + second.shape) if first.dimension else (first.shape + second.terms)
    return Polynomials(operator.in_shape, terms, first.factors + second.factors)


def _after_scaling(space: Polynomials | None, factor: Array) -> Polynomials | None:
    known = known_value(factor)
    if space is None or known is not None:
        return space if np.all(known) else None
    return space._replace(factors=(*space.factors, factor))


@singledispatch
def fourier_symbol(operator: Operator, dtype: DTypeLike) -> Array | None:
    """The operator's eigenvalues in the layout of `rfftn`, if the FFT makes it diagonal."""
    return None


@fourier_symbol.register
def _(operator: Convolution, dtype: DTypeLike) -> Array | None:
    if operator.boundary != "periodic":
        return None
    return transfer_function(operator.kernel.astype(dtype), operator.in_shape)


@fourier_symbol.register
def _(operator: Identity, dtype: DTypeLike) -> Array | None:
    return transfer_function(jnp.ones((1,) * len(operator.in_shape), dtype), operator.in_shape)


@fourier_symbol.register
def _(operator: Scaled, dtype: DTypeLike) -> Array | None:
    symbol = fourier_symbol(operator.operator, dtype)
    return None if symbol is None else operator.factor.astype(symbol.dtype) * symbol


@fourier_symbol.register
def _(operator: Transposed, dtype: DTypeLike) -> Array | None:
    symbol = fourier_symbol(operator.operator, dtype)
    return None if symbol is None else jnp.conj(symbol)


@fourier_symbol.register
def _(operator: Product | Sum, dtype: DTypeLike) -> Array | None:
    left, right = fourier_symbol(operator.left, dtype), fourier_symbol(operator.right, dtype)
    if left is None or right is None:
        return None
    return left + right if isinstance(operator, Sum) else left * right


def fourier_power(operator: Operator, dtype: DTypeLike) -> Array | None:
    """The eigenvalues of J'J in the layout of `rfftn`, if the FFT makes it diagonal."""
    if isinstance(operator, Stack):
        blocks = [fourier_power(block, dtype) for block in operator.blocks]
        known = [block for block in blocks if block is not None]
        return sum(known[1:], known[0]) if len(known) == len(blocks) else None
    if isinstance(operator, Scaled) and isinstance(operator.operator, Stack | Scaled):
        return fourier_power(_scaled_inside(operator), dtype)
    symbol = fourier_symbol(operator, dtype)
    return None if symbol is None else symbol.real**2 + symbol.imag**2


def _scaled_inside(operator: Scaled) -> Operator:
    """The factor moved inwards, so that it is applied before anything is squared."""
    inner = operator.operator
    if isinstance(inner, Stack):
        return Stack(tuple(Scaled(block, operator.factor) for block in inner.blocks))
    assert isinstance(inner, Scaled)
    return Scaled(inner.operator, inner.factor.astype(operator.factor.dtype) * operator.factor)


def matrix_of(operator: Operator, dtype: DTypeLike) -> Float[Array, "rows columns"]:
    """`to_dense`, without multiplying a scaled matrix by the identity to find its entries."""
    if isinstance(operator, Scaled):
        return operator.factor.astype(dtype) * matrix_of(operator.operator, dtype)
    if isinstance(operator, Product) and operator.in_size <= operator.left.in_size:
        columns = matrix_of(operator.right, dtype).reshape(*operator.left.in_shape, -1)
        product = jax.vmap(operator.left.apply, in_axes=-1, out_axes=-1)(columns)
        return product.reshape(operator.out_size, -1)
    return operator.to_dense().astype(dtype)
