import numpy as np
import pytest

from invjax._numerics.linear import golub_kahan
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
