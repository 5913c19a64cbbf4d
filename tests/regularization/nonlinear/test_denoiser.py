"""A denoiser as the prior, against closed forms and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from invjax.penalties import L1, Denoiser

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invjax.ModelWarning")]
M, N = 30, 20
GRID = np.linspace(0, 1, N)
A = np.exp(-((np.linspace(0, 1, M)[:, None] - GRID[None]) ** 2) / 0.005)
Y = A @ np.sin(5 * GRID) + 0.05 * np.random.default_rng(0).normal(size=M)
# A smoother that is not symmetric, so that it is the proximal map of nothing.
W = 0.5 * np.eye(N) + 0.3 * np.eye(N, k=1) + 0.15 * np.eye(N, k=-1)


def linear(W):
    prior = Denoiser(lambda x, sigma: W @ x, level=1.0)
    return ij.regularize(A, Y, penalty=prior, strength=2.0)


def test_a_linear_denoiser_gives_its_closed_form_and_error_bars():
    fit = linear(W)
    # x = W (x - A'(A x - y) / 2)
    gain = np.linalg.solve(np.eye(N) - W + W @ A.T @ A / 2, W @ A.T / 2)
    assert fit.engine == "fixed-point"
    assert_allclose(fit.x, gain @ Y, atol=1e-7)
    ratio = fit.std("frequentist", noise_std=1.0) / np.linalg.norm(gain, axis=1)
    assert np.abs(ratio - 1).max() < 4 / 400**0.5


@pytest.mark.parametrize(
    ("W", "status"),
    [(3 * np.eye(N, k=1) - 2 * np.eye(N), "DIVERGED"), (np.eye(N) * 5, "DIVERGED")],
)
def test_an_unstable_denoiser_is_no_success(W, status):
    with pytest.warns(ij.SolveWarning, match=f"{status}.*mix its result"):
        assert np.isfinite(linear(W).x).all()


def test_a_denoiser_that_jumps_cycles():
    prior = Denoiser(lambda x, sigma: -jnp.sign(x), level=1.0)
    with pytest.warns(ij.SolveWarning, match="CYCLING"):
        ij.regularize(A, Y, penalty=prior, strength=50.0)


def test_the_networks_weights_have_implicit_derivatives(rng):
    @jax.jit
    @jax.value_and_grad
    def loss(given):
        def network(x, sigma):
            return given["W"] @ x + sigma * jnp.tanh(x) / 10

        prior = Denoiser(network, level=given["level"])
        fit = ij.regularize(A, given["y"], penalty=prior, strength=given["strength"], lower=-0.7)
        return GRID @ fit.x

    given = {"W": 0.9 * W, "level": 0.5, "y": Y, "strength": 2.0}
    gradient = loss(given)[1]
    for key, value in given.items():
        move = 1e-5 * rng.normal(size=np.shape(value))
        low, high = (loss(given | {key: value + h * move})[0] for h in (-1, 1))
        assert_allclose(np.vdot(gradient[key], move), (high - low) / 2, rtol=2e-3)


def test_the_strength_and_the_level_are_chosen_and_kept(rng):
    n = 4096
    truth = np.float32(np.where(rng.random(n) < 0.05, rng.normal(0, 3, n), 0))
    blur = ij.operators.convolution(np.float32([0.25, 0.5, 0.25]), n)
    y = np.float32(blur @ truth + 0.1 * rng.normal(size=n))

    def garrote(x, sigma):
        return x * x**2 / (x**2 + (3 * sigma) ** 2)

    fit = ij.regularize(blur, y, penalty=Denoiser(garrote))
    again = fit.refit(strength=fit.strength)
    assert_allclose(again.penalty.level, fit.penalty.level)
    assert np.linalg.norm(again.x - fit.x) < 0.05 * np.linalg.norm(fit.x)

    def error(strength, level):
        prior = Denoiser(garrote, level=np.float32(level))
        return np.linalg.norm(ij.regularize(blur, y, penalty=prior, strength=strength).x - truth)

    with pytest.warns(ij.SolveWarning, match="CYCLING"):  # This denoiser is not averaged.
        pairs = itertools.product((0.05, 0.1, 0.2, 0.4, 0.8), (0.05, 0.1, 0.2, 0.4))
        best = min(error(*pair) for pair in pairs)
    assert 20 * np.log10(np.linalg.norm(fit.x - truth) / best) < 0.3


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        (Denoiser(lambda x, sigma: x[1:]), r"shape \(20,\), but returns \(19,\)"),
        (Denoiser(lambda x, sigma: x * jnp.nan), "denoiser gives NaN"),
        ([Denoiser(lambda x, sigma: x), L1()], "no other penalty that has a prox"),
    ],
)
def test_a_bad_denoiser_is_named(penalty, words):
    with pytest.raises(ValueError, match=words):
        ij.regularize(A, Y, penalty=penalty, strength=1.0)
