"""The least-squares problems of Arioli and Gratton (2008)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from invjax._core import checks, lapack
from invjax.operators import from_function
from invjax.problems._problem import Problem


def with_spectrum(
    singular_values: ArrayLike, *, rows: int = 200, key: PRNGKeyArray | None = None
) -> Problem:
    """A dense random matrix with these singular values, one for each column, and `x_i = cos(i)`.

    Its singular vectors are the Q factors of uniform random matrices. The paper's dense tests are
    `with_spectrum(spectrum(condition))` with unit noise. It works under `jax.vmap` over keys.

    Args:
        singular_values: a vector, none negative.
        rows: at least as many as there are singular values.
        key: draws the singular vectors. The default is a fixed key.

    Returns:
        A `Problem` with a dense matrix.
    """
    values = checks.as_real(singular_values, "singular_values")
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"singular_values must be a vector, but has shape {values.shape}.")
    checks.check_positive(values, "singular_values", or_zero=True)
    n = values.size
    sizes = (checks.as_count(rows, "rows", minimum=n), n)
    left, right = (
        lapack.qr(jax.random.uniform(part, (size, n), values.dtype))[0]
        for part, size in zip(jax.random.split(checks.as_key(key)), sizes, strict=True)
    )
    A = left @ (values[:, None] * right.T)
    x = jnp.cos(jnp.arange(1, n + 1, dtype=values.dtype))
    return Problem(A, x, A @ x)


def heat_assimilation(size: int = 30, *, steps: int = 8, dt: float = 1.0) -> Problem:
    """The first temperature on a `size` by `size` grid, from weighted readings at every time.

    Heat diffuses in the unit square with cold edges, by `steps` implicit Euler steps of `dt` with
    the five-point Laplacian. At each of the `steps + 1` times, point k is read with the factor
    `k^1.5`. The model is a `lax.scan` whose adjoint is derived. The paper's noise_std is 1e-3.

    Args:
        size: the grid points along each side.
        steps: the number of time steps.
        dt: their length.

    Returns:
        A `Problem` whose A is an operator without entries.
    """
    size, steps = checks.as_count(size, "size"), checks.as_count(steps, "steps", minimum=0)
    checks.check_positive(dt, "dt")
    index = np.arange(1, size + 1)
    grid = index / (size + 1)
    # The sine transform is its own inverse, and makes the Laplacian diagonal.
    rates = (2 * (size + 1) * np.sin(np.pi * grid / 2)) ** 2
    sines, decay, gains, first = (
        jnp.asarray(array, checks.default_float())
        for array in (
            np.sqrt(2 / (size + 1)) * np.sin(np.pi * np.outer(index, grid)),
            1 / (1 + dt * np.add.outer(rates, rates)),
            np.arange(1, size**2 + 1).reshape(size, size) ** 1.5,
            np.outer(np.sin(grid / 4) * (grid - 1), np.sin(5 * grid) * (grid - 1)) / 4,
        )
    )

    def euler_step(u: Array, _: None) -> tuple[Array, Array]:
        return sines @ (decay * (sines @ u @ sines)) @ sines, gains * u

    A = from_function(lambda u: jax.lax.scan(euler_step, u, length=steps + 1)[1], (size, size))
    return Problem(A, first, A @ first)


def spectrum(last: float, *, size: int = 40, exponent: float | None = None) -> Array:
    """Singular values from 1 to `last`, for `with_spectrum`.

    They are evenly spaced, or with an exponent are `last ** (t ** exponent)` for t evenly spaced
    from 0 to 1. That is the paper's Remark 4, whose minus sign is a `last` below 1.

    Args:
        last: the last value. The first is 1.
        size: how many.
        exponent: grades them, if it is given.

    Returns:
        A vector of `size` values.
    """
    checks.check_positive(last, "last")
    t = np.linspace(0, 1, checks.as_count(size, "size"))
    if exponent is None:
        return jnp.asarray(1 + (last - 1) * t, checks.default_float())
    checks.check_positive(exponent, "exponent")
    return jnp.asarray(last ** (t**exponent), checks.default_float())
