"""By how much an operator's two products fail to be each other's adjoint."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from invjax._core import checks
from invjax.operators._base import Operator

# For checks of what users write. It is loose enough for a function that works in float32 inside.
TOLERANCE = 1e-3


def mismatch(A: Operator, key: PRNGKeyArray | None = None) -> float:
    """The gap between `<A x, y>` and `<x, A.H y>` for four random pairs, relative to their size."""
    dtype = checks.number_dtype(A)
    x_key, y_key = jax.random.split(checks.as_key(key))
    x = jax.random.normal(x_key, (4, *A.in_shape), dtype)
    y = jax.random.normal(y_key, (4, *A.out_shape), dtype)
    arrays = (x, y, jax.vmap(A.apply)(x), jax.vmap(A.H.apply)(y))
    u, v, forward, back = (np.asarray(jnp.reshape(a, (4, -1)), np.complex128) for a in arrays)
    gap = np.linalg.norm(np.sum(forward * v.conj(), axis=1) - np.sum(u * back.conj(), axis=1))
    # For unit noise y, <A x, y> has the standard deviation |A x|.
    return float(gap / np.max([np.linalg.norm(forward), np.linalg.norm(back), 1e-300]))
