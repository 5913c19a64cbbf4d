import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from invjax._numerics import search
from tests.regularization.support import quick


@quick
def minimum(tilt, end):
    def function(x):
        return jnp.where(x < end, jnp.cos(3 * x) + tilt * x + 0.1 * x**2, jnp.nan)

    grid = jnp.linspace(-5, 5, 40)
    return search.scan(lambda x: function(x[0]), lambda rows: function(rows[:, 0]), grid)


def test_the_search_finds_the_global_minimum_or_says_which_end():
    x = np.linspace(-5, 5, 1_000_001)
    found = minimum(np.asarray(0.5), np.asarray(9.0))
    assert found.side == 0
    assert abs(found.x[0] - x[np.argmin(np.cos(3 * x) + 0.5 * x + 0.1 * x**2)]) < 1e-4
    assert minimum(np.asarray(9.0), np.asarray(9.0)).side == -1
    cut_short = minimum(np.asarray(-9.0), np.asarray(2.0))
    assert (cut_short.side, np.isfinite(cut_short.value)) == (1, True)


@pytest.mark.parametrize("k", [1, 2])
def test_both_searches_find_the_minimum_of_any_score(k):
    sizes, coupling = np.array([30.0, 0.02])[:k], np.array([[1.0, 0.2], [0.2, 1]])[:k, :k]

    def rise(x):
        return jnp.sum(jnp.exp(coupling @ x))

    def fall(x):
        return jnp.sum(sizes**2 * jnp.exp(-coupling @ x))

    def score(x):
        return rise(x) + fall(x)

    def slope(x):
        return search.Slope(jax.grad(rise)(x), -jax.grad(fall)(x), 0 * x, jnp.asarray(False))

    @jax.jit
    def both(grid):
        scanned = search.scan(score, jax.vmap(score), grid, k)
        walked = search.walk(slope, jnp.zeros(k), (grid[0], grid[-1]), jnp.asarray(1e-6))
        return search.polish(jax.grad(score), scanned), walked

    for found in both(np.linspace(-10, 10, 21)):
        assert found.code == ij.Status.SUCCESS
        assert not found.side.any()
        np.testing.assert_allclose(found.x, np.linalg.solve(coupling, np.log(sizes)), atol=1e-4)
