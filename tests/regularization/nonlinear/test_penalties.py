"""Penalties with kinks, against CVXPY's interior-point solver and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from invjax.penalties import L1, Huber, Penalty, Smoothness, TotalVariation

pytestmark = pytest.mark.filterwarnings("ignore::invjax.ModelWarning", "ignore:Solution may be")
N = 20
GRID = np.linspace(0, 1, N)
A = np.exp(-((np.linspace(0, 1, 30)[:, None] - GRID[None]) ** 2) / 0.02)
STEPS = 1.0 * (GRID > 0.3) - 0.6 * (GRID > 0.7)
Y = A @ STEPS + 0.02 * np.random.default_rng(0).normal(size=30)


def convex(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.variables()[0].value


def lengths(x):
    """The length of an image's gradient at each pixel, for CVXPY."""
    rows, columns = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in x.shape)
    parts = [cp.vec(part, order="C") for part in (rows @ x, x @ columns.T)]
    return cp.norm(cp.vstack(parts), axis=0)


def edges(y=Y, strength=0.05):
    return ij.regularize(A, y, penalty=TotalVariation(), lower=0.0, strength=strength)


def exact_edges(y, strength):
    x = cp.Variable(N)
    return convex(cp.sum_squares(A @ x - y) + strength * cp.tv(x), x >= 0)


@pytest.mark.parametrize("strength", [1e-4, 0.05, 1e3])
def test_total_variation_of_an_ill_conditioned_problem(strength):
    assert_allclose(edges(strength=strength).x, exact_edges(Y, strength), atol=1e-5)


def test_a_large_image_in_float32_and_odd_units(rng):
    shape, unit = (28, 26), 1e-19
    truth = np.pad(np.ones((12, 10)), 8)
    weights = np.where(rng.random(shape) < 0.2, 0, rng.uniform(0.5, 2, shape))
    y = truth + 0.1 * rng.normal(size=shape)
    x = cp.Variable(shape)
    misfit = cp.sum_squares(cp.multiply(weights**0.5, x - y))
    expected = convex(misfit + 0.2 * cp.sum(lengths(x)), x >= 0, x <= 0.95)
    fit = ij.regularize(
        ij.operators.identity(shape),
        np.float32(np.where(weights > 0, unit * y, np.nan)),
        weights=np.float32(weights),
        penalty=TotalVariation(),
        strength=0.2 * unit,
        lower=0.0,
        upper=0.95 * unit,
    )
    assert fit.x.dtype == np.float32
    assert np.linalg.norm(fit.x / unit - expected) < 1e-3 * np.linalg.norm(expected)


def test_the_lasso_has_exact_zeros_whatever_the_units_of_its_columns(rng):
    design = rng.normal(size=(30, N)) * np.logspace(-2, 2, N)[None]
    y = design[:, 8:11].sum(axis=1) + 0.1 * rng.normal(size=30)
    x = cp.Variable(N)
    expected = convex(cp.sum_squares(design @ x - y) + 2 * cp.norm1(x))
    fit = ij.regularize(design, y, penalty=L1(), strength=2.0)
    assert_allclose(fit.x, expected, atol=1e-6)
    assert np.array_equal(fit.x == 0, np.abs(expected) < 1e-7)


class Rises(Penalty):
    def transform(self, x):
        return jnp.diff(x)

    def value(self, z):
        return jnp.sum(jnp.maximum(z, 0))

    def prox(self, z, step):
        return z - jnp.clip(z, 0, step)


def test_a_list_of_penalties_of_every_kind():
    D, x = np.diff(np.eye(N), 2, axis=0), cp.Variable(N)
    terms = [
        cp.norm1(D @ x),
        cp.sum(cp.huber(cp.diff(x), 0.1)) / 0.2,
        cp.sum_squares(cp.diff(x)),
        cp.sum(cp.pos(cp.diff(x))),
    ]
    strengths, penalties = [0.01, 0.03, 0.02, 0.04], [L1(D), Huber(0.1), Smoothness(), Rises()]
    expected = convex(cp.sum_squares(A @ x - Y) + cp.hstack(terms) @ np.array(strengths))
    fit = ij.regularize(A, Y, penalty=penalties, strength=strengths)
    assert_allclose(fit.x, expected, atol=1e-5)
    assert_allclose([penalty(expected) for penalty in penalties], [term.value for term in terms])


def test_counts_with_a_background(rng):
    counts = rng.poisson(3 * A @ STEPS + 0.2)
    assert (counts == 0).any()
    x = cp.Variable(N)
    deviance = 2 * cp.sum(cp.kl_div(counts, A @ x + 0.2))
    expected = convex(deviance + 1.5 * cp.tv(x), x >= 0)
    options = {"noise": ij.noise.Poisson(), "background": 0.2, "penalty": TotalVariation()}
    fit = ij.regularize(A, counts, strength=1.5, **options)
    assert_allclose(fit.x, expected, atol=1e-4)
    assert_allclose(fit.residual_norm**2, deviance.value, rtol=1e-5)
    with pytest.raises(ValueError, match=r"counts y.*at least 0"):
        ij.regularize(A, counts - 1, **options)


def test_complex_unknowns_from_part_of_their_spectrum(rng):
    mask = rng.random(N) < 0.7
    mask[0] = True
    F = np.fft.fft(np.eye(N), norm="ortho")[mask]
    y = F @ (STEPS * np.exp(0.7j)) + 0.02 * rng.normal(size=mask.sum())
    x = cp.Variable(N, complex=True)
    expected = convex(cp.sum_squares(F @ x - y) + 0.05 * cp.sum(cp.abs(x[1:] - x[:-1])))
    fit = ij.regularize(
        ij.operators.fourier(N, mask=mask), y, penalty=TotalVariation(), strength=0.05
    )
    assert_allclose(fit.x, expected, atol=1e-5)
    assert_allclose(fit.residual, y - F @ expected, atol=1e-5)


def test_derivatives_in_the_data_and_the_strength_match_differences(rng):
    move, weights = rng.normal(size=30), rng.normal(size=N)
    by_data, by_strength = jax.grad(lambda y, t: weights @ edges(y, t).x, (0, 1))(Y, 0.05)
    low, high = (weights @ exact_edges(Y + h * move, 0.05) for h in (-1e-5, 1e-5))
    assert_allclose(by_data @ move, (high - low) / 2e-5, rtol=2e-3)
    low, high = (weights @ exact_edges(Y, 0.05 + h) for h in (-1e-4, 1e-4))
    assert_allclose(by_strength, (high - low) / 2e-4, rtol=2e-3)


@pytest.mark.thorough
def test_the_frequentist_deviation_is_the_scatter_and_the_posterior_is_refused(rng):
    fit = edges(strength=0.2)
    draws = [edges(rng.normal(fit.fitted, 0.02), 0.2).x for _ in range(150)]
    std, error = fit.std("frequentist", noise_std=0.02, probes=150, with_error=True)
    # Both sides are sampled, so each unknown's difference has sqrt(2) times the stated error.
    assert np.all(np.abs(std - np.std(draws, axis=0)) <= 4 * 2**0.5 * error + 1e-4)
    assert np.median(error / std) < 0.1
    step = fit.propagate(lambda x: x[8:12].mean() - x[15:].mean(), noise_std=0.02, probes=150)[1]
    assert 0.75 < step / np.std([x[8:12].mean() - x[15:].mean() for x in draws]) < 1.33
    with pytest.raises(ValueError, match="frequentist"):
        fit.std()


@pytest.mark.thorough
def test_the_rule_comes_near_the_best_strength_of_an_image(rng):
    truth = np.float32(ij.problems.blur_2d(32).x)
    y = truth + np.float32(0.1 * rng.normal(size=truth.shape))
    fit = ij.regularize(ij.operators.identity(truth.shape), y, penalty=TotalVariation())
    others = [fit.refit(strength=fit.strength * factor).x for factor in (0.4, 0.7, 1.4, 2.5)]
    errors = [np.linalg.norm(x - truth) for x in (fit.x, *others)]
    assert errors[0] <= 1.05 * min(errors)
    assert_allclose(fit.noise_std, 0.1, rtol=0.1)
    figure = ij.plot.result(fit)
    assert [axes.get_title() for axes in figure.axes[:2]] == ["Solution", "GCV"]

    for y, status in ((0 * truth, "NO_SIGNAL"), (0 * truth + 3, "STRENGTH_AT_LOWER_END")):
        with pytest.warns(ij.SolveWarning, match=status):
            assert_allclose(fit.refit(y).x, y, atol=1e-5)


def test_a_strength_too_weak_for_float32_is_no_success():
    with pytest.warns(ij.SolveWarning, match="OUT_OF_DIGITS"):
        ij.regularize(
            np.float32(A), np.float32(Y + 1000 * A.sum(axis=1)), penalty=L1(), strength=1e-3
        )


def test_a_solve_that_is_cut_short_is_no_success():
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        ij.regularize(A, Y, penalty=TotalVariation(), strength=1e-3, max_steps=3)


def test_a_baseline_changes_neither_the_strength_nor_the_edges(rng):
    y = np.float32(np.repeat(rng.normal(size=4), 200) + 0.3 * rng.normal(size=800))
    plain, raised = (
        ij.regularize(ij.operators.identity(800), y + level, penalty=TotalVariation(), lower=low)
        for level, low in np.float32([[0, -0.5], [5000, 4999.5]])
    )
    assert plain.success and raised.success and raised.x.min() >= 4999.5
    assert_allclose(raised.strength, plain.strength, rtol=0.02)
    assert_allclose(raised.x - 5000, plain.x, atol=0.01)
    assert_allclose(raised.fitted, raised.x)
    assert_allclose(raised.residual, plain.residual, atol=0.01)


def test_total_variation_of_two_unknowns():
    fit = ij.regularize(np.eye(2), [3.0, 1.0], penalty=ij.penalties.TotalVariation(), strength=1.0)
    np.testing.assert_allclose(fit.x, [2.5, 1.5], atol=1e-6)
