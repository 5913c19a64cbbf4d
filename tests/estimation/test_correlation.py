"""The test of the residuals for serially correlated noise."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import invjax as ij

T = np.linspace(0, 4, 40)
MEAN = 2 * np.exp(-1.3 * T) + 0.3


def residual(p, y, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


EST = ij.Estimator.least_squares(residual, [1.0, 1.0, 0.0])


def noise(rng, correlation, draws):
    white = rng.normal(size=(draws, 240))
    return scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[:, 200:]


@pytest.mark.thorough
@pytest.mark.parametrize("std", [None, 0.01 * np.exp(T / 2)], ids=["classical", "uneven"])
def test_few_false_alarms_and_most_correlated_draws_caught(rng, std):
    @jax.jit
    @jax.vmap
    def test(y):
        if std is None:
            u = EST.uncertainty(y, args=T)
        else:
            weighted = ij.Estimator.least_squares(lambda *a: residual(*a) / std, [1.0, 1.0, 0.0])
            u = weighted.uncertainty(y, ij.noise.Gaussian(std), T)
        return u.correlation_score, u.correlated_noise

    level = 0.03 if std is None else std
    scores, alarms = test(MEAN + level * noise(rng, 0, 2000))
    assert_allclose([np.mean(scores), np.std(scores)], [0, 1], atol=0.07)
    assert np.mean(np.asarray(alarms)) < 0.02
    assert np.mean(np.asarray(test(MEAN + level * noise(rng, 0.6, 2000))[1])) > 0.5


def test_the_warning_names_a_remedy_that_silences_it():
    y = MEAN + 0.03 * np.sin(5 * T)
    with pytest.warns(ij.ModelWarning, match="covariance"):
        assert EST.uncertainty(y, args=T).success
    covariance = 0.03**2 * 0.8 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    with warnings.catch_warnings(action="error"):
        assert not EST.uncertainty(y, ij.noise.Gaussian(covariance=covariance), T).correlated_noise
        # Neither an exact fit nor a study's noise-free data have noise to judge.
        EST.uncertainty(MEAN, args=T)
        EST.uncertainty(y, ij.noise.Gaussian(1.0), T)


@pytest.mark.parametrize("method", ["levenberg-marquardt", "newton-cg"])
def test_rows_of_a_penalty_are_not_taken_for_data(rng, method):
    est = ij.Estimator.least_squares(
        lambda x, y, _: (x - y, 30 * jnp.diff(x, 2)), np.zeros(40), method=method
    )
    assert not est.uncertainty(0.5 * T + 0.1 * rng.normal(size=40)).correlated_noise
    with pytest.warns(ij.ModelWarning):
        est.uncertainty(0.5 * T + 0.1 * np.sin(6 * T))
