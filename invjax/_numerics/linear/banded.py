"""The Cholesky factor of a block-banded matrix, as a `lax.scan` over panels of columns.

Panel k of a symmetric matrix with half bandwidth b holds columns k p to (k + 1) p, from their
diagonal block down: an array of (p + b, p), of which the lower part is read. With p = 1 every step
is scalar arithmetic, which suits long signals; a wide p makes it matrix products, for images.
Everything is differentiable, forward and in reverse.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import lapack
from invjax._core.batching import in_turn_on_cpu

Panels = Float[Array, "panels p+b p"]


def cholesky(panel: Callable[[Any], Array], items: Any) -> tuple[Panels, Float[Array, ""]]:
    """The factor of the matrix whose panels are `panel(item)`, and that matrix's log-determinant.

    Both hold NaN unless it is positive definite.
    """
    example = jax.eval_shape(panel, jax.tree.map(lambda leaf: leaf[0], items))
    height, p = example.shape
    eliminate = _eliminate_column if p == 1 else _eliminate_panel

    def step(carry: Array, item: tuple[Array, Any]) -> tuple[Array, tuple[Array, Array]]:
        carry, factor = eliminate(carry, panel(item[1]), item[0])
        return carry, (factor, factor[0] if p == 1 else jnp.diagonal(factor[:p]))

    size = (height - 1) // p * p  # the bandwidth, in whole panels
    start = jnp.zeros((size, size), example.dtype)
    firsts = jnp.arange(len(jax.tree.leaves(items)[0]), dtype=jnp.int32) * p
    _, (factor, pivots) = jax.lax.scan(
        jax.checkpoint(step, prevent_cse=False), start, (firsts, items)
    )
    return factor, 2 * jnp.sum(jnp.log(pivots))


def _eliminate_column(update: Array, column: Array, _: Array) -> tuple[Array, Array]:
    """`update` is what earlier columns subtract from the next b rows and columns."""
    column = column - jnp.pad(update[:, :1], [(0, 1), (0, 0)])
    factor = column / jnp.sqrt(column[:1])
    return jnp.pad(update[1:, 1:], [(0, 1)] * 2) + factor[1:] * factor[1:].T, factor


def _eliminate_panel(window: Array, columns: Array, first: Array) -> tuple[Array, Array]:
    """`window` holds the factor's last columns, in the rows from `first` on.

    Both of its indices wrap around, since shifting it would cost as much as the product.
    """
    size, (height, p) = len(window), columns.shape
    at = first % size
    update = jnp.roll(window @ jax.lax.dynamic_slice_in_dim(window, at, p).T, -at, axis=0)
    columns = columns - jnp.pad(update, [(0, height - size), (0, 0)])
    corner = lapack.cholesky(_symmetric(columns[:p]))
    below = _divide_rows(jnp.pad(columns[p:], [(0, size + p - height), (0, 0)]), corner)
    placed = jnp.roll(below, at + p, axis=0)
    window = jax.lax.dynamic_update_slice_in_dim(window, jnp.zeros_like(window[:p]), at, 0)
    window = jax.lax.dynamic_update_slice_in_dim(window, placed, at, 1)
    return window, jnp.concatenate([corner, below[: height - p]])


def add_rows(factor: Float[Array, "n 1+b 1"], rows: Float[Array, "n count 1+b"]) -> Panels:
    """The factor of L L' + M'M, from the factor L, by Givens rotations. It needs p = 1.

    `rows[k]` are the rows of M that start in column k, from that column on. M'M is never formed, so
    the rounding grows with the size of M and not with its square.
    """
    # A pivot that starts at eps, not at 0, keeps every rotation defined and differentiable.
    empty = jnp.zeros(rows.shape[2], rows.dtype).at[0].set(jnp.finfo(rows.dtype).eps)

    def rotate(row: Array, pivot_row: Array) -> tuple[Array, Array]:
        # Scaled to about 1, so that the second derivative of the root does not overflow.
        pair = jnp.stack([pivot_row[0], row[0]])
        pair *= jax.lax.stop_gradient(1 / (pivot_row[0] + jnp.abs(row[0])))
        cosine, sine = pair * jax.lax.rsqrt(pair[0] ** 2 + pair[1] ** 2)
        rest = jnp.pad((cosine * row - sine * pivot_row)[1:], (0, 1))
        return rest, cosine * pivot_row + sine * row

    def absorb(triangle: Array, row: Array) -> tuple[Array, None]:
        return jax.lax.scan(rotate, row, triangle)[1], None

    def step(triangle: Array, new: Array) -> tuple[Array, Array]:
        """`triangle` holds the next 1 + b rows of L', each from its diagonal on."""
        triangle = jax.lax.scan(absorb, triangle, new)[0]
        return jnp.concatenate([triangle[1:], empty[None]]), triangle[0]

    every_row = jnp.concatenate([factor[:, None, :, 0], rows], axis=1)
    start = jnp.tile(empty, (len(empty), 1))
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, every_row)[1][:, :, None]


def cho_solve(factor: Panels, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve L L' x = rhs."""
    _, height, p = factor.shape
    b = height - p

    def forward(pending: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        panel, part = item
        pending = jnp.pad(pending, (0, p))
        z = _divide(panel[:p], part - pending[:p], transposed=False)
        return pending[p:] + jnp.sum(panel[p:] * z[None, :], axis=1), z

    def backward(later: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        panel, z = item
        x = _divide(panel[:p], z - jnp.sum(panel[p:] * later[:, None], axis=0), transposed=True)
        return jnp.concatenate([x, later])[:b], x

    start = jnp.zeros(b, rhs.dtype)
    z = jax.lax.scan(forward, start, (factor, rhs.reshape(-1, p)))[1]
    return jax.lax.scan(backward, start, (factor, z), reverse=True)[1].ravel()


def _divide_rows(rows: Array, corner: Array) -> Array:
    """rows corner'^-1, in blocks too small to wake OpenBLAS's threads, which fight with XLA's."""
    count, p = rows.shape
    each = max(1023 // p, 1)
    blocks = jnp.pad(rows, [(0, -count % each), (0, 0)]).reshape(-1, each, p)
    solve = functools.partial(lapack.triangular_solve, corner, lower=True, transpose_a=True)
    return in_turn_on_cpu(solve, blocks).reshape(-1, p)[:count]


def _symmetric(lower: Array) -> Array:
    return jnp.tril(lower) + jnp.tril(lower, -1).T


def _divide(corner: Array, v: Array, *, transposed: bool) -> Array:
    if len(corner) == 1:
        return v / corner[0]
    return lapack.solve_triangular(corner, v, lower=True, trans=int(transposed))
