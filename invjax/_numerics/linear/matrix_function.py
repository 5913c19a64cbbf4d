"""Derivatives of a function of a symmetric matrix that stay right at tied eigenvalues."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def change(
    function: Callable[[Array, Array], Array],
    points: Float[Array, "2 n"],
    direction: tuple[float, float],
    scales: Float[Array, " n"],
    perturbation: Float[Array, "n n"],
    order: int,
) -> Float[Array, "n n"]:
    """f(L + E) - f(L), for a diagonal L, with derivatives that are right up to `order`.

    Daleckii and Krein's formula: the terms are f[i,j] E_ij and sum_k f[i,k,j] E_ik E_kj, in divided
    differences. Nothing is divided by a gap that is small against `scales`, the distances over
    which f varies. Give E the value 0 and a tangent, and autodiff finds the derivatives of f(L).

    The order, at most 3, counts derivatives in E and in whatever f closes over; at most two may be
    in E. At order 1, one derivative in E may come with any number of the others.

    An eigenvalue is a pair, L and a complement, that moves along `direction`. So 1 - L can be held
    to its own precision, and `function` takes both.
    """

    def derivative(f: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
        def along(a: Array, b: Array) -> Array:
            tangents = jnp.full_like(a, direction[0]), jnp.full_like(b, direction[1])
            return jax.jvp(f, (a, b), tangents)[1]

        return along

    rows, columns = points[:, :, None], points[:, None, :]
    gaps = rows[0] - columns[0]
    if direction[1]:
        gaps = jnp.where(rows[0] + columns[0] > 1, (rows[1] - columns[1]) / direction[1], gaps)
    # Across a narrower gap a second divided difference would lose more than a derivative errs.
    width = float(jnp.finfo(points.dtype).eps) ** (1 / 3)
    tied = jnp.abs(gaps) <= width * (scales[:, None] + scales[None, :])
    inverse = 1 / jnp.where(tied, 1, gaps)

    def at_larger(values: Array) -> Array:
        # A fractional power has no derivative at 0, so a tie takes it on the far side.
        return jnp.where(rows[0] > columns[0], values[:, None], values[None, :])

    values, slopes = function(*points), derivative(function)(*points)
    first = jnp.where(tied, at_larger(slopes), (values[:, None] - values[None, :]) * inverse)
    linear = first * perturbation
    if order == 1:
        return linear
    bends = derivative(derivative(function))(*points) / 2
    repeated = jnp.where(tied, at_larger(bends), (slopes[:, None] - first) * inverse)
    if order == 2:
        first, repeated = jax.lax.stop_gradient((first, repeated))
    product = (first * perturbation) @ perturbation
    apart, together = (product - product.T) * inverse, (repeated * perturbation) @ perturbation
    return linear + jnp.where(tied, together, apart)
