"""Operators made of blocks: the Kronecker product and the stack."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.checks import Shape, number_dtype
from invjax.operators import _entries
from invjax.operators._base import Assembled, Operator
from invjax.operators._kernels.csr import Entries
from invjax.operators.adapters._convert import as_operator


class Kronecker(Assembled):
    """`first` on the leading axes and `second` on the others."""

    first: Operator
    second: Operator

    @property
    def in_shape(self) -> Shape:
        return self.first.in_shape + self.second.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.first.out_shape + self.second.out_shape

    def apply(self, x: Array) -> Array:
        return _on_both_sides(self.first, self.second, x)

    def apply_transpose(self, y: Array) -> Array:
        return _on_both_sides(self.first.T, self.second.T, y)

    def entries(self) -> Entries:
        a, b = self.first.entries(), self.second.entries()
        _, (a_rows, a_columns, b_rows, b_columns) = _entries.index_arrays(*a[:2], *b[:2])
        dtype = number_dtype(a.values, b.values)
        return Entries(
            (a_rows[:, None] * self.second.out_size + b_rows[None, :]).ravel(),
            (a_columns[:, None] * self.second.in_size + b_columns[None, :]).ravel(),
            jnp.outer(a.values.astype(dtype), b.values.astype(dtype)).ravel(),
        )


def _on_both_sides(first: Operator, second: Operator, x: Array) -> Array:
    inner = jax.vmap(second._forward)(x.reshape(-1, *second.in_shape))
    outer: Callable = jax.vmap(first._forward, in_axes=-1, out_axes=-1)
    return outer(inner.reshape(*first.in_shape, -1)).reshape(first.out_shape + second.out_shape)


class Stack(Assembled):
    """Operators on one input, one below another."""

    blocks: tuple[Operator, ...]

    @property
    def in_shape(self) -> Shape:
        return self.blocks[0].in_shape

    @property
    def out_shape(self) -> Shape:
        return (self._starts()[-1],)

    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(block.out_size for block in self.blocks)]

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([block._forward(x).ravel() for block in self.blocks])

    def apply_transpose(self, y: Array) -> Array:
        pairs = zip(self.blocks, jnp.split(y, self._starts()[1:-1]), strict=True)
        first, *rest = (block._back(part.reshape(block.out_shape)) for block, part in pairs)
        return sum(rest, first)

    def entries(self) -> Entries:
        pairs = zip((block.entries() for block in self.blocks), self._starts(), strict=False)
        return _entries.join([part._replace(rows=part.rows + start) for part, start in pairs])


def kron(first: Any, second: Any) -> Operator:
    """The Kronecker product. For two matrices it maps a 2-D array X to `first @ X @ second.T`.

    In general `first` acts on the leading axes and `second` on the others. Flattened, it is
    `numpy.kron(first, second)`.

    Args:
        first, second: matrices or operators.

    Returns:
        An `Operator` whose shapes are those of the two, joined. It has entries if both have.
    """
    return Kronecker(as_operator(first, name="first"), as_operator(second, name="second"))


def stack(operators: Sequence[Any]) -> Operator:
    """Operators with one `in_shape`, one below another. Their outputs are flattened and joined.

    Args:
        operators: a list of matrices or operators.

    Returns:
        An `Operator` to a vector. It has entries if all of them have.

    Raises:
        ValueError: if their `in_shape`s differ.
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError("operators must be a list of at least one operator or matrix.")
    blocks = tuple(as_operator(item, name=f"operators[{i}]") for i, item in enumerate(operators))
    if len(shapes := {block.in_shape for block in blocks}) > 1:
        raise ValueError(f"operators must share one in_shape, but have {sorted(shapes)}.")
    return Stack(blocks)
