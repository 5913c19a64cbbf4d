"""Large problems with kinks, in float32, against CVXPY's interior-point solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from invjax import tomography as tomo
from invjax.penalties import L1, GeneralizedVariation, Smoothness, TotalVariation
from invjax.regularization.solvers._spectra import eigenvalues
from tests.regularization.nonlinear.test_priors import generalized, lengths, minimum

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::invjax.ModelWarning", "ignore:Solution may be"),
]
SHAPE = (26, 25)
TRUTH = np.float32(tomo.shepp_logan(25).image(SHAPE))
NOISY = np.float32(TRUTH + 0.05 * np.random.default_rng(0).normal(size=SHAPE))
IDENTITY = ij.operators.identity(SHAPE)


def gradient(x):
    rows, columns = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in x.shape)
    return rows @ x, x @ columns.T


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def test_the_spectrum_of_a_convolution_is_estimated():
    like = jnp.zeros((64, 50))
    (found,) = eigenvalues([lambda x: 3 * x - jnp.roll(x, 1, axis=1)], like)
    ratio = np.asarray(found) / (10 - 6 * np.cos(2 * np.pi * np.arange(50) / 50))
    assert abs(ratio.mean() - 1) < 0.05 and ratio.min() > 0.6 and ratio.max() < 1.5


def test_a_sparse_view_scan_takes_few_steps(rng):
    geometry = tomo.ParallelBeam(np.linspace(0, np.pi, 9, endpoint=False), detectors=30)
    A = tomo.projector(geometry, SHAPE).astype(np.float32)
    y, x = np.float32(rng.normal(A @ TRUTH, 0.1)), cp.Variable(SHAPE, nonneg=True)
    misfit = cp.sum_squares(A.to_scipy() @ cp.vec(x, order="C") - y.ravel())
    options = {"penalty": TotalVariation(), "lower": 0.0, "rtol": 0.01, "max_steps": 400}
    for strength in (0.03, 0.3, 10.0):
        fit = ij.regularize(A, y, strength=strength, **options)
        expected = minimum(x, misfit + strength * cp.sum(lengths(*gradient(x))))
        assert distance(fit.x, expected) < 0.01 and fit.x.min() >= 0


def test_few_lines_of_a_spectrum_outrun_the_first_preconditioner(rng):
    """Smoothing spreads each line over its neighbours, so the first rounds are taken back."""
    lines = np.isin(np.arange(SHAPE[0]), [0, 1, 6, 13, 17, 25])
    A = ij.operators.fourier(SHAPE, mask=np.broadcast_to(lines[:, None], SHAPE))
    y = np.complex64(A @ (NOISY * np.exp(0.5j)))
    x, F = cp.Variable(SHAPE, complex=True), np.fft.fft(np.eye(SHAPE[0]), norm="ortho")[lines]
    rows = np.fft.ifft(y.reshape(-1, SHAPE[1]), norm="ortho")
    parts = [part(z) for z in gradient(x) for part in (cp.real, cp.imag)]
    expected = minimum(x, cp.sum_squares(F @ x - rows) + 0.02 * cp.sum(lengths(*parts)))
    fit = ij.regularize(A, y, penalty=TotalVariation(), strength=0.02)
    assert distance(fit.x, expected) < 3e-3


def test_a_list_of_terms_with_weights_over_six_decades(rng):
    weights, x = np.float32(10 ** rng.uniform(-3, 3, SHAPE)), cp.Variable(SHAPE)
    misfit, parts = cp.sum_squares(cp.multiply(weights**0.5, x - NOISY)), gradient(x)
    costs = cp.sum(lengths(*parts)), cp.sum(cp.abs(x)), sum(map(cp.sum_squares, parts))
    strengths, penalties = [0.3, 0.1, 0.5], [TotalVariation(), L1(), Smoothness()]
    expected = minimum(x, misfit + cp.hstack(costs) @ np.array(strengths))
    fit = ij.regularize(IDENTITY, NOISY, weights=weights, penalty=penalties, strength=strengths)
    assert distance(fit.x, expected) < 2e-3


def test_generalized_variation():
    fit = ij.regularize(IDENTITY, NOISY, penalty=GeneralizedVariation(), strength=[0.1, 0.12])
    assert distance(fit.x, generalized(NOISY, 0.1, 0.12)) < 1e-3


@pytest.mark.thorough
def test_a_gradient_matches_differences_of_the_exact_minimum():
    def error(x):
        return jnp.sum((x - TRUTH) ** 2)

    def fitted(strength):
        return ij.regularize(
            IDENTITY, NOISY, penalty=TotalVariation(), lower=0.0, strength=strength
        )

    x = cp.Variable(SHAPE, nonneg=True)
    misfit, cost = cp.sum_squares(x - NOISY), cp.sum(lengths(*gradient(x)))
    low, high = (error(minimum(x, misfit + (0.1 + h) * cost)) for h in (-1e-4, 1e-4))
    slope = jax.grad(lambda strength: error(fitted(strength).x))(np.float32(0.1))
    assert_allclose(slope, (high - low) / 2e-4, rtol=0.01)


def test_one_bad_item_of_a_batch_and_a_solve_that_is_cut_short():
    def fitted(y):
        return ij.regularize(IDENTITY, y, penalty=TotalVariation(), strength=0.1, max_steps=13)

    fits = jax.jit(jax.vmap(fitted))(np.stack([NOISY, 0 * NOISY, np.nan * NOISY]))
    expected = ij.Status.MAX_STEPS, ij.Status.SUCCESS, ij.Status.NON_FINITE_INPUT
    assert np.array_equal(fits.status, expected)
    assert not fits.x[1].any()


def test_denoising_with_little_noise_comes_near_the_best_strength():
    """The search jumps back from a far weaker strength, whose dof must not size the nudge."""
    truth = np.float32(tomo.shepp_logan(96).image((96, 96)))
    y = np.float32(np.random.default_rng(17).normal(truth, 0.03 * truth.max()))
    fit = ij.regularize(ij.operators.identity(y.shape), y, penalty=TotalVariation())
    others = (fit.refit(strength=np.float32(factor) * fit.strength) for factor in (0.5, 2, 3))
    assert distance(fit.x, truth) < 1.1 * min(distance(other.x, truth) for other in others)
