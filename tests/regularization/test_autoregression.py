import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy.signal import lfilter

import invjax as ij
from invjax.noise import Autoregressive
from tests.oracles import close
from tests.regularization.support import blur, differences, likelihood, quick, regularize, tikhonov


def covariance(correlation, m):
    return scipy.linalg.toeplitz(correlation ** np.arange(m))


@pytest.mark.parametrize("engine", ["spectral", pytest.param("sparse", marks=pytest.mark.thorough)])
def test_a_given_correlation_is_a_covariance_that_starts_again_after_a_gap(engine, rng):
    (A, y), J = blur(20, 12), differences(12)
    weights, seen = rng.uniform(1, 3, 20), np.arange(20) != 8
    options = {"penalty": J, "strength": 0.3, "weights": weights * seen, "engine": engine}

    @quick
    def solve(y, noise):
        fit = ij.regularize(A, y, noise=noise, **options)
        return fit, fit.refit(2 * y).x

    fit, doubled = solve(np.where(seen, y, np.nan), Autoregressive(0.7))
    root = np.linalg.cholesky(scipy.linalg.block_diag(covariance(0.7, 8), covariance(0.7, 11)))
    whitener = np.linalg.solve(root, np.diag(weights**0.5)[seen])
    x, dof, noise_std, *_ = tikhonov(whitener @ A, whitener @ y, 0.3 * J.T @ J)
    close(fit.x, x, 1e-9)
    close(doubled, 2 * x, 1e-9)
    close(fit.fitted, A @ x, 1e-9)
    close(np.array([fit.dof, fit.noise_std]), np.array([dof, noise_std]), 1e-9)


@pytest.mark.parametrize("engine", ["spectral", pytest.param("sparse", marks=pytest.mark.thorough)])
def test_the_estimate_is_that_of_greatest_likelihood(engine, rng):
    (A, clean), J = blur(200, 12, noise=0), differences(12, 2)
    solve = quick(lambda y: ij.regularize(A, y, penalty=J, noise=Autoregressive(), engine=engine))
    for truth in (0.0, 0.8):
        y = clean + 0.1 * lfilter([1], [1, -truth], rng.standard_normal(200))
        fit = solve(y)
        found = np.array([np.log(fit.strength), fit.noise.correlation])
        best = scipy.optimize.minimize(
            lambda p, y=y: likelihood(A, y, np.exp(p[0]) * J.T @ J, covariance(p[1], 200)),
            found,
            method="Nelder-Mead",
            options={"xatol": 1e-2, "fatol": 1e-4},
        )
        assert fit.success
        assert not fit.correlated_noise
        # Both are a small part of the estimates' own scatter.
        assert (np.abs(found - best.x) < [0.2, 0.02]).all()


def test_the_model_has_its_covariance_along_each_series():
    mean, noise = np.zeros((2, 9)), Autoregressive(-0.6, std=2.0)
    root = jax.jit(jax.vmap(noise.root(mean)))(np.eye(18))
    close(root.T @ root, 4 * np.kron(np.eye(2), covariance(-0.6, 9)), 1e-12)


def test_what_cannot_be_honoured_is_refused():
    A, y = blur(20, 12)
    with pytest.raises(ValueError, match="correlation must be above -1 and below 1"):
        Autoregressive(1.0)
    with pytest.raises(ValueError, match="Give both here"):
        Autoregressive().sample(y)
    with pytest.raises(ValueError, match="leave std out"):
        regularize(A, y, noise=Autoregressive(std=1.0))
    with pytest.raises(ValueError, match="noise or covariance"):
        regularize(A, y, noise=Autoregressive(), covariance=np.eye(20))
    with pytest.raises(TypeError, match="give weights"):
        regularize(A, y, noise="gaussian")
