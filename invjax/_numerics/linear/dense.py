"""Factors of small dense matrices.

Tiny ones are unrolled into scalar arithmetic, which `vmap` turns into vector instructions where
LAPACK would be called once for each item.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from invjax._core import lapack, safe

_UNROLLED = 6


def _entries(matrix: Array) -> list[tuple[Array, ...]]:
    """The scalars by rows. Taking them all at once traces far faster than indexing each."""
    return [jnp.unstack(row) for row in jnp.unstack(matrix)]


def from_entries(rows: list[list[Array]]) -> Float[Array, "m n"]:
    """The matrix of these scalars."""
    return jnp.stack([jnp.stack(row) for row in rows])


def _less(value: Array, pairs: Iterable[tuple[Array, Array]]) -> Array:
    """`value`, less the sum of the products of the pairs."""
    products = [a * b for a, b in pairs]
    return value - functools.reduce(operator.add, products) if products else value


def dots(pairs: list[tuple[Array, Array]]) -> list[Array]:
    """The inner product of each pair of vectors, in one pass: XLA runs separate sums slowly."""
    if len(pairs) == 1:  # XLA hands a lone sum to a library whose every call wakes its threads.
        return dots(pairs * 2)[:1]
    terms = [a * b for a, b in pairs]
    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))


def column_norms(matrix: Float[Array, "m n"]) -> Float[Array, " n"]:
    """The length of each column, without overflow."""
    if matrix.shape[1] > _UNROLLED:
        return jax.vmap(safe.norm, in_axes=1)(matrix)
    sizes = list(jnp.unstack(jnp.abs(jax.lax.stop_gradient(matrix)), axis=1))
    zeros = [np.zeros((), matrix.dtype)] * len(sizes)
    largest = jax.lax.reduce(sizes, zeros, lambda a, b: list(map(jnp.maximum, a, b)), (0,))
    units = jnp.stack(largest)
    units = jnp.where(units > 0, units, 1)
    scaled = jnp.unstack(matrix / units[None, :], axis=1)
    return units * safe.sqrt(jnp.stack(dots([(column, column) for column in scaled])))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor L of `matrix` = L L'. It holds NaN unless that is positive definite."""
    return lapack.cholesky(matrix) if len(matrix) > _UNROLLED else _unrolled_cholesky(matrix)


# A step of a solver holds several of each factor and solve, and `jit` has them traced once.
@jax.jit
def _unrolled_cholesky(matrix: Array) -> Array:
    n, entries = len(matrix), _entries(matrix)
    rows = [[jnp.zeros((), matrix.dtype)] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            rest = _less(entries[i][j], ((rows[i][k], rows[j][k]) for k in range(j)))
            if j == i:
                rest = jnp.sqrt(jax.lax.select(rest > 0, rest, jnp.full_like(rest, jnp.nan)))
            rows[i][j] = rest / rows[j][j] if j < i else rest
    return from_entries(rows)


def gram_factor(
    matrix: Float[Array, "m n"], floor: Float[Array, " n"] | None = None
) -> Float[Array, "n n"]:
    """A lower L with L L' = matrix' matrix, by QR: the condition number is never squared.

    `floor` is a least size for each pivot. It must be negligible beside a column that is not zero.
    """
    m, n = matrix.shape
    if n > _UNROLLED:
        below = jnp.zeros((max(n - m, 0), n), matrix.dtype) if floor is None else jnp.diag(floor)
        return lapack.qr(jnp.concatenate([matrix, below]), mode="r").T
    return _unrolled_gram_factor(matrix, floor)


@jax.jit
def _unrolled_gram_factor(matrix: Array, floor: Array | None) -> Array:
    columns = list(jnp.unstack(matrix, axis=1))
    return _gram_schmidt(columns, dots([(columns[0], column) for column in columns]), floor)


def normal_terms(matrix: Float[Array, "m n"], v: Float[Array, " m"]) -> tuple[Array, Array, Array]:
    """v'v, matrix' v and `gram_factor(matrix)`, with one pass fewer than they take apart."""
    if (n := matrix.shape[1]) > _UNROLLED:
        return v @ v, v @ matrix, gram_factor(matrix)
    columns = list(jnp.unstack(matrix, axis=1))
    square, *sums = dots([(v, v), *((u, column) for u in (v, columns[0]) for column in columns)])
    return square, jnp.stack(sums[:n]), _gram_schmidt(columns, sums[n:], None)


def _gram_schmidt(columns: list[Array], products: list[Array], floor: Array | None) -> Array:
    """`gram_factor`, given the products of the first column with each.

    It is modified Gram-Schmidt, whose R is as accurate as Householder's.
    """
    n, floors = len(columns), None if floor is None else jnp.unstack(floor**2)
    rows = [[jnp.zeros((), columns[0].dtype)] * n for _ in range(n)]
    for j in range(n):
        if j:
            products = dots([(columns[j], column) for column in columns[j:]])
        if floors is not None:
            products[0] += floors[j]
        zero = products[0] == 0
        inverse = jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, products[0])))
        for i in range(j, n):
            rows[i][j] = products[i - j] * inverse
        for i in range(j + 1, n):
            columns[i] = columns[i] - rows[i][j] * inverse * columns[j]
    return from_entries(rows)


def solve_lower(factor: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve L x = b for a vector or a matrix b."""
    if len(factor) > _UNROLLED:
        return lapack.solve_triangular(factor, b, lower=True)
    return _forward_substitution(factor, b)


@jax.jit
def _forward_substitution(factor: Array, b: Array) -> Array:
    entries, x = _entries(factor), list(jnp.unstack(b))
    for i, row in enumerate(entries):
        x[i] = _less(x[i], ((row[k], x[k]) for k in range(i))) / row[i]
    return jnp.stack(x)


def cho_solve(factor: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve L L' x = b for a vector or a matrix b."""
    return solve_upper(factor, solve_lower(factor, b))


def solve_upper(factor: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve L' x = b for a vector or a matrix b."""
    if len(factor) > _UNROLLED:
        return lapack.solve_triangular(factor, b, lower=True, trans=1)
    return _back_substitution(factor, b)


@jax.jit
def _back_substitution(factor: Array, b: Array) -> Array:
    n, entries, x = len(factor), _entries(factor), list(jnp.unstack(b))
    for i in reversed(range(n)):
        x[i] = _less(x[i], ((entries[k][i], x[k]) for k in range(i + 1, n))) / entries[i][i]
    return jnp.stack(x)


def restrict(matrix: Float[Array, "n n"], free: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix on the free unknowns, and the identity on the others."""
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def gram(matrix: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """matrix' matrix."""
    n = matrix.shape[1]
    if n > _UNROLLED:
        return matrix.T @ matrix
    columns = jnp.unstack(matrix, axis=1)
    below = [(i, j) for i in range(n) for j in range(i + 1)]
    entries = dict(zip(below, dots([(columns[i], columns[j]) for i, j in below]), strict=True))
    return from_entries([[entries[max(i, j), min(i, j)] for j in range(n)] for i in range(n)])


def product(left: Float[Array, "n k"], right: Float[Array, "k p"]) -> Float[Array, "n p"]:
    """left @ right."""
    if len(right) > _UNROLLED:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def transpose_times(matrix: Float[Array, "m n"], v: Float[Array, " m"]) -> tuple[Array, Array]:
    """matrix' v, and v'v."""
    if matrix.shape[1] > _UNROLLED:
        return v @ matrix, v @ v
    *products, square = dots([(column, v) for column in (*jnp.unstack(matrix, axis=1), v)])
    return jnp.stack(products), square
