"""SUCCESS is true whatever the units and origins, in both precisions."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import invjax as ij

GRID = np.linspace(-8, 8, 65)
START = np.array([6.0, -0.6, 1.6, 0.8])
KINDS = ["least squares", "newton", "newton-cg"]


def peak(p, t, exp=jnp.exp):
    return p[0] * exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def measured(seed, noise=0.1):
    return peak([5, 0, 1, 1], GRID, np.exp) + noise * np.random.default_rng(seed).normal(size=65)


def by_scipy(y):
    """The minimum and its classical error bars."""
    model = lambda t, *p: peak(p, t, np.exp)  # noqa: E731
    x, covariance = scipy.optimize.curve_fit(model, GRID, y, START, xtol=1e-14, ftol=1e-14)
    return x, np.sqrt(np.diag(covariance))


def moved_residual(p, y, args):
    """The peak, with unknowns `unit * (x + origin)` and data `y_unit * (y + origin[3])`."""
    t, origin, unit, y_unit = args
    return y_unit * peak(p / unit - origin, t) - y


@functools.cache
def moved_fit(kind):
    def objective(p, y, args):
        return jnp.sum(moved_residual(p, y, args) ** 2)

    def fit(start, y, args):
        if kind == "least squares":
            solution = ij.Estimator.least_squares(moved_residual, start)(y, args)
        else:
            solution = ij.Estimator(objective, start, method=kind)(y, args)
        return solution.x, solution.status

    return jax.jit(fit)


def solve_moved(kind, dtype, y, origin, unit, y_unit):
    """The answer in the original coordinates, and its status. The baseline carries y's origin."""
    inner = np.append(origin[:3], 0)
    arrays = unit * (START + origin), y_unit * (y + origin[3]), GRID, inner, unit, y_unit
    start, y, *args = (np.asarray(a, dtype) for a in arrays)
    x, status = moved_fit(kind)(start, y, tuple(args))
    return np.float64(x) / np.float64(args[2]) - np.append(args[1][:3], origin[3]), status


def powers(low, high):
    return st.lists(st.floats(low, high), min_size=4, max_size=4).map(lambda p: 10 ** np.array(p))


@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.thorough)]
)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=60)
@given(seed=st.integers(0, 99), shift=powers(-9, 0), unit=powers(-6, 6), y_power=st.floats(-6, 6))
def test_a_moved_problem_gives_the_moved_answer_or_no_success(
    kind, dtype, seed, shift, unit, y_power
):
    # The largest origins leave a peak of unit width a few units in the last place.
    y, origin = measured(seed), shift * 0.2 / np.finfo(dtype).eps
    expected, std = by_scipy(y)
    x, status = solve_moved(kind, dtype, y, origin, unit, 10**y_power)
    if status == ij.Status.SUCCESS:
        # Rounding the moved data and unknowns adds to the tenth of an error bar that is promised.
        assert np.all(np.abs(x - expected) < 0.5 * std)
    elif kind != "newton-cg":
        assert shift.max() > 1e-4, ij.Status(int(status))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "origin", "scale"),
    [
        (np.float32, [0, 6563, 0, 0], 1),
        (np.float32, [0, 0, 0, 1013], 1),
        (np.float64, [0, 1.7e9, 0, 0], 1),
        (np.float32, [0, 0, 0, 0], 1e-19),
        (np.float64, [0, 0, 0, 0], 1e-150),
    ],
)
def test_ordinary_origins_and_tiny_units_are_solved(kind, dtype, origin, scale):
    y, unit = measured(0), np.array([scale, 1, 1, scale])
    if kind == "newton-cg":  # A matrix-free problem has one unit for each array.
        unit = np.full(4, scale)
    expected, std = by_scipy(y)
    x, status = solve_moved(kind, dtype, y, np.array(origin, float), unit, scale)
    assert status == ij.Status.SUCCESS
    assert np.all(np.abs(x - expected) < 0.1 * std)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("origin", [[0, 0, 0, 1e6], [0, 3e5, 0, 0]])
def test_lost_digits_are_named(kind, origin):
    _, status = solve_moved(kind, np.float32, measured(0), np.array(origin), np.ones(4), 1)
    assert status == ij.Status.OUT_OF_DIGITS
    assert (
        "float64" in ij.Status.OUT_OF_DIGITS.message and "centre" in ij.Status.OUT_OF_DIGITS.message
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", [0, 1e-6, 1e-5, 1e-4, 1e-3])
def test_nearly_exact_data_are_a_success(kind, dtype, noise):
    y = measured(0, noise)
    x, status = solve_moved(kind, dtype, y, np.array([0, 0, 0, 10]), np.ones(4), 1)
    assert status == ij.Status.SUCCESS
    assert_allclose(x, [5, 0, 1, 1], atol=noise + 300 * np.finfo(dtype).eps)


def plain_residual(p, y, t):
    return peak(p, t) - y


def plain_objective(p, y, t):
    return jnp.sum(plain_residual(p, y, t) ** 2) + 1000


@pytest.mark.parametrize("kind", KINDS)
def test_a_guess_is_judged_by_its_error_bars_under_a_baseline(kind):
    y, offset = measured(0), np.array([0, 0, 0, 1013])
    best, std = by_scipy(y)
    y, t, best = np.float32(y + 1013), np.float32(GRID), np.float32(best + offset)
    est = ij.Estimator.least_squares(plain_residual, best)
    if kind != "least squares":
        est = ij.Estimator(plain_objective, best, method=kind)
    assert est.at(best, y, t).success
    for i in range(4):
        with pytest.warns(ij.SolveWarning, match="NOT_STATIONARY"):
            est.at(np.float32(best + std * np.eye(4)[i]), y, t)


def test_a_large_constant_in_the_objective_changes_nothing():
    y, t = np.float32(measured(0)), np.float32(GRID)
    expected, std = by_scipy(np.float64(y))
    est = ij.Estimator(
        lambda p, y, a: plain_objective(p, y, a[0]) + a[1], np.float32(START + 100 * np.eye(4)[3])
    )
    for constant in (-1000.0, 1e6, 1e14):
        x = np.float64(est(y + 100, (t, constant)).x) - [0, 0, 0, 100]
        assert np.all(np.abs(x - expected) < 0.01 * std)


def test_a_weak_decay_on_many_counts_is_solved_in_float32(rng):
    """The likelihood is 5e7, so its value cannot judge the last fifty error bars of the way."""
    t = np.linspace(0, 3, 50)
    counts = rng.poisson(1e3 * np.exp(-1.3 * t) + 1e5, (40, 50))

    def objective(p, y, t):
        mean = p[0] * jnp.exp(-p[1] * t) + p[2]
        return jnp.sum(mean - y * jnp.log(mean))

    est = ij.Estimator(objective, np.float32([500, 1, 1.1e5]), lower=1e-6)
    found = jax.jit(jax.vmap(est, (0, None)))(np.float32(counts), np.float32(t))
    assert np.all(found.success)
    for (height, rate, floor), y in zip(np.float64(found.x), counts, strict=True):
        decay = np.exp(-rate * t)
        mean, rows = height * decay + floor, np.array([decay, -height * t * decay, t**0])
        gradient = rows @ (1 - y / mean)
        assert gradient @ np.linalg.solve(rows / mean @ rows.T, gradient) < 0.01**2


def test_error_bars_and_derivatives_follow_tiny_units():
    y, t = np.float32(measured(0)), np.float32(GRID)
    expected, std = by_scipy(np.float64(y))

    @jax.jit
    def run(unit, start):
        est = ij.Estimator.least_squares(plain_residual, start)
        u = est.uncertainty(unit * y, args=t)
        slope = jax.jvp(lambda y: est(y, t).x, (unit * y,), (unit * y,))[1]
        return u.x, u.std(), u.noise_std, u.covariance()[1, 1], slope

    level = np.linalg.norm(peak(expected, GRID, np.exp) - y) / np.sqrt(61)
    for unit in (1e-19, 1e-27, 1e22):
        units = np.array([unit, 1, 1, unit])
        found = run(np.float32(unit), np.float32(units * START))
        x, errors, noise, variance, slope = map(np.float64, found)
        assert np.all(np.abs(x / units - expected) < 0.01 * std)
        assert_allclose([*(errors / units), variance**0.5], [*std, std[1]], rtol=1e-3)
        assert_allclose(noise / unit, level, rtol=1e-4)
        assert_allclose(slope / units, expected * [1, 0, 0, 1], atol=1e-3)


@pytest.mark.parametrize("span", [35, 10])
def test_a_line_against_calendar_years_in_float32(span):
    t = np.linspace(2025 - span, 2025, 35, dtype=np.float32)
    y = np.float32(0.3 * (t - 2000) + 0.1 * np.random.default_rng(0).normal(size=35))
    est = ij.Estimator(lambda p, y, t: jnp.sum((p[0] * t + p[1] - y) ** 2), np.ones(2, "f"))
    u = est.uncertainty(y, ij.noise.Gaussian(np.float32(0.1)), t)
    expected, covariance = np.polyfit(np.float64(t), np.float64(y), 1, cov="unscaled")
    std = 0.1 * np.sqrt(np.diag(covariance))
    assert np.all(np.abs(np.float64(u.x) - expected) < 0.1 * std)
    assert_allclose(u.std(), std, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_curved_flat_valley_is_singular(dtype):
    def fit(y):
        objective = lambda p, y, t: jnp.sum((p[0] * p[1] * t - y) ** 2)  # noqa: E731
        return ij.Estimator(objective, np.array([1, 2], dtype))(y, GRID.astype(dtype)).status

    y = 3 * GRID + np.random.default_rng(0).normal(size=(200, 65))
    assert np.all(jax.jit(jax.vmap(fit))(y.astype(dtype)) == ij.Status.SINGULAR_HESSIAN)


def test_a_large_saddle_is_no_success():
    """All unknowns but one descend to their minimum. That one starts on a ridge and stays."""

    def objective(x, y, sign):
        return jnp.sum((x[1:] - y) ** 2) + sign * x[0] ** 2 + x[0] ** 4

    # The default preconditioner mixes the unknowns, which would push it off the ridge.
    est = ij.Estimator(objective, np.zeros(3000), preconditioner=lambda v: v)
    y = np.linspace(1, 2, 2999)
    assert est(y, 0.1).success
    with pytest.warns(ij.SolveWarning, match="INDEFINITE_HESSIAN"):
        est(y, -0.1)


def test_the_derivative_of_an_undetermined_answer_is_not_a_number(rng):
    A, y = rng.normal(size=(5, 8)), rng.normal(size=5)
    est = ij.Estimator.least_squares(lambda x, y, A: A @ x - y, np.zeros(8), method="newton-cg")
    x, slope = jax.jvp(lambda y: est(y, A).x, (y,), (y,))
    assert_allclose(A @ x, y, atol=1e-9)
    assert np.isnan(slope).all()


@pytest.mark.thorough
def test_smoothed_total_variation_has_the_same_gradient_in_float32_on_any_background(rng):
    truth = np.kron(rng.integers(0, 3, (3, 3)), np.ones((8, 8)))
    blur = ij.operators.convolution(np.ones((3, 3), "f") / 9, (24, 24), boundary="reflect")

    def objective(x, y, weight):
        jumps = (jnp.sqrt(jnp.diff(x, axis=axis) ** 2 + 1e-6).sum() for axis in (0, 1))
        return jnp.sum((blur @ x - y) ** 2) / 2 + weight * sum(jumps)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def loss(weight, y, target):
        solution = ij.Estimator(objective, y)(y, weight)
        return jnp.sum((solution.x - target) ** 2), solution.success

    with jax.numpy_dtype_promotion("standard"):
        y = np.float64(blur @ truth) + 0.02 * rng.normal(size=truth.shape)
        ahead, behind = (loss(np.float64(0.005 + h), y, truth)[0][0] for h in (1e-7, -1e-7))
        for background in (0, 100):
            (_, success), slope = loss(
                *map(np.float32, (0.005, y + background, truth + background))
            )
            assert success
            assert_allclose(slope, (ahead - behind) / 2e-7, rtol=0.02)


def test_bounds_in_a_list_belong_to_the_arrays_of_a_list():
    def objective(x, y, _):
        return jnp.sum((x[0] - y) ** 2 + (x[1] - y) ** 2)

    est = ij.Estimator(objective, [np.ones(2), np.ones(2)], lower=[0.0, -5.0])
    assert_allclose(est(-np.ones(2)).x, [[0, 0], [-1, -1]])
    assert ij.Estimator(objective, (np.ones(2), np.ones(2)), lower=[0.0, -5.0]).lower == (0, -5)
    est = ij.Estimator(objective, [np.array(1.0), 1.0], lower=[0.0, -5.0])
    assert jax.eval_shape(lambda: est(-1.0, x0=[2.0, 2.0]).x)[1].shape == ()


def test_deviations_in_a_list_belong_to_the_arrays_of_a_list():
    samples = ij.noise.Gaussian([0.0, 1.0]).sample([np.zeros(2), np.zeros(2)])
    assert not samples[0].any() and samples[1].all()


@pytest.mark.parametrize("column", ["y", "t"])
def test_a_column_that_broadcasts_is_named(column):
    data = {"y": measured(0), "t": GRID}
    data[column] = data[column][:, None]
    for est in (
        ij.Estimator.least_squares(plain_residual, START),
        ij.Estimator(plain_objective, START),
    ):
        with (
            jax.numpy_rank_promotion("allow"),
            pytest.warns(ij.ModelWarning, match=r"\(65, 1\).*\(65, 65\)"),
        ):
            jax.eval_shape(est, data["y"], data["t"])
        with warnings.catch_warnings(action="error"):
            jax.eval_shape(est, data["y"].reshape(65, 1), data["t"].reshape(65, 1))


def test_a_noise_model_for_data_that_are_never_read_is_no_success():
    y = measured(0)
    est = ij.Estimator.least_squares(lambda p, _, t: peak(p, t) - y, START)
    with pytest.warns(ij.SolveWarning, match="y has no effect"):
        u = est.uncertainty(y, ij.noise.Gaussian(0.1), GRID)
    assert not u.success and np.isnan(u.std()).all()
    assert_allclose(est.uncertainty(y, args=GRID).std(), by_scipy(y)[1], rtol=1e-4)
