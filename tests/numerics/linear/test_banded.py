import jax
import numpy as np
import pytest

from invjax._numerics.linear import banded
from tests.oracles import close


@pytest.mark.parametrize(("b", "p"), [(3, 1), (5, 8), (8, 8), (19, 8), (70, 32)])
def test_the_factor_matches_dense_algebra_whatever_the_band_and_the_panel(b, p, rng):
    n = 192
    lower = np.triu(np.tril(rng.normal(size=(n, n))), -b)
    matrix = lower @ lower.T + np.eye(n)
    padded = np.pad(matrix, [(0, b), (0, 0)])
    panels = np.stack([padded[k : k + p + b, k : k + p] for k in range(0, n, p)])

    def log_det(shift):
        factor, value = banded.cholesky(lambda panel: panel + shift * np.eye(p + b, p), panels)
        return value, factor

    (value, factor), slope = jax.jit(jax.value_and_grad(log_det, has_aux=True))(0.0)
    rhs = rng.normal(size=n)
    close(value, np.linalg.slogdet(matrix)[1])
    close(slope, np.trace(np.linalg.inv(matrix)))
    close(banded.cho_solve(factor, rhs), np.linalg.solve(matrix, rhs))
