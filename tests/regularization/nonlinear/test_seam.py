"""What a fit without bounds can do, a fit with bounds, counts or kinks can do too."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import invjax as ij
from invjax import penalties as pen

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invjax.ModelWarning")]
M, N = 40, 16
GRID = np.linspace(0, 1, N)
A = np.exp(-((np.linspace(0, 1, M)[:, None] - GRID[None]) ** 2) / 0.01)
D = np.diff(np.eye(N), 2, axis=0)
TRUTH = np.exp(-((GRID - 0.4) ** 2) / 0.02)
Y = A @ TRUTH + 0.05 * np.random.default_rng(0).normal(size=M)


def least(criterion, near):
    found = scipy.optimize.minimize_scalar(
        lambda u: criterion(np.exp(u)), bounds=np.log(near) + np.array([-4, 4]), method="bounded"
    )
    return np.exp(found.x)


def bounded(rows):
    return scipy.optimize.nnls(np.vstack([A, rows]), np.r_[Y, np.zeros(len(rows))])


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [ij.GCV(), ij.GML()])
def test_a_bound_that_never_binds_changes_nothing(rule, rng):
    def numbers(y, **bounds):
        fit = ij.regularize(A, y, penalty=D, strength=rule, **bounds)
        return fit.x, fit.strength, fit.dof, fit.noise_std, fit.std()

    move = rng.normal(size=M)
    free = jax.jvp(numbers, (Y,), (move,))
    boxed = jax.jvp(lambda y: numbers(y, lower=-1e9), (Y,), (move,))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), boxed, free)


@pytest.mark.thorough
def test_the_likelihood_with_bounds_is_that_of_the_bounded_minimum():
    def likelihood(t):
        log_det = np.linalg.slogdet(A.T @ A + t * D.T @ D)[1] - (N - 2) * np.log(t)
        return np.log(bounded(t**0.5 * D)[1] ** 2) + log_det / (M - 2)

    fit = ij.regularize(A, Y, penalty=D, strength=ij.GML(), lower=0.0)
    assert (fit.x == 0).any()
    assert_allclose(fit.strength, least(likelihood, fit.strength), rtol=0.01)
    # Without matrices the determinant is integrated from the dof, which probes estimate.
    rough = ij.regularize(A, Y, penalty=D, strength=ij.GML(), lower=0.0, probes=300)
    assert_allclose(rough.strength, fit.strength, rtol=0.1)


@pytest.mark.thorough
def test_the_likelihood_of_counts_is_laplaces_approximation(rng):
    counts = rng.poisson(40 * A @ TRUTH + 5)
    options = {"penalty": D, "noise": ij.noise.Poisson(), "background": 5.0}
    fit = ij.regularize(A, counts, strength=ij.GML(), **options)

    def likelihood(t):
        x = np.asarray(fit.refit(strength=t).x)
        mean = A @ x + 5
        curvature = A.T * (counts / mean**2)[None] @ A + t * D.T @ D
        value = 2 * scipy.special.kl_div(counts, mean).sum() + t * np.sum((D @ x) ** 2)
        return value + np.linalg.slogdet(curvature)[1] - (N - 2) * np.log(t)

    assert_allclose(fit.strength, least(likelihood, fit.strength), rtol=0.01)


def test_a_prior_covariance_and_a_prior_mean_go_with_bounds():
    prior, centre = np.exp(-np.abs(GRID[:, None] - GRID[None]) / 0.3), 0.2 * GRID
    J = 0.1**0.5 * np.linalg.inv(np.linalg.cholesky(prior))
    options = {"prior_covariance": prior, "prior_mean": centre, "strength": 0.1}
    rows, side = np.vstack([A, J]), np.r_[Y, J @ centre]
    fit = ij.regularize(A, Y, lower=0.0, **options)
    assert (fit.x == 0).any()
    assert_allclose(fit.x, scipy.optimize.nnls(rows, side)[0], atol=1e-9)
    free = ij.regularize(A, Y, **options)
    assert_allclose(free.x, np.linalg.lstsq(rows, side)[0], atol=1e-9)
    assert_allclose(free.fitted, A @ free.x, atol=1e-12)


def test_the_sampled_deviation_has_the_derivative_of_its_samples(rng):
    @jax.jit
    def total(y):
        return ij.regularize(A, y, penalty=D, strength=0.05, lower=0.0).std(probes=12) @ GRID

    move = rng.normal(size=M)
    expected = (total(Y + 1e-6 * move) - total(Y - 1e-6 * move)) / 2e-6
    assert_allclose(jax.grad(total)(Y) @ move, expected, rtol=1e-3)


def test_a_start_shortens_the_matrix_free_solve():
    options = {"penalty": D, "strength": 0.05, "engine": "matrix-free"}
    exact = np.linalg.solve(A.T @ A + 0.05 * D.T @ D, A.T @ Y)
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        cold, warm = (
            ij.regularize(A, Y, max_steps=3, x0=x0, **options) for x0 in (0 * GRID, exact)
        )
    assert np.abs(warm.x - exact).max() < 1e-6 < 1e-2 < np.abs(cold.x - exact).max()


@pytest.mark.thorough
def test_the_correlation_is_estimated_beside_edges(rng):
    truth = np.repeat([0.0, 1.0, 0.3, 0.8], 200)
    y = truth + 0.1 * lfilter([0.8], [1, -0.6], rng.normal(size=800))
    options = {"penalty": pen.TotalVariation(), "noise": ij.noise.Autoregressive()}
    fit = ij.regularize(ij.operators.identity(800), y, **options)
    assert abs(fit.noise.correlation - 0.6) < 0.1
    assert np.linalg.norm(fit.x - truth) < 0.5 * np.linalg.norm(y - truth)


def test_a_bound_holds_exactly_after_a_baseline_is_put_back(rng):
    y = np.float32(np.where(np.arange(N) == 5, 9.0, -300.0) + rng.normal(size=N))
    upper = np.float32(-1e-6)
    fit = ij.regularize(np.eye(N, dtype="f4"), y, penalty=np.float32(D), strength=1e-4, upper=upper)
    assert fit.x.max() == upper


@jax.jit
def lasso(A, y, weights):
    fit = ij.regularize(A, y, penalty=pen.L1(), strength=0.3, weights=weights)
    return fit.x, fit.success


@pytest.mark.parametrize("weight", [1e2, 1e5, 1e8])
def test_a_precise_datum_does_not_hide_an_unfinished_lasso(weight, rng):
    kernel = np.exp(-np.linspace(0, 8, M)[:, None] * np.geomspace(0.1, 10, N)[None])
    weights = np.where(np.arange(M) == 5, weight, 1.0)
    y = kernel @ TRUTH + 0.02 * rng.normal(size=M) / weights**0.5
    given = [np.float32(a) for a in (kernel, y, weights)]
    (x, success), (exact, solved) = lasso(*given), lasso(*map(np.float64, given))

    def cost(x):
        return weights @ (given[0] @ np.float64(x) - given[1]) ** 2 + 0.3 * np.abs(x).sum()

    assert solved and (success or weight > 1e2)
    assert not success or cost(x) < 1.005 * cost(exact)
