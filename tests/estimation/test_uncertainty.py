import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import invjax as ij
from invjax.tomography import objectives
from tests.estimation import ridge
from tests.estimation.ridge import ARGS, A, Y

NOISE = ij.noise.Gaussian(std=0.3)
METHODS = pytest.mark.parametrize("method", ["newton", "newton-cg"])


def test_ridge_regression_with_correlated_noise():
    noise = 0.6 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    u = ridge.estimator().uncertainty(Y, ij.noise.Gaussian(covariance=noise), ARGS)
    expected, region = ridge.gain() @ noise @ ridge.gain().T, np.array([1.0, -2.0])
    assert_allclose(u.covariance(), expected, rtol=1e-12)
    assert_allclose(u.variance(region), region @ expected @ region, rtol=1e-12)
    assert_allclose(u.bias(), 0, atol=1e-15)
    assert_allclose(u.impulse_response(region, lambda x: A @ x), ridge.gain() @ A @ region)


def test_a_diagonal_system_has_variances_one_and_a_quarter():
    u = ridge.estimator().uncertainty(Y, ij.noise.Gaussian(std=1.0), (np.eye(6, 2) * [1, 2], 0.0))
    assert_allclose(u.std() ** 2, [1, 0.25])


@pytest.fixture(scope="module")
def log_count():
    return ij.Estimator(lambda x, y, _: objectives.poisson(jnp.exp(x), y), 0.0)


@pytest.mark.parametrize("mean", [10, 1000])
def test_the_log_of_a_poisson_count(log_count, mean):
    u = log_count.uncertainty(mean, ij.noise.Poisson())
    assert_allclose([u.x, u.std() ** 2, u.bias()], [np.log(mean), 1 / mean, -0.5 / mean])


def test_monte_carlo_finds_the_exact_moments_of_a_log_count(log_count):
    counts = np.arange(1, 200)
    chance = scipy.stats.poisson.pmf(counts, 40)
    bias = chance @ np.log(counts / 40)
    ratio = np.sqrt(40 * (chance @ np.log(counts / 40) ** 2 - bias**2))
    check = log_count.uncertainty(40, ij.noise.Poisson()).monte_carlo(draws=5000)
    assert check.draws == 5000
    assert abs(check.ratio - ratio) < 4 * check.ratio_error < ratio - 1
    assert abs(check.bias - bias) < 4 * check.bias_error < -bias
    assert_allclose(check.linear_std, 40**-0.5, rtol=0.04)

    # A count of 0 has no logarithm.
    with pytest.warns(ij.SolveWarning, match="monte_carlo"):
        check = log_count.uncertainty(1, ij.noise.Poisson()).monte_carlo(draws=5000)
    assert_allclose(check.draws / 5000, 1 - np.exp(-1), rtol=0.05)


def test_probed_bias_agrees_with_finite_differences_when_nonlinear_in_the_data():
    estimator = ij.Estimator(lambda x, y, _: jnp.sum((jnp.exp(A @ x) - y**2) ** 2), np.zeros(2))
    y, h = np.exp(A @ [0.1, 0.2]), 1e-3
    u = estimator.uncertainty(y, NOISE)
    curves = [estimator(y + d).x - 2 * u.x + estimator(y - d).x for d in h * np.eye(6)]
    expected = 0.3**2 * np.sum(curves, axis=0) / h**2 / 2
    assert_allclose(u.bias(), expected, rtol=1e-4)
    bias, error = u.bias(probes=1000, with_error=True)
    assert np.all(np.abs(bias - expected) < 4 * error) and np.all(error < 0.2 * np.abs(expected))


def test_classical_errors_of_many_fits_at_once(rng):
    data = np.vstack([Y + rng.normal(size=(299, 6)), np.nan * Y])

    def fit(y):
        u = ij.Estimator.least_squares(ridge.residual, np.zeros(2)).uncertainty(y, args=A)
        return u.x, u.std(), u.noise_std, u.success

    x, std, level, success = jax.jit(jax.vmap(fit))(data)
    expected, rss, *_ = np.linalg.lstsq(A, data[:-1].T)
    assert_allclose(x[:-1], expected.T, atol=1e-8)
    assert_allclose(level[:-1], np.sqrt(rss / 4))
    assert_allclose(std[:-1] ** 2, np.outer(rss / 4, np.diag(np.linalg.inv(A.T @ A))))
    assert success[:-1].all() and not success[-1] and np.isnan(std[-1]).all()


@METHODS
def test_an_unknown_on_its_bound_has_no_deviation_and_the_rest_use_the_free_set(method):
    u = ridge.estimator(np.array([1.5, -np.inf]), method=method).uncertainty(Y, NOISE, ARGS)
    std = u.std()
    assert np.isnan(std[0])
    assert_allclose(std[1], 0.3 * np.linalg.norm(A[:, 1]) / (np.sum(A[:, 1] ** 2) + 0.5))
    assert list(u.flags(std)) == [ij.BoundFlag.ON, ij.BoundFlag.INTERIOR]
    if method == "newton":
        assert np.isnan(u.variance([1, 0])) and np.isnan(u.covariance()[0]).all()


@METHODS
def test_samples_follow_the_clipped_normal_law(method):
    """With orthonormal columns each estimate is max(0, a normal variable)."""
    matrix, means = np.eye(6, 2), np.array([-0.1, 0.3])
    u = ridge.estimator(0.0, method=method).uncertainty(matrix @ means, NOISE, (matrix, 0.0))
    assert list(u.flags(u.std())) == [ij.BoundFlag.ON, ij.BoundFlag.NEAR]
    samples, z, normal = np.asarray(u.sample(draws=2000)), means / 0.3, scipy.stats.norm
    assert_allclose(np.mean(samples == 0, axis=0), normal.cdf(-z), atol=0.04)
    assert_allclose(samples.mean(axis=0), means * normal.cdf(z) + 0.3 * normal.pdf(z), atol=0.02)


@METHODS
@pytest.mark.parametrize(
    ("args", "status"),
    [
        ((A[:, [0, 0]], 0.0), "SINGULAR_HESSIAN"),
        ((np.eye(6, 2) * [2, 0], -1.0), "INDEFINITE_HESSIAN"),
    ],
)
def test_a_bad_hessian_gives_a_status_and_no_error_bar(method, args, status):
    with pytest.warns(ij.SolveWarning, match=status):
        u = ridge.estimator(method=method).uncertainty(0 * Y, NOISE, args)
    assert u.status == ij.Status[status]
    assert np.isnan(u.std()).all()


def test_a_fit_that_determines_too_little_is_flagged():
    estimator = ij.Estimator.least_squares(ridge.residual, np.zeros(2))
    with pytest.warns(ij.SolveWarning, match="SINGULAR_HESSIAN"):
        estimator(Y[:2], A[:2, [0, 0]])
    with pytest.raises(ValueError, match="2 residuals with 2 free"):
        estimator.uncertainty(Y[:2], args=A[:2])


def test_a_given_preconditioner_is_used():
    estimator = ridge.estimator()
    u = estimator.uncertainty(Y, NOISE, ARGS, preconditioner=np.linalg.inv(A.T @ A))
    assert_allclose(u.x, ridge.gain() @ Y)
    with pytest.warns(ij.SolveWarning, match="INDEFINITE_PRECONDITIONER"):
        estimator.uncertainty(Y, NOISE, ARGS, preconditioner=-np.eye(2))


def test_bad_requests_are_named(monkeypatch):
    estimator = ridge.estimator()
    with pytest.raises(ValueError, match=r"Poisson mean y\[0\] is -1"):
        estimator.uncertainty(-np.ones(6), ij.noise.Poisson(), ARGS)
    with pytest.raises(TypeError, match="noise is needed"):
        estimator.uncertainty(Y, args=ARGS)
    with pytest.raises(TypeError, match="args="):
        estimator.uncertainty(Y, ARGS)
    u = estimator.uncertainty(Y, NOISE, ARGS)
    with pytest.raises(ValueError, match="region must be shaped like x"):
        u.variance(np.ones(3))
    with pytest.raises(ValueError, match="Give probes"):
        u.std(key=jax.random.key(0))
    with pytest.raises(ValueError, match="is a batch"):
        jax.tree.map(lambda leaf: leaf[None], u).std()
    monkeypatch.setattr("invjax._core.memory.total_memory", lambda: 50)
    with pytest.raises(MemoryError, match=r"2 x 2 covariance.*GB"):
        u.covariance()
