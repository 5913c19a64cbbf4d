"""Independent answers that several test files share."""

import jax
import numpy as np


def close(actual, expected, tolerance=1e-12):
    """Equal to within `tolerance` of the largest expected entry, leaf by leaf."""
    for got, wanted in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(got) == np.shape(wanted)
        scale = np.nanmax(np.abs(wanted), initial=0)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * scale)


def central_difference(function, x, direction, step=1e-6):
    """The derivative of `function` at the pytree `x` along `direction`."""
    ahead, behind = (
        function(jax.tree.map(lambda a, d, s=s: a + s * d, x, direction)) for s in (step, -step)
    )
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), ahead, behind)


def inner(first, second):
    """The dot product of two pytrees."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(np.vdot(a, b) for a, b in pairs)


def kaczmarz(matrix, y, x, relaxation, rows=None, lower=-np.inf, upper=np.inf):
    """One sweep of ART on a dense matrix."""
    for i in range(len(y)) if rows is None else rows:
        if (a := matrix[i]).any():
            x = np.clip(x + relaxation * (y[i] - a @ x) / (a @ a) * a, lower, upper)
    return x
