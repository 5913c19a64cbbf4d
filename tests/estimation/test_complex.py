"""Complex data and unknowns, against the closed forms of complex linear regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import invjax as ij

RNG = np.random.default_rng(4)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A = draw(30, 2)
Y = A @ draw(2) + 0.1 * draw(30)
WEIGHTS = np.append(0, RNG.uniform(0.5, 2, 29))


def residual(x, y, A):
    return A @ x.astype(A.dtype) - y


def test_a_weighted_fit_and_its_classical_errors():
    estimator = ij.Estimator.least_squares(residual, np.zeros(2, complex))
    u = estimator.uncertainty(np.where(WEIGHTS > 0, Y, np.nan), args=A, weights=WEIGHTS)
    inverse = np.linalg.inv(A.conj().T * WEIGHTS @ A)
    x = inverse @ A.conj().T @ (WEIGHTS * Y)
    variance = WEIGHTS @ np.abs(A @ x - Y) ** 2 / (2 * 29 - 4)
    covariance = 2 * variance * inverse
    assert_allclose(u.x, x)
    assert_allclose(u.residual, np.where(WEIGHTS > 0, A @ x - Y, np.nan))
    assert_allclose(u.noise_std, np.sqrt(variance))
    assert_allclose(u.std(), np.sqrt(np.diag(covariance).real))
    region = np.array([1 + 2j, -1j])
    assert_allclose(u.variance(region), (region @ covariance @ region.conj()).real)
    value, std = u.propagate(lambda x: region @ x)
    assert_allclose([value, std**2], [region @ x, u.variance(region)])
    half = scipy.stats.t.ppf(0.975, 54) * np.asarray(u.std()) / 2**0.5
    assert_allclose(u.interval(), [x - (1 + 1j) * half, x + (1 + 1j) * half], rtol=1e-6)
    assert "x[1].imag" in u.summary()


def test_real_and_complex_unknowns_under_a_noise_model_in_single_precision():
    def mixed(x, y, A):
        return A[:, 0] * x["gain"] + A[:, 1] * x["level"].astype(A.dtype) - y

    std = np.linspace(0.1, 0.3, 30, dtype="f4")
    estimator = ij.Estimator.least_squares(
        mixed, {"gain": 0j, "level": 0.0}, upper={"gain": None, "level": 9.0}
    )
    u = estimator.uncertainty(Y.astype("c8"), ij.noise.Gaussian(std), A.astype("c8"))
    columns = np.stack([A[:, 0], 1j * A[:, 0], A[:, 1]], axis=1)
    inverse = np.linalg.pinv(np.vstack([columns.real, columns.imag]))
    x = inverse @ np.append(Y.real, Y.imag)
    assert (u.x["gain"].dtype, u.x["level"].dtype) == (np.complex64, np.float32)
    assert_allclose([u.x["gain"], u.x["level"]], [x[0] + 1j * x[1], x[2]], rtol=1e-4)
    assert_allclose(
        u.covariance(), inverse * np.tile(std, 2) ** 2 @ inverse.T, rtol=1e-3, atol=1e-8
    )


def test_the_gradient_of_a_batch_of_objectives():
    estimator = ij.Estimator(lambda x, y, A: jnp.sum(jnp.abs(A @ x - y) ** 2), np.zeros(2, complex))

    def gradient(solve):
        return jax.jit(jax.grad(lambda ys: jnp.abs(jax.vmap(solve)(ys) - 1j).sum()))(Y[None])

    assert_allclose(
        gradient(lambda y: estimator(y, A).x), gradient(lambda y: np.linalg.pinv(A) @ y)
    )


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="x0 is complex, and so can have no bounds"):
        ij.Estimator.least_squares(residual, 1j, lower=0.0)
    estimator = ij.Estimator.least_squares(residual, np.zeros(2))
    with pytest.raises(ValueError, match="but is complex array"):
        estimator(Y, A, x0=Y[:2])
    with pytest.raises(TypeError, match="cannot be Poisson"):
        estimator.uncertainty(Y, ij.noise.Poisson(), A)
