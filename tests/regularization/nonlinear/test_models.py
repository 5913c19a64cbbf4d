"""Counts, nonlinear functions and complex problems with smooth penalties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import invjax as ij

pytestmark = pytest.mark.filterwarnings("ignore:The residuals are serially")
N = 12
GRID = np.linspace(0, 1, N)
A = np.exp(-((np.linspace(0, 1, 60)[:, None] - GRID[None]) ** 2) / 0.02)
D = np.diff(np.eye(N), 2, axis=0)
TRUTH = 0.3 + np.exp(-((GRID - 0.4) ** 2) / 0.04)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def test_counts_get_the_unbiased_risk_and_a_warning_if_they_are_not_counts(rng):
    counts = rng.poisson(50 * A @ TRUTH + 2)
    fit = ij.regularize(A, counts, penalty=D, noise=ij.noise.Poisson(), background=2.0)
    assert type(fit.rule) is ij.UnbiasedRisk
    t, mean = float(fit.strength), np.asarray(fit.fitted)
    assert_allclose(A.T @ (counts / mean - 1), t * D.T @ D @ fit.x, atol=1e-8)
    curvature = A.T * (counts / mean**2)[None] @ A
    assert_allclose(fit.dof, np.trace(np.linalg.solve(curvature + t * D.T @ D, curvature)), 1e-6)
    assert_allclose(fit.residual_norm**2, 2 * scipy.special.kl_div(counts, mean).sum())
    assert 0.75 < fit.noise_std < 1.25
    with pytest.warns(ij.ModelWarning, match="vary more than Poisson.*gain"):
        fit.refit(30 * counts)


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, c: (value * c,))


@pytest.mark.parametrize("exp", [jnp.exp, reverse_only], ids=["both-modes", "one-mode"])
def test_a_nonlinear_function_and_its_gradient(exp, rng):
    y, move = A @ TRUTH + 0.02 * rng.normal(size=60), rng.normal(size=60)

    def exact(y):
        def residual(x):
            return np.r_[A @ np.exp(x) - y, 0.1 * D @ x]

        def jacobian(x):
            return np.vstack([A * np.exp(x)[None], 0.1 * D])

        return scipy.optimize.least_squares(residual, np.zeros(N), jacobian, **TIGHT).x

    def total(y):
        x = ij.regularize(lambda x: A @ exp(x), y, x0=np.zeros(N), penalty=D, strength=0.01).x
        return x.sum(), x

    slope, x = jax.grad(total, has_aux=True)(y)
    assert_allclose(x, exact(y), atol=1e-7)
    low, high = (exact(y + h * move).sum() for h in (-1e-4, 1e-4))
    assert_allclose(slope @ move, (high - low) / 2e-4, rtol=1e-3)


def test_a_large_function_whose_slopes_change_a_thousandfold_from_the_start(rng):
    truth = 3.5 * (1 + np.sin(np.linspace(0, 8, 400)))
    B = 0.6 * np.eye(400) + 0.2 * (np.eye(400, k=1) + np.eye(400, k=-1))
    y, J = np.float32(rng.normal(B @ np.exp(truth), 0.3)), np.diff(np.eye(400), axis=0)
    exact = scipy.optimize.least_squares(
        lambda x: np.r_[B @ np.exp(x) - y, J @ x],
        truth,
        lambda x: np.vstack([B * np.exp(x)[None], J]),
        **TIGHT,
    )
    options = {"x0": np.zeros(400, np.float32), "penalty": ij.penalties.Smoothness()}
    fit = ij.regularize(lambda x: np.float32(B) @ jnp.exp(x), y, strength=1.0, **options)
    # In the norm of the curvature, the distance is a small share of the noise.
    assert fit.success and np.linalg.norm(exact.jac @ (fit.x - exact.x)) < 0.2 * 0.3


def test_a_function_needs_a_start_at_which_it_is_finite():
    with pytest.raises(TypeError, match="x0"):
        ij.regularize(jnp.log, GRID)
    with pytest.raises(ValueError, match="not finite at x0"):
        ij.regularize(jnp.log, GRID, x0=-np.ones(N))


@pytest.mark.parametrize("real", [False, True])
def test_a_complex_problem_is_solved_as_dense_algebra_says(real, rng):
    B = A * np.exp(3j * rng.random(A.shape))
    y = B @ TRUTH + 0.05 * (rng.normal(size=60) + 1j * rng.normal(size=60))
    fit = ij.regularize(B, y, penalty=ij.penalties.Smoothness(2), real=real, background=1j)
    part, parts = (np.real, 1) if real else (np.asarray, 2)
    gram = part(B.conj().T @ B)
    inverse = np.linalg.inv(gram + fit.strength * D.T @ D)
    assert_allclose(fit.x, inverse @ part(B.conj().T @ (y - 1j)), atol=1e-9)
    assert_allclose(fit.fitted, B @ fit.x + 1j, atol=1e-12)
    assert_allclose(fit.dof, parts * np.trace(inverse @ gram).real)
    assert_allclose(fit.noise_std**2, np.sum(np.abs(fit.residual) ** 2) / (120 - fit.dof))
    assert_allclose(fit.std() ** 2, parts * fit.noise_std**2 * np.diag(inverse).real)
    assert_allclose(fit.refit(y, strength=fit.strength).x, fit.x, atol=1e-9)
