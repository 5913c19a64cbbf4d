import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from invjax._numerics.linear import dense
from invjax._numerics.linear.covariance import least_squares_covariance


@pytest.mark.parametrize("n", [3, 8])
def test_factors_match_numpy(rng, n):
    @jax.jit
    def run(matrix, b):
        gram = dense.gram(matrix)
        factors = dense.cholesky(gram), dense.gram_factor(matrix), dense.cholesky(-gram)
        return [dense.cho_solve(factor, dense.transpose_times(matrix, b)[0]) for factor in factors]

    matrix, b = rng.normal(size=(12, n)), rng.normal(size=12)
    by_cholesky, by_qr, indefinite = run(matrix, b)
    assert_allclose([by_cholesky, by_qr], [np.linalg.lstsq(matrix, b)[0]] * 2)
    assert np.isnan(indefinite).all()


@pytest.mark.parametrize("n", [1, 3, 8])
def test_the_terms_of_the_normal_equations(rng, n):
    matrix, v = rng.normal(size=(12, n)), rng.normal(size=12)
    square, gradient, factor = jax.jit(dense.normal_terms)(matrix, v)
    assert_allclose(square, v @ v)
    assert_allclose(gradient, v @ matrix)
    assert_allclose(np.tril(factor) @ factor.T, matrix.T @ matrix)


def test_covariance_in_any_units_on_the_free_set_and_at_deficient_rank(rng):
    covariance, units = jax.jit(least_squares_covariance), np.array([1e-12, 1, 1e12])
    J, everything = rng.normal(size=(8, 3)), np.ones(3, bool)
    expected = np.linalg.inv(J[:, 1:].T @ J[:, 1:])

    full = covariance(J * units, everything)
    assert full.determined.all()
    assert_allclose(full.matrix * np.outer(units, units), np.linalg.inv(J.T @ J))
    assert_allclose(covariance(J, np.arange(3) > 0).matrix, np.pad(expected, (1, 0)))

    repeated = covariance(J[:, [1, 1, 2]] * units, everything)
    assert list(repeated.determined) == [False, False, True]
    assert_allclose(repeated.matrix[2, 2] * 1e24, expected[1, 1], rtol=0.01)
