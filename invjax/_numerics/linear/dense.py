"""Factors of small dense matrices.

Tiny ones are unrolled into scalar arithmetic, which `vmap` turns into vector instructions where
LAPACK would be called once for each item.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from invjax._core import lapack
from invjax._numerics import safe

_UNROLLED = 6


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
    sizes = [jnp.abs(column) for column in jax.lax.stop_gradient(matrix).T]
    zeros = [np.zeros((), matrix.dtype)] * len(sizes)
    largest = jax.lax.reduce(sizes, zeros, lambda a, b: list(map(jnp.maximum, a, b)), (0,))
    units = jnp.stack(largest)
    units = jnp.where(units > 0, units, 1)
    scaled = [column / unit for column, unit in zip(matrix.T, units, strict=True)]
    return units * safe.sqrt(jnp.stack(dots([(column, column) for column in scaled])))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor L of `matrix` = L L'. It holds NaN unless that is positive definite."""
    n = len(matrix)
    if n > _UNROLLED:
        return lapack.cholesky(matrix)
    rows = [[jnp.zeros((), matrix.dtype)] * n for _ in range(n)]
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i][j] = (
                rest / rows[j][j] if j < i else jnp.sqrt(jnp.where(rest > 0, rest, jnp.nan))
            )
    return jnp.array(rows)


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
    columns = list(matrix.T)
    return _gram_schmidt(columns, dots([(columns[0], column) for column in columns]), floor)


def normal_terms(matrix: Float[Array, "m n"], v: Float[Array, " m"]) -> tuple[Array, Array, Array]:
    """v'v, matrix' v and `gram_factor(matrix)`, with one pass fewer than they take apart."""
    if (n := matrix.shape[1]) > _UNROLLED:
        return v @ v, v @ matrix, gram_factor(matrix)
    columns = list(matrix.T)
    square, *sums = dots([(v, v), *((u, column) for u in (v, columns[0]) for column in columns)])
    return square, jnp.stack(sums[:n]), _gram_schmidt(columns, sums[n:], None)


def _gram_schmidt(columns: list[Array], products: list[Array], floor: Array | None) -> Array:
    """`gram_factor`, given the products of the first column with each.

    It is modified Gram-Schmidt, whose R is as accurate as Householder's.
    """
    n = len(columns)
    rows = [[jnp.zeros((), columns[0].dtype)] * n for _ in range(n)]
    for j in range(n):
        if j:
            products = dots([(columns[j], column) for column in columns[j:]])
        products[0] += 0 if floor is None else floor[j] ** 2
        zero = products[0] == 0
        inverse = jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, products[0])))
        for i in range(j, n):
            rows[i][j] = products[i - j] * inverse
        for i in range(j + 1, n):
            columns[i] = columns[i] - rows[i][j] * inverse * columns[j]
    return jnp.array(rows)


def solve_lower(factor: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve L x = b for a vector or a matrix b."""
    if len(factor) > _UNROLLED:
        return lapack.solve_triangular(factor, b, lower=True)
    x: list[Array] = []
    for i in range(len(factor)):
        x.append((b[i] - sum(factor[i, k] * x[k] for k in range(i))) / factor[i, i])
    return jnp.stack(x)


def cho_solve(factor: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve L L' x = b for a vector or a matrix b."""
    return solve_upper(factor, solve_lower(factor, b))


def solve_upper(factor: Float[Array, "n n"], b: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve L' x = b for a vector or a matrix b."""
    n = len(factor)
    if n > _UNROLLED:
        return lapack.solve_triangular(factor, b, lower=True, trans=1)
    x = list(b)
    for i in reversed(range(n)):
        x[i] = (x[i] - sum(factor[k, i] * x[k] for k in range(i + 1, n))) / factor[i, i]
    return jnp.stack(x)


def restrict(matrix: Float[Array, "n n"], free: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix on the free unknowns, and the identity on the others."""
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def gram(matrix: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """matrix' matrix."""
    n = matrix.shape[1]
    if n > _UNROLLED:
        return matrix.T @ matrix
    columns = list(matrix.T)
    below = [(i, j) for i in range(n) for j in range(i + 1)]
    entries = dict(zip(below, dots([(columns[i], columns[j]) for i, j in below]), strict=True))
    return jnp.array([[entries[max(i, j), min(i, j)] for j in range(n)] for i in range(n)])


def product(left: Float[Array, "n k"], right: Float[Array, "k p"]) -> Float[Array, "n p"]:
    """left @ right."""
    if len(right) > _UNROLLED:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def transpose_times(matrix: Float[Array, "m n"], v: Float[Array, " m"]) -> tuple[Array, Array]:
    """matrix' v, and v'v."""
    if matrix.shape[1] > _UNROLLED:
        return v @ matrix, v @ v
    *products, square = dots([(column, v) for column in (*matrix.T, v)])
    return jnp.stack(products), square
