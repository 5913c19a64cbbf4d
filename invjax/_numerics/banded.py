"""The Cholesky factor of a block-banded matrix, as a `lax.scan` over panels of columns.

Panel k of a symmetric matrix with half bandwidth b holds columns k p to (k + 1) p, from their
diagonal block down: an array of (p + b, p), of which the lower part is read. With p = 1 every step
is scalar arithmetic, which suits long signals; a wide p makes it matrix products, for images.
Everything is differentiable, forward and in reverse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import lapack

Panels = Float[Array, "panels p+b p"]


def cholesky(panel: Callable[[Any], Array], items: Any) -> tuple[Panels, Float[Array, ""]]:
    """The factor of the matrix whose panels are `panel(item)`, and that matrix's log-determinant.

    Both hold NaN unless it is positive definite.
    """
    example = jax.eval_shape(panel, jax.tree.map(lambda leaf: leaf[0], items))
    height, p = example.shape
    b = height - p

    def eliminate(update: Array, item: Any) -> tuple[Array, tuple[Array, Array]]:
        # `update` is what earlier panels subtract from the next b rows and columns.
        columns = panel(item) - jnp.pad(update[:, :p], [(0, p), (0, max(p - b, 0))])
        if p == 1:
            factor = columns / jnp.sqrt(columns[:1])
            below = factor[1:]
            product = below * below.T
        else:
            corner = lapack.cholesky(_symmetric(columns[:p]))
            below = lapack.triangular_solve(corner, columns[p:], lower=True, transpose_a=True)
            factor = jnp.concatenate([corner, below])
            product = below @ jax.lax.optimization_barrier(below.T)  # Faster with a real transpose.
        update = jnp.pad(update[p:, p:], [(0, min(p, b))] * 2) + product
        return update, (factor, factor[0] if p == 1 else jnp.diagonal(corner))

    start = jnp.zeros((b, b), example.dtype)
    factor, pivots = jax.lax.scan(jax.checkpoint(eliminate, prevent_cse=False), start, items)[1]
    return factor, 2 * jnp.sum(jnp.log(pivots))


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


def _symmetric(lower: Array) -> Array:
    return jnp.tril(lower) + jnp.tril(lower, -1).T


def _divide(corner: Array, v: Array, *, transposed: bool) -> Array:
    if len(corner) == 1:
        return v / corner[0]
    return lapack.solve_triangular(corner, v, lower=True, trans=int(transposed))
