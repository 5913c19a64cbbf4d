"""The dot-product test of an adjoint."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from invjax._core import checks
from invjax.operators.adapters._convert import as_operator


def adjoint_test(A: Any, *, rtol: float | None = None, key: PRNGKeyArray | None = None) -> float:
    """Check that `A.T` is the adjoint of `A`, by `<A x, y> = <x, A.T y>` for random x and y.

    Returns the mismatch relative to the typical size of these products. Raises `AssertionError`
    if it is above `rtol`, by default the square root of the dtype's epsilon.
    """
    A = as_operator(A)
    dtype = checks.working_dtype(A)
    rtol = float(np.sqrt(np.finfo(dtype).eps)) if rtol is None else rtol
    checks.check_positive(rtol, "rtol")
    x_key, y_key = jax.random.split(checks.as_key(key))
    x = jax.random.normal(x_key, (4, *A.in_shape), dtype)
    y = jax.random.normal(y_key, (4, *A.out_shape), dtype)
    arrays = (x, y, jax.vmap(A._apply)(x), jax.vmap(A._apply_transpose)(y))
    u, v, forward, back = (np.asarray(jnp.reshape(a, (4, -1)), np.float64) for a in arrays)
    gap = np.linalg.norm(np.sum(forward * v, axis=1) - np.sum(u * back, axis=1))
    # For unit noise y, <A x, y> has the standard deviation |A x|.
    mismatch = float(gap / np.max([np.linalg.norm(forward), np.linalg.norm(back), 1e-300]))
    if not mismatch <= rtol:
        raise AssertionError(
            f"A.T is not the adjoint of A: <A x, y> and <x, A.T y> differ by {mismatch:.2g} of "
            f"their size, and rtol is {rtol:.2g}."
        )
    return mismatch
