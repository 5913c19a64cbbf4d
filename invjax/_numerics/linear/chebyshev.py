"""Functions of a matrix with eigenvalues in [0, 1], by Chebyshev series.

The recurrence is stable and its coefficients do not depend on the matrix, so it can be
differentiated step by step, which Lanczos' cannot.
"""

import math
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dct, idct
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from invjax._numerics.linear.cg import LinearMap

# The recurrence is three nested, checkpointed scans, which skip what lies beyond the degree.
_LEVELS = (32, 32, 16)
MAX_DEGREE = math.prod(_LEVELS)


def nodes(dtype: DTypeLike) -> Float[Array, " nodes"]:
    """The Chebyshev points of [0, 1]."""
    return jnp.asarray(np.cos(np.pi * (np.arange(MAX_DEGREE) + 0.5) / MAX_DEGREE / 2) ** 2, dtype)


def weights(matrix: LinearMap, v: Array, degree: Int[Array, ""]) -> Float[Array, " nodes"]:
    """Weights w such that v' f(M) v is sum(w * f(nodes)), for polynomials f up to `degree`."""
    moments = _recur(matrix, v, jnp.zeros(MAX_DEGREE, v.dtype), degree)[1]
    return 2 * idct(moments)


def apply(
    matrix: LinearMap, function: Callable[[Array], Array], v: Array, degree: Int[Array, ""]
) -> Array:
    """f(M) v."""
    coefficients = dct(function(nodes(v.dtype))) / MAX_DEGREE
    return _recur(matrix, v, coefficients.at[0].divide(2), degree)[0]


def _recur(matrix: LinearMap, v: Array, coefficients: Array, degree: Array) -> tuple[Array, Array]:
    """The sum of the c_k T_k v, and each v'T_k v. Both are NaN if the degree is beyond reach."""
    reached = jnp.where(degree <= MAX_DEGREE, 1, jnp.nan).astype(v.dtype)
    degree = eqxi.unvmap_max(jnp.where(degree <= MAX_DEGREE, degree, 0))

    def step(carry: tuple, item: tuple[Array, Array]) -> tuple[tuple, Array]:
        (previous, term, total), (k, coefficient) = carry, item
        shifted = 2 * matrix(term) - term
        following = jnp.where(k == 0, shifted, 2 * shifted - previous)
        return (term, following, total + coefficient * term), jnp.vdot(v, term)

    def block(carry: tuple, items: tuple[Array, Array]) -> tuple[tuple, Array]:
        def run() -> tuple[tuple, Array]:
            return jax.lax.scan(step if items[0].ndim == 1 else jax.checkpoint(block), carry, items)

        def skip() -> tuple[tuple, Array]:
            return carry, jnp.zeros(items[0].shape, v.dtype)

        return jax.lax.cond(items[0].ravel()[0] <= degree, run, skip)

    items = jnp.arange(MAX_DEGREE, dtype=jnp.int32).reshape(_LEVELS), coefficients.reshape(_LEVELS)
    (_, _, total), moments = jax.lax.scan(jax.checkpoint(block), (v, v, jnp.zeros_like(v)), items)
    return reached * total, reached * moments.ravel()
