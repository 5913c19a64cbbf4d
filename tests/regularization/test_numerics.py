import jax.numpy as jnp
import numpy as np
import pytest

from invjax._numerics.linear import golub_kahan
from invjax._numerics.search import scalar as search
from tests.regularization.support import quick


@quick
def quadrature(A, b):
    process = golub_kahan.GolubKahan(lambda v: A @ v, lambda u: u @ A, 8)
    state = process.start(b)
    for _ in range(5):
        state = process.step(state)
    return golub_kahan.quadrature(state)


@pytest.mark.parametrize("rank", [0, 2])
def test_a_log_determinant_is_exact_despite_the_breakdown(rng, rank):
    low = rng.standard_normal((10, rank))
    matrix = (1 if rank else 2) * np.eye(10) + low @ low.T
    rules = [quadrature(np.linalg.cholesky(matrix), b) for b in np.eye(10)]
    total = sum(np.sum(w * np.log(np.where(w > 1e-20, nodes, 1))) for nodes, w in rules)
    np.testing.assert_allclose(total, np.linalg.slogdet(matrix)[1], rtol=1e-10)


@quick
def minimum(tilt, end):
    def function(x):
        return jnp.where(x < end, jnp.cos(3 * x) + tilt * x + 0.1 * x**2, jnp.nan)

    grid = jnp.linspace(-5, 5, 40)
    return search.refine(function, grid, function(grid))


def test_the_search_finds_the_global_minimum_or_says_which_end():
    x = np.linspace(-5, 5, 1_000_001)
    found = minimum(np.asarray(0.5), np.asarray(9.0))
    assert found.side == 0
    assert abs(found.x - x[np.argmin(np.cos(3 * x) + 0.5 * x + 0.1 * x**2)]) < 1e-4
    assert minimum(np.asarray(9.0), np.asarray(9.0)).side == -1
    cut_short = minimum(np.asarray(-9.0), np.asarray(2.0))
    assert (cut_short.side, np.isfinite(cut_short.value)) == (1, True)
