"""The classical covariance of a least-squares fit, with a test of rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._numerics.linear import dense


class Covariance(NamedTuple):
    """(J'J)^-1 on the free unknowns, and 0 on the others. Multiply it by the noise variance."""

    matrix: Float[Array, "n n"]
    # G with G'G = matrix. A derived quantity with gradient d has deviation |G d|, with no
    # cancellation.
    root: Float[Array, "n n"]
    # Whether each unknown's column stands clear of the span of the others.
    determined: Bool[Array, " n"]
    # The sine of the angle between them, which is infinite for an unknown that is not free.
    independence: Float[Array, " n"]
    # The length of each column, free or not.
    lengths: Float[Array, " n"]


def least_squares_covariance(
    jacobian: Float[Array, "m n"],
    free: Bool[Array, " n"] | None = None,
    *,
    rcond: ArrayLike | None = None,
) -> Covariance:
    """(J'J)^-1 by QR of the Jacobian with unit columns, so that units do not matter.

    An unknown is not `determined` when the sine of the angle between its column and the span of the
    other free ones is below `rcond` (by default 1000 eps). Its variance is then huge but finite,
    and the variances of the determined unknowns remain right.
    """
    n, dtype = jacobian.shape[1], jacobian.dtype
    eps = float(jnp.finfo(dtype).eps)
    rcond = 1000 * eps if rcond is None else rcond
    free = jnp.ones(n, bool) if free is None else free
    norms = dense.column_norms(jax.lax.stop_gradient(jacobian))
    jacobian = jnp.where(free[None, :], jacobian, 0)
    lengths = jnp.where(free & (norms > 0), norms, 1)
    # A floor well above rounding and well below rcond keeps a null direction to its own unknowns.
    floor = jnp.where(free, jnp.asarray(30 * eps, dtype), 1)
    factor = dense.gram_factor(jacobian / lengths[None, :], floor)
    root = dense.solve_lower(factor, jnp.diag(free.astype(dtype)))
    independence = jax.lax.rsqrt(jnp.sum(jax.lax.stop_gradient(root) ** 2, axis=0))
    root = root / lengths[None, :]
    return Covariance(
        dense.gram(root),
        root,
        independence > rcond,
        independence,
        jnp.nan_to_num(norms, nan=0, posinf=0),
    )
