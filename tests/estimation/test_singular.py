"""Curve fits whose value is finite where autodiff's slope is not, against SciPy and by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import entr, gammainc
from numpy.testing import assert_allclose, assert_array_equal

import invjax as ij

pytestmark = pytest.mark.slow

T = np.linspace(0, 6, 24)
NOISE = 0.03 * np.random.default_rng(3).normal(size=24)


def estimator(model, x0, dtype, squares, **options):
    def residual(p, y, t):
        return model(p, t) - y

    x0 = np.asarray(x0, dtype)
    if squares:
        return ij.Estimator.least_squares(residual, x0, **options)
    return ij.Estimator(lambda *inputs: jnp.sum(residual(*inputs) ** 2) / 2, x0, **options)


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


def hill(p, t):
    return p[0] / (1 + (t / p[1]) ** p[2])


def test_a_zero_dose_gets_scipys_answer_and_error_bars():
    y = hill([3, 2, 0.6], T) + NOISE
    with np.errstate(divide="ignore"):
        x, covariance = scipy.optimize.curve_fit(lambda t, *p: hill(p, t), T, y, np.ones(3))
    t = T.astype("f4")
    u = estimator(hill, np.ones(3), "f4", True).uncertainty(y.astype("f4"), args=t)
    assert_allclose(u.x, x, rtol=1e-4)
    assert_allclose(u.std(), np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert_allclose(u.propagate(lambda p: hill(p, t))[1][0], u.std()[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("squares", "method"),
    [thorough(True, None), thorough(False, None), thorough(True, "newton-cg")],
)
def test_the_derivative_through_an_overflowing_tail_matches_differences(squares, method):
    def logistic(p, t):
        return p[0] / (1 + jnp.exp(-p[1] * (t - p[2])))

    t = np.append(np.linspace(-360, -345, 6), T[6:])
    y = logistic([2, 2, 3], t) + NOISE
    est = estimator(logistic, [1, 2, 2.5], "f8", squares, method=method)
    fit = jax.jit(lambda y, t: jax.jvp(lambda s: est(y + s * NOISE, t * (1 + s)).x, (0.0,), (1.0,)))

    def by_scipy(s):
        def residual(p):
            return np.asarray(logistic(p, t * (1 + s))) - y - s * NOISE

        return scipy.optimize.least_squares(
            residual, [2, 2, 3], "3-point", xtol=1e-14, ftol=1e-15
        ).x

    x, slope = fit(y, t)
    assert_allclose(x, by_scipy(0), rtol=1e-6)
    assert_allclose(slope, (by_scipy(1e-3) - by_scipy(-1e-3)) / 2e-3, atol=1e-4)


def root(p, t):
    return jnp.sqrt(p[0]) * t + p[1]


def line_with_slope_at_least_zero(y):
    slope, offset = np.polyfit(T, y, 1)
    return [slope**2, offset] if slope > 0 else [0, y.mean()]


@pytest.mark.parametrize(
    ("dtype", "squares"),
    [("f4", True), thorough("f8", True), thorough("f4", False), thorough("f8", False)],
)
def test_a_root_reaches_its_bound_or_leaves_it_in_a_batch(dtype, squares):
    est = estimator(root, [1, 0], dtype, squares, lower=[0, -np.inf])
    slopes = np.tile([-0.3, -0.003, 0.01, 0.5], 3)
    starts = np.repeat([[1, 0], [0, 0], [1e-2, 30]], 4, axis=0).astype(dtype)
    data = (1 + np.outer(slopes, T) + NOISE).astype(dtype)
    data[-1, 3] = np.nan
    found = jax.jit(jax.vmap(lambda y, x0: est(y, T.astype(dtype), x0=x0)))(data, starts)
    assert found.status.tolist() == [0] * 11 + [ij.Status.NON_FINITE_INPUT]
    expected = [line_with_slope_at_least_zero(y) for y in data[:-1].astype(float)]
    assert_array_equal(found.x[:-1, 0] == 0, np.array(expected)[:, 0] == 0)
    # The slope's error bar is 0.003, and the default tolerance in float32 is 1e-4 of the residual.
    assert_allclose(np.sqrt(found.x[:-1]), np.sqrt(expected), atol=2e-5)


@pytest.mark.thorough
def test_all_that_follows_a_fit_on_a_root_is_right_or_not_a_number():
    y = 1 - 0.001 * T + NOISE - np.polyval(np.polyfit(T, NOISE, 1), T)
    est = estimator(root, [1, 0], "f8", True, lower=[0, -np.inf])
    u = est.uncertainty(y, ij.noise.Gaussian(0.03), T)
    assert_allclose(u.std(), [np.nan, 0.03 / 24**0.5])
    assert_allclose(jax.grad(lambda y: est(y, T).x[1])(y), 1 / 24)
    assert est.at(u.x, y, T).success
    with pytest.warns(ij.SolveWarning, match="NOT_STATIONARY"):
        est.at(u.x, y + 0.1 * (T - 3), T)

    def offset(lower):
        return estimator(root, [1, 0], "f8", True, lower=lower)(y, T).x[1]

    assert not np.isfinite(jax.grad(offset)(np.array([0.0, -9.0]))[0])
    for method in (u.sample, lambda: u.interval(method="profile")):
        with pytest.warns(ij.SolveWarning, match=r"x\[0\] lies on a bound"):
            assert np.isnan(method()).any()
    assert np.isnan(u.propagate(lambda p: jnp.sqrt(p[0]))[1])
    noise = 0.03 * np.random.default_rng(0).normal(size=(4000, 24))
    scatter = np.std([line_with_slope_at_least_zero(y + z) for z in noise], axis=0)
    assert_allclose(u.monte_carlo(draws=4000).std, scatter, rtol=0.15)


@pytest.mark.thorough
def test_a_start_on_a_bound_with_no_slope_is_not_taken_for_a_minimum():
    est = estimator(lambda p, t: p[0] ** 1.5 * t + p[1], [0, 0], "f8", True, lower=0.0)
    slope, offset = np.polyfit(T, y := 1 + 0.1 * T + NOISE, 1)
    assert_allclose(est(y, T).x, [slope ** (2 / 3), offset], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("squares", [True, False])
def test_a_start_at_the_foot_of_a_norm(squares):
    sensors = np.array([[0, 0], [4, 0], [0, 3], [4, 3], [2, 5.0]])

    def distances(p, sensors):
        return jnp.linalg.norm(sensors - p[None, :], axis=1)

    y = distances(np.array([1.0, 2.0]), sensors)
    assert_allclose(estimator(distances, [0, 0], "f8", squares)(y, sensors).x, [1, 2], rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("entropy", [entr, lambda p: jnp.where(p > 0, -p * jnp.log(p), 0)])
def test_an_entropy_leaves_its_bound(entropy):
    est = ij.Estimator(lambda p, y, _: jnp.sum(y * p - entropy(p)), [0.0, 1.0, 3.0], lower=0.0)
    y = np.array([1.0, 6.0, 2.0])
    assert_allclose(jax.jit(lambda y: est(y).x)(y), np.exp(-1 - y), rtol=1e-8)


@pytest.mark.parametrize(
    ("squares", "datum"), [(True, r"residual\[0\]"), thorough(False, r"y\[0\]")]
)
def test_what_cannot_be_mended_is_named(squares, datum):
    def model(p, t):
        return p[0] * gammainc(0.5, t / p[1])

    with pytest.raises(ValueError, match=rf"derivative .* at x0 .*, in x\[1\], for {datum}\. "):
        estimator(model, [1, 1], "f8", squares)(1 + NOISE, T)
